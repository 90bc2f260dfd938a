"""A matrix on a server."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar, Unpack

from numpy.typing import ArrayLike

from ritz.connection import Connection
from ritz.errors import ConvergenceWarning, NotFoundError
from ritz.info import MatrixInfo, matrix_info
from ritz.options import Options
from ritz.request import Request
from ritz.results import Result, explain_failure
from ritz_proto.arrays import messages
from ritz_proto.csr import Csr
from ritz_proto.v1 import ritz_pb2 as pb

T = TypeVar("T")


class Matrix:
    """Made by `Client.matrix`. If it was made from the matrix itself, it holds a copy, and uploads
    that again should the server lose it."""

    def __init__(self, connection: Connection, source: Csr | str) -> None:
        self._connection = connection
        self._data = None if isinstance(source, str) else source
        self._fingerprint = source if isinstance(source, str) else source.fingerprint
        self._n = self.info().n if isinstance(source, str) else source.n

    @property
    def fingerprint(self) -> str:
        """The name under which any client finds this matrix."""
        return self._fingerprint

    @property
    def shape(self) -> tuple[int, int]:
        return self._n, self._n

    def __repr__(self) -> str:
        return f"<ritz.Matrix {self._fingerprint[:12]}, {self._n} x {self._n}>"

    def solve(self, b: ArrayLike, **options: Unpack[Options]) -> Result:
        """Solve A x = b for a vector (n,), or for each column of a block (n, p)."""
        return self._solve(b, options)

    def stream(self, rhs: Iterable[ArrayLike], **options: Unpack[Options]) -> Iterator[Result]:
        """Solve for each item in turn. An item is taken only when its result is asked for."""
        for b in rhs:
            yield self._solve(b, options)

    def info(self) -> MatrixInfo:
        request, metadata = pb.GetMatrixRequest(fingerprint=self._fingerprint), self._metadata
        return matrix_info(self._connection.call(lambda s: s.GetMatrix(request, metadata=metadata)))

    def forget(self) -> None:
        """Delete the matrix, and all work stored for it, from the server."""
        request, metadata = pb.ForgetMatrixRequest(fingerprint=self._fingerprint), self._metadata
        self._connection.call(lambda stub: stub.ForgetMatrix(request, metadata=metadata))

    @property
    def _metadata(self) -> tuple[tuple[str, str], ...]:
        return self._connection.metadata

    def _solve(self, b: ArrayLike, options: Options) -> Result:
        request = Request(self._fingerprint, self._n, b, options)
        self._uploading_if_lost(lambda: self._connection.solve(request))
        result = request.result()
        if not result.converged:
            warnings.warn(explain_failure(result), ConvergenceWarning, stacklevel=3)
        return result

    def _uploading_if_lost(self, action: Callable[[], T]) -> T:
        for _ in range(3):
            try:
                return action()
            except NotFoundError as error:
                if self._data is None or error.reason != "MATRIX_NOT_FOUND":
                    raise
            self._upload(self._data)
        return action()

    def _upload(self, data: Csr) -> None:
        self._connection.call(
            lambda stub: stub.UploadMatrix(
                messages(pb.UploadMatrixRequest, data.header, data.payload), metadata=self._metadata
            )
        )
