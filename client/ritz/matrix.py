"""The handle to a matrix on a server: solving, tuning and deflation subspaces."""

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
from ritz.limits import OutOfTimeError
from ritz.notices import note
from ritz.options import Options, set_options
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
    """A handle to a matrix on a server, as returned by `Client.matrix`.

    A handle that was made from the matrix itself keeps a copy, and uploads it again if the server
    has evicted it. One that was made from a fingerprint raises `NotFoundError` in that case.

    Examples
    --------
    >>> matrix = ritz.local().matrix(ritz.gallery.bidiagonal())
    >>> matrix.shape
    (2000, 2000)
    >>> matrix.solve(np.ones(2000)).converged
    True
    """

    def __init__(
        self, connection: Connection, source: Csr | Wilson | str, *, transient: bool = False
    ) -> None:
        self._connection = connection
        # A matrix for one call goes with its right-hand sides, and need not be stored.
        self._inline = source if transient and isinstance(source, Csr) else None
        self._data = None if isinstance(source, str) else source
        self._fingerprint = source if isinstance(source, str) else source.fingerprint
        self._signs: Array | None = None
        known = self.info() if isinstance(source, str) else source
        self._n, self._dtype = known.n, np.dtype(known.dtype)

    @property
    def fingerprint(self) -> str:
        """The SHA-256 of the matrix, by which any client of the same tenant finds it."""
        return self._fingerprint

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (n, n)."""
        return self._n, self._n

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the entries on the server: float64 or complex128."""
        return self._dtype

    def __repr__(self) -> str:
        return f"<ritz.Matrix {self._fingerprint[:12]}, {self._n} x {self._n}>"

    def solve(self, b: ArrayLike, **options: Unpack[Options]) -> Result:
        """Solve A x = b for one right-hand side, or for each column of a block.

        With the default options the server selects the method and the preconditioner, and reuses
        all that it has cached for this matrix. Ctrl-C cancels the work on the server.

        Parameters
        ----------
        b : array_like or sparse matrix of shape (n,) or (n, p)
            The right-hand sides. Columns that come in one call are solved in batches, which is
            faster than one call for each.

        Other Parameters
        ----------------
        rtol, atol : float, optional
            A column has converged when ``||b - A x|| <= max(rtol * ||b||, atol)``, with the
            residual recomputed in double precision. They must not both be 0. The defaults are 1e-8
            and 0.
        x0 : array_like, optional
            The initial guess, shaped like b. The default is zero.
        max_matvecs : int, optional
            Limit on the matrix-vector products for each column, residual checks included. The
            default is max(20000, 10 n).
        timeout : float, optional
            Limit on the seconds for the whole call. The result then holds the best x so far. A
            column that the server has not answered soon after the limit is returned as `x0`.
        method : str, optional
            The default, ``"auto"``, takes whatever should give a checked answer soonest. A named
            method runs as Morgan and Wilcox (2004) define it:

            - without deflation: ``"gmres"``, ``"bicgstab"``, ``"block-qmr"``;
            - building a deflation subspace: ``"gmres-dr"``, ``"block-gmres-dr"``;
            - using the stored subspace, which is built first if there is none: ``"gmres-proj"``,
              ``"gmres-e"``, ``"gmres-deflation"``, ``"bicgstab-proj"``, ``"bicgstab-lr"``,
              ``"block-gmres-proj"``, ``"block-qmr-lr"``.
        preconditioner : str, optional
            ``"auto"`` (the default), ``"none"``, ``"jacobi"``, ``"ilu0"``, ``"ilut"``, ``"lu"`` (a
            complete factorisation), ``"amg"``, ``"schwarz"`` or ``"polynomial"``. It is applied on
            the right, set up once and stored. With a named method, ``"auto"`` means none.
        adjoint : bool, optional
            Solve ``A^H x = b``.
        shifts : array_like, optional
            Solve ``(A - sigma I) x = b`` for each sigma: in one Krylov subspace, or with a
            preconditioner for each if ``"auto"`` finds that faster. `x` gains a leading axis.
            `method` must be ``"auto"``, ``"gmres"``, ``"gmres-dr"`` or ``"gmres-proj"``, and a
            named preconditioner, `x0` and `related` are refused.
        related : bool, optional
            Form the initial guess by projecting over the matrix's last 16 solutions. With True, the
            columns of a block are solved in order, so that each gains from those before it. By
            default ``"auto"`` decides, and a named method does not project.
        progress : callable, optional
            Called with a `Progress` a few times a second for each running column, and once when
            the column is done.
        m : int, optional
            The restart length. For the ``-dr`` methods it includes `k`, and its default grows by k.
            The default is 20 for each column of a block.
        k : int, optional
            The dimension of the deflation subspace: the number of approximate eigenvectors. The
            default is 20.
        block_size : int, optional
            The largest number of columns that a block method solves together. The default is 8, or
            64 for block QMR.
        space_rtol : float, optional
            The tolerance of a solve that builds a deflation subspace. A tighter one gives better
            eigenvectors, and it may lie far below the attainable accuracy of x. The default is
            `rtol`.
        project_every, project_first : int, optional
            GMRES-Proj projects before cycle `project_first`, counted from 1, and then before every
            `project_every`-th cycle. ``project_first=False`` means `project_every`. Both default to
            1.
        restart_every : int, optional
            Number of matvecs after which ``"bicgstab-proj"`` and ``"bicgstab-lr"`` restart and
            project again. By default they never do.

        Returns
        -------
        Result
            The solution `x`, and the outcome for each column.

        Warns
        -----
        ConvergenceWarning
            If a column has not converged, or has converged only because a few large rows dominate
            the residual norm. The message says what to try.

        Raises
        ------
        InvalidInputError
            If b or an option is invalid.
        LimitError
            If the Krylov basis or a named preconditioner does not fit the server's memory.

        Examples
        --------
        >>> matrix = ritz.local().matrix(ritz.gallery.bidiagonal())
        >>> B = ritz.gallery.right_hand_sides(matrix, 2)
        >>> matrix.solve(B, rtol=1e-10).x.shape
        (2000, 2)

        GMRES-DR stores a deflation subspace, with which GMRES-Proj needs fewer matvecs:

        >>> first = matrix.solve(B[:, 0], method="gmres-dr", m=25, k=10)
        >>> second = matrix.solve(B[:, 1], method="gmres-proj", m=15)
        >>> second.matvecs < 0.7 * first.matvecs
        True

        Three shifted systems at once:

        >>> matrix.solve(B[:, 0], shifts=[0, -0.1, -0.5 + 1j]).x.shape
        (3, 2000)
        """
        return self._solve(b, options)

    def stream(self, rhs: Iterable[ArrayLike], **options: Unpack[Options]) -> Iterator[Result]:
        """Solve for a sequence of right-hand sides, lazily and in order.

        An item is taken from `rhs` only when its result is asked for, so it may depend on the
        previous solution, as in time stepping.

        Parameters
        ----------
        rhs : iterable of array_like
            The right-hand sides, each of shape (n,) or (n, p).
        **options
            The options of `solve`. A `timeout` applies to each item.

        Yields
        ------
        Result
            One for each item.

        Examples
        --------
        >>> matrix, steps = ritz.local().matrix(2 * np.eye(2)), [np.array([8.0, 16.0])]
        >>> for result in matrix.stream(steps[-1] for _ in range(3)):
        ...     steps.append(result.x)
        >>> steps[-1]
        array([1., 2.])
        """
        for b in rhs:
            yield self._solve(b, options)

    def submit(self, b: ArrayLike, **options: Unpack[Options]) -> Future[Result]:
        """Start a solve in the background, and return a future of its result.

        A client keeps up to 64 calls in flight, and the server batches their columns together.
        Cancelling the future stops the solve, even one that is running. At exit, Python waits for
        futures that have not been cancelled, unless the client has been closed.

        Parameters
        ----------
        b : array_like or sparse matrix of shape (n,) or (n, p)
            The right-hand sides. They are copied.
        **options
            The options of `solve`.

        Returns
        -------
        concurrent.futures.Future
            The future of the `Result`.

        Examples
        --------
        >>> matrix = ritz.local().matrix(ritz.gallery.bidiagonal())
        >>> futures = [matrix.submit(b) for b in np.eye(4, 2000)]
        >>> all(future.result().converged for future in futures)
        True
        """
        request = Request(self._fingerprint, self._n, b, options, copy=True)
        return self._connection.background.submit(lambda: _warn_if_needed(self._send(request)))

    def inverse(self, **options: Unpack[Options]) -> "LinearOperator[Any]":
        """Return the inverse of the matrix as a SciPy LinearOperator.

        Each product with it is a solve, and its adjoint solves with ``A^H``. A solve that does not
        converge raises `RitzError` with the reason ``NOT_CONVERGED``.

        Parameters
        ----------
        **options
            The options of `solve`, except `x0` and `shifts`.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            The inverse, such as ``eigs`` takes for ``OPinv``.

        Examples
        --------
        >>> from scipy.sparse.linalg import eigs
        >>> A = ritz.gallery.bidiagonal()
        >>> inverse = ritz.local().matrix(A).inverse(rtol=1e-11)
        >>> values, _ = eigs(A, k=2, sigma=0, OPinv=inverse)
        >>> np.sort(values.real).round(6)
        array([0.1, 1. ])
        """
        from ritz.inverse import inverse  # SciPy's solvers are slow to import

        set_options(pb.Options(), options)
        if options.get("shifts") is not None or options.get("x0") is not None:
            message = "an inverse takes no x0 or shifts: for `eigs`, upload A - sigma I"
            raise InvalidInputError(message, "INVALID_OPTION")
        return inverse(self._solve_silently, self._n, self._dtype, options)

    def plot_spectrum(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the harmonic Ritz values of the stored deflation subspaces. It needs Matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Raises
        ------
        NotFoundError
            If no subspace is stored, as is usual with a factorisation. `refine` builds one.

        Examples
        --------
        >>> matrix = ritz.local().matrix(ritz.gallery.bidiagonal())
        >>> _ = matrix.refine(k=10)
        >>> matrix.plot_spectrum().figure.savefig("spectrum.png")
        """
        return plots.spectrum(self.info(), ax)

    def info(self) -> MatrixInfo:
        """Describe what the server holds for this matrix.

        Returns
        -------
        MatrixInfo
            Its size and use, its deflation subspaces, and the plans of ``method="auto"``.

        Examples
        --------
        >>> matrix = ritz.local().matrix(ritz.gallery.bidiagonal())
        >>> print(matrix.info())
        fingerprint  ...
        matrix       csr, 2000 x 2000, 3999 entries, float64
        ...
        """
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
        """Tune ``method="auto"`` for this matrix now, instead of in the server's idle time.

        The server tries preconditioners, subspace dimensions and restart lengths, and keeps what
        makes later solves faster. A matrix that no configuration can solve gets no plan.

        Parameters
        ----------
        preconditioner : str
            Tune the plan that serves solves with this `preconditioner` option.
        adjoint : bool
            Tune the plan for solves with ``A^H``.
        timeout : float, optional
            Limit on the seconds of tuning. A server that does not answer soon after it causes an
            `UnavailableError`.
        progress : callable, optional
            Called with a string that names each step.

        Returns
        -------
        MatrixInfo
            The same as `info`, after tuning.

        Examples
        --------
        >>> matrix = ritz.local().matrix(ritz.gallery.bidiagonal())
        >>> matrix.prepare().plans[0].prepared
        True
        """
        options = set_options(
            pb.Options(), {"preconditioner": preconditioner, "adjoint": adjoint, "timeout": timeout}
        )
        request = pb.PrepareMatrixRequest(fingerprint=self._fingerprint, options=options)

        def attempt(stub: RitzStub) -> MatrixInfo:
            replies = stub.PrepareMatrix(request, metadata=self._metadata)
            with cancellable(replies):
                while (reply := next(replies)).HasField("activity"):
                    note(reply.activity)
                    if progress:
                        progress(reply.activity)
                next(replies, None)  # let the server end the call
                return matrix_info(reply.info)

        with self._connection.limit(options.timeout):
            return self._with_upload(lambda: self._connection.call(attempt))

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
        """Build, improve or enlarge the stored deflation subspace with cycles of GMRES-DR.

        If a limit ends it early, the better of the old and the new subspace is kept, so check the
        `residual_norms` that it returns.

        Parameters
        ----------
        k : int, optional
            Number of eigenvectors. The default is the stored number, or else 20. The subspace has
            fewer if the matrix has fewer distinct eigenvalues. A larger one that already meets
            `tol` is left as it is.
        side : {"right", "left"}
            Which eigenvectors. A left one has ``w^H A = theta w^H``.
        preconditioner : str
            Refine the subspace of ``A M^-1`` for this preconditioner M. For a `WilsonDirac` with
            even-odd reduction, that subspace is on the even sites only.
        tol : float, optional
            Stop when each of the k smallest pairs has ``||A y - theta y|| <= tol * |theta|``. The
            default is 1e-4.
        m : int, optional
            Number of new Krylov vectors in each cycle.
        max_matvecs : int, optional
            Limit on the matrix-vector products. The default is 20000.
        timeout : float, optional
            Limit on the seconds. A server that does not answer soon after it causes an
            `UnavailableError`.
        progress : callable, optional
            Called with a `Progress` as the refinement proceeds.

        Returns
        -------
        SpaceInfo
            The subspace that is now stored.

        Examples
        --------
        >>> matrix = ritz.local().matrix(ritz.gallery.bidiagonal())
        >>> space = matrix.refine(k=10, tol=1e-8)
        >>> space.k, space.ritz_values.real[:3].round(4)
        (10, array([0.1, 1. , 2. ]))
        """
        options = {"k": k, "side": side, "tol": tol, "m": m, "max_matvecs": max_matvecs}
        message = set_options(
            pb.RefineOptions(), options | {"timeout": timeout, "preconditioner": preconditioner}
        )
        request = pb.RefineSpaceRequest(fingerprint=self._fingerprint, options=message)

        def attempt(stub: RitzStub) -> SpaceInfo:
            replies = stub.RefineSpace(request, metadata=self._metadata)
            with cancellable(replies):
                while (reply := next(replies)).HasField("progress"):
                    note(reply.progress.activity)
                    if progress:
                        count, residual = reply.progress.matvecs, reply.progress.residual
                        progress(Progress(column=0, matvecs=count, residual=residual, done=False))
                next(replies, None)  # let the server end the call
                return space_info(reply.space)

        with self._connection.limit(message.timeout):
            return self._with_upload(lambda: self._connection.call(attempt))

    def eigenvectors(
        self, side: str = "right", preconditioner: str = "none"
    ) -> tuple[Array, Array]:
        """Download the approximate eigenpairs of a stored deflation subspace.

        Parameters
        ----------
        side : {"right", "left"}
            Which eigenvectors. A left one has ``w^H A = theta w^H``.
        preconditioner : str
            Those of ``A M^-1`` for this preconditioner M.

        Returns
        -------
        values : complex ndarray of shape (k,)
            The harmonic Ritz values, smallest in modulus first.
        vectors : complex ndarray of shape (n, k)
            The harmonic Ritz vectors, one in each column.

        Raises
        ------
        NotFoundError
            If no such subspace is stored. `refine` builds one.

        Examples
        --------
        >>> A = ritz.gallery.bidiagonal()
        >>> matrix = ritz.local().matrix(A)
        >>> _ = matrix.refine(k=10, tol=1e-10)
        >>> values, vectors = matrix.eigenvectors()
        >>> np.allclose(A @ vectors, vectors * values)
        True
        """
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
        """Delete the matrix and all its cached work from the server, for every user of the tenant.

        Examples
        --------
        >>> client = ritz.local()
        >>> matrix = client.matrix(np.eye(3))
        >>> matrix.forget()
        >>> matrix.fingerprint in [info.fingerprint for info in client.matrices()]
        False
        """
        request, metadata = pb.ForgetMatrixRequest(fingerprint=self._fingerprint), self._metadata
        self._connection.call(lambda stub: stub.ForgetMatrix(request, metadata=metadata))

    def pin(self) -> None:
        """Exempt the matrix and its cached work from eviction when the storage is full.

        Examples
        --------
        >>> matrix = ritz.local().matrix(np.eye(3))
        >>> matrix.pin()
        >>> matrix.info().pinned
        True
        """
        self._with_upload(lambda: self._set_pin(True))

    def unpin(self) -> None:
        """Undo `pin`, so that the matrix may be evicted again.

        Examples
        --------
        >>> matrix = ritz.local().matrix(np.eye(3))
        >>> matrix.unpin()
        >>> matrix.info().pinned
        False
        """
        self._set_pin(False)

    def _set_pin(self, pinned: bool) -> None:
        request = pb.PinMatrixRequest(fingerprint=self._fingerprint, pinned=pinned)
        self._connection.call(lambda stub: stub.PinMatrix(request, metadata=self._metadata))

    @property
    def _metadata(self) -> tuple[tuple[str, str], ...]:
        return self._connection.metadata(self._fingerprint)

    def _solve(self, b: ArrayLike, options: Options) -> Result:
        return _warn_if_needed(self._solve_silently(b, options))

    def _solve_silently(self, b: ArrayLike, options: Options) -> Result:
        return self._send(Request(self._fingerprint, self._n, b, options))

    def _send(self, request: Request) -> Result:
        try:
            with self._connection.limit(request.timeout):
                self._with_upload(lambda: self._connection.solve(request, self._inline))
        except OutOfTimeError:
            request.time_out(self._dtype, self._data)
        return request.result()

    def _relate(self, like: str) -> None:
        """Name a similar matrix. This is only a hint, so a missing one is not an error."""
        request = pb.RelateMatrixRequest(fingerprint=self._fingerprint, like=like)
        try:
            self._connection.call(lambda stub: stub.RelateMatrix(request, metadata=self._metadata))
        except RitzError as error:
            if error.reason not in ("MATRIX_NOT_FOUND", "STORAGE_FAILURE"):
                raise

    def _with_upload(self, action: Callable[[], T]) -> T:
        """Run a call, and if the server lacks the matrix, upload it and call again."""
        for _ in range(3):
            try:
                return action()
            except NotFoundError as error:
                if self._data is None or error.reason != "MATRIX_NOT_FOUND":
                    raise
            self._upload(self._data)
        return action()

    def _upload_if_missing(self) -> None:
        try:
            self.info()
        except NotFoundError:
            if self._data is None:
                raise
            self._upload(self._data)

    def _upload(self, data: Csr | Wilson) -> None:
        first = pb.UploadMatrixRequest(header=data.header)
        self._connection.call(
            lambda stub: stub.upload(serialised(first, data.payload), metadata=self._metadata)
        )
        if self._signs is not None:
            self._send_signs(self._signs)

    def _declare_symmetry(self, symmetry: ArrayLike) -> None:
        given = numbers(symmetry, "the symmetry", "INVALID_MATRIX")
        if given.shape != (self._n,) or not np.isin(given, (1, -1)).all():
            message = f"the symmetry must be {self._n} values, each of them 1 or -1"
            raise InvalidInputError(message, "INVALID_MATRIX")
        signs = given.real.astype(np.int8)
        self._with_upload(lambda: self._send_signs(signs))
        self._signs = signs

    def _send_signs(self, signs: Array) -> None:
        header = pb.SymmetryHeader(fingerprint=self._fingerprint, rows=self._n)
        self._connection.call(
            lambda stub: stub.DeclareSymmetry(
                messages(pb.DeclareSymmetryRequest, header, [signs]), metadata=self._metadata
            )
        )


def _warn_if_needed(result: Result) -> Result:
    if message := warning_for(result):
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return result
