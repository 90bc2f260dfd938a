"""A matrix on a server."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ritz import plots
from ritz.background import cancellable
from ritz.canonical import numbers
from ritz.connection import Connection
from ritz.errors import ConvergenceWarning, InvalidInputError, NotFoundError, RitzError
from ritz.info import MatrixInfo, SpaceInfo, matrix_info, space_info
from ritz.options import Options, filled
from ritz.request import Request
from ritz.results import Progress, Result, warning_for
from ritz_proto.arrays import Array, Assembler, messages
from ritz_proto.csr import Csr
from ritz_proto.framing import serialised
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_proto.v1.ritz_pb2_grpc import RitzStub
from ritz_proto.wilson import Wilson

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.sparse.linalg import LinearOperator

T = TypeVar("T")


class Matrix:
    """Made by `Client.matrix`. If it was made from the matrix itself, it holds a copy, and uploads
    that again should the server lose it."""

    def __init__(self, connection: Connection, source: Csr | Wilson | str) -> None:
        self._connection = connection
        self._data = None if isinstance(source, str) else source
        self._fingerprint = source if isinstance(source, str) else source.fingerprint
        self._signs: Array | None = None
        known = self.info() if isinstance(source, str) else source
        self._n, self._dtype = known.n, np.dtype(known.dtype)

    @property
    def fingerprint(self) -> str:
        """The name under which any client finds this matrix."""
        return self._fingerprint

    @property
    def shape(self) -> tuple[int, int]:
        return self._n, self._n

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._dtype

    def __repr__(self) -> str:
        return f"<ritz.Matrix {self._fingerprint[:12]}, {self._n} x {self._n}>"

    def solve(self, b: ArrayLike, **options: Unpack[Options]) -> Result:
        """Solve A x = b for a vector (n,), or for each column of a block (n, p)."""
        return self._solve(b, options)

    def stream(self, rhs: Iterable[ArrayLike], **options: Unpack[Options]) -> Iterator[Result]:
        """Solve for each item in turn. An item is taken only when its result is asked for."""
        for b in rhs:
            yield self._solve(b, options)

    def submit(self, b: ArrayLike, **options: Unpack[Options]) -> Future[Result]:
        """Start `solve`, and return at once. Cancelling the future stops the work, even midway."""
        request = Request(self._fingerprint, self._n, b, options, copy=True)
        return self._connection.background.submit(lambda: _warned(self._answer(request)))

    def inverse(self, **options: Unpack[Options]) -> "LinearOperator[Any]":
        """A^-1, such as `eigs` takes for `OPinv`. A failure to converge raises an error."""
        from ritz.inverse import inverse  # SciPy's solvers are slow to import

        filled(pb.Options(), options)
        if options.get("shifts") is not None or options.get("x0") is not None:
            message = "an inverse takes no x0 or shifts: for `eigs`, upload A - sigma I"
            raise InvalidInputError(message, "INVALID_OPTION")
        return inverse(self._result, self._n, self._dtype, options)

    def plot_spectrum(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the harmonic Ritz values of the stored spaces, with Matplotlib."""
        return plots.spectrum(self.info(), ax)

    def info(self) -> MatrixInfo:
        request, metadata = pb.GetMatrixRequest(fingerprint=self._fingerprint), self._metadata
        return matrix_info(self._connection.call(lambda s: s.GetMatrix(request, metadata=metadata)))

    def prepare(
        self,
        *,
        preconditioner: str = "auto",
        adjoint: bool = False,
        timeout: float | None = None,
        progress: Callable[[str], object] | None = None,
    ) -> MatrixInfo:
        """Do now all that would make later solves by `auto` faster. `progress` hears each step."""
        options = filled(
            pb.Options(), {"preconditioner": preconditioner, "adjoint": adjoint, "timeout": timeout}
        )
        request = pb.PrepareMatrixRequest(fingerprint=self._fingerprint, options=options)

        def attempt(stub: RitzStub) -> MatrixInfo:
            replies = stub.PrepareMatrix(request, metadata=self._metadata)
            with cancellable(replies):
                while (reply := next(replies)).HasField("activity"):
                    if progress:
                        progress(reply.activity)
                return matrix_info(reply.info)

        return self._uploading_if_lost(lambda: self._connection.call(attempt))

    def refine(
        self,
        k: int | None = None,
        *,
        side: str = "right",
        preconditioner: str = "none",
        tol: float | None = None,
        m: int | None = None,
        max_matvecs: int | None = None,
        timeout: float | None = None,
        progress: Callable[[Progress], object] | None = None,
    ) -> SpaceInfo:
        """Build, improve or enlarge a space, until k pairs have residuals <= tol |theta|."""
        options = {"k": k, "side": side, "tol": tol, "m": m, "max_matvecs": max_matvecs}
        message = filled(
            pb.RefineOptions(), options | {"timeout": timeout, "preconditioner": preconditioner}
        )
        request = pb.RefineSpaceRequest(fingerprint=self._fingerprint, options=message)

        def attempt(stub: RitzStub) -> SpaceInfo:
            replies = stub.RefineSpace(request, metadata=self._metadata)
            with cancellable(replies):
                while (reply := next(replies)).HasField("progress"):
                    if progress:
                        count, residual = reply.progress.matvecs, reply.progress.residual
                        progress(Progress(column=0, matvecs=count, residual=residual, done=False))
                return space_info(reply.space)

        return self._uploading_if_lost(lambda: self._connection.call(attempt))

    def eigenvectors(
        self, side: str = "right", preconditioner: str = "none"
    ) -> tuple[Array, Array]:
        """The stored harmonic Ritz values (k,), smallest first, and their vectors (n, k)."""
        request = pb.DownloadSpaceRequest(
            fingerprint=self._fingerprint, side=side, preconditioner=preconditioner
        )

        def attempt(stub: RitzStub) -> tuple[Array, Array]:
            replies = stub.DownloadSpace(request, metadata=self._metadata)
            first = next(replies)
            vectors = np.empty((first.header.k, self._n), "<c16")
            assembler = Assembler([vectors])
            for reply in chain([first], replies):
                assembler.feed(reply.data)
            return space_info(first.header).ritz_values, vectors.T

        return self._connection.call(attempt)

    def forget(self) -> None:
        """Delete the matrix, and all work stored for it, from the server."""
        request, metadata = pb.ForgetMatrixRequest(fingerprint=self._fingerprint), self._metadata
        self._connection.call(lambda stub: stub.ForgetMatrix(request, metadata=metadata))

    def pin(self) -> None:
        """Keep the matrix and its work in the store, however long it goes unused."""
        self._uploading_if_lost(lambda: self._set_pin(True))

    def unpin(self) -> None:
        self._set_pin(False)

    def _set_pin(self, pinned: bool) -> None:
        request = pb.PinMatrixRequest(fingerprint=self._fingerprint, pinned=pinned)
        self._connection.call(lambda stub: stub.PinMatrix(request, metadata=self._metadata))

    @property
    def _metadata(self) -> tuple[tuple[str, str], ...]:
        return self._connection.metadata(self._fingerprint)

    def _solve(self, b: ArrayLike, options: Options) -> Result:
        return _warned(self._result(b, options))

    def _result(self, b: ArrayLike, options: Options) -> Result:
        return self._answer(Request(self._fingerprint, self._n, b, options))

    def _answer(self, request: Request) -> Result:
        self._uploading_if_lost(lambda: self._connection.solve(request))
        return request.result()

    def _relate(self, like: str) -> None:
        """It is a hint, so it is no error if the relative is gone, or the index is away."""
        request = pb.RelateMatrixRequest(fingerprint=self._fingerprint, like=like)
        try:
            self._connection.call(lambda stub: stub.RelateMatrix(request, metadata=self._metadata))
        except RitzError as error:
            if error.reason not in ("MATRIX_NOT_FOUND", "STORAGE_FAILURE"):
                raise

    def _uploading_if_lost(self, action: Callable[[], T]) -> T:
        for _ in range(3):
            try:
                return action()
            except NotFoundError as error:
                if self._data is None or error.reason != "MATRIX_NOT_FOUND":
                    raise
            self._upload(self._data)
        return action()

    def _upload(self, data: Csr | Wilson) -> None:
        first = pb.UploadMatrixRequest(header=data.header)
        self._connection.call(
            lambda stub: stub.upload(serialised(first, data.payload), metadata=self._metadata)
        )
        if self._signs is not None:
            self._send_signs(self._signs)

    def _declare(self, symmetry: ArrayLike) -> None:
        given = numbers(symmetry, "the symmetry", "INVALID_MATRIX")
        if given.shape != (self._n,) or not np.isin(given, (1, -1)).all():
            message = f"the symmetry must be {self._n} values, each of them 1 or -1"
            raise InvalidInputError(message, "INVALID_MATRIX")
        signs = given.real.astype(np.int8)
        self._uploading_if_lost(lambda: self._send_signs(signs))
        self._signs = signs

    def _send_signs(self, signs: Array) -> None:
        header = pb.SymmetryHeader(fingerprint=self._fingerprint, rows=self._n)
        self._connection.call(
            lambda stub: stub.DeclareSymmetry(
                messages(pb.DeclareSymmetryRequest, header, [signs]), metadata=self._metadata
            )
        )


def _warned(result: Result) -> Result:
    if message := warning_for(result):
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return result
