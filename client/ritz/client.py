"""The entry points: a client of a running server, or of an embedded one."""

import copy
import os
from functools import partial
from pathlib import Path
from typing import Any, Self, Unpack

from numpy.typing import ArrayLike

from ritz.canonical import canonical
from ritz.connection import Connection
from ritz.credentials import Credentials, Tls
from ritz.dirac import WilsonDirac, wire_form
from ritz.embedded import EmbeddedServer
from ritz.errors import InvalidInputError
from ritz.hints import with_hints
from ritz.info import MatrixInfo, matrix_info
from ritz.matrix import Matrix
from ritz.options import Options, set_options
from ritz.results import Result
from ritz_proto.csr import Csr
from ritz_proto.local import DEFAULT_ADDRESS, default_data_dir
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_proto.wilson import Wilson


class Client:
    """A connection to a Ritz server, as returned by `connect` and `local`.

    If the server goes away during a call, the client waits for it to return and resends the
    unanswered columns. Use it in a ``with`` block, or call `close`.

    A client and its matrices may be shared between threads, inherited through ``fork``, and
    pickled. Each copy opens a connection of its own. A pickle holds the token, unless that is the
    value of ``RITZ_TOKEN``.

    Examples
    --------
    >>> with ritz.local() as client:
    ...     client.solve(np.diag([1.0, 2.0]), [1, 1]).x
    array([1. , 0.5])
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    @property
    def address(self) -> str:
        """The server's address, which another client can pass to `connect`."""
        return self._connection.address

    def solve(self, A: Any, b: ArrayLike, **options: Unpack[Options]) -> Result:
        """Solve A x = b, with a matrix that may differ from call to call.

        A matrix of up to 4 MiB is sent with b, and the server keeps only the most recently used of
        these. A larger one is uploaded if the server does not have it. Every call hashes A, so for
        many solves with one matrix, or to have it stored for good, get a handle from `matrix`.

        Parameters
        ----------
        A : sparse matrix, array_like, WilsonDirac, Matrix or str
            The square matrix, in any form that `matrix` accepts.
        b : array_like or sparse matrix of shape (n,) or (n, p)
            One right-hand side, or one in each column.
        **options
            The options of `Matrix.solve`, which describes them: `rtol`, `atol`, `x0`,
            `max_matvecs`, `timeout`, `method`, `preconditioner`, `adjoint`, `shifts`, `related`,
            `progress`, `m`, `k`, `block_size`, `space_rtol`, `project_every`, `project_first` and
            `restart_every`.

        Returns
        -------
        Result
            The solution `x`, and the outcome for each column.

        Examples
        --------
        >>> A = ritz.gallery.bidiagonal()
        >>> result = ritz.local().solve(A, np.ones(2000), rtol=1e-10)
        >>> result.converged, result.residual <= 1e-10
        (True, True)
        """
        return self._handle(A, options.get("timeout"))._solve(b, options)

    def matrix(
        self,
        A: Any,
        *,
        symmetry: ArrayLike | None = None,
        like: Matrix | str | None = None,
        near_null: ArrayLike | None = None,
        preconditioner_matrix: Any = None,
    ) -> Matrix:
        """Return a handle to a matrix, uploading it if the server does not have it.

        Parameters
        ----------
        A : sparse matrix, array_like, WilsonDirac, Matrix or str
            A square SciPy or NumPy matrix of any numeric type, or a `WilsonDirac` operator. It is
            copied, so later changes to it have no effect. A string is the fingerprint of a matrix
            that is already stored. A `Matrix` keeps its declared symmetry.
        symmetry : array_like of shape (n,), optional
            The diagonal of a matrix S, all 1 or -1, with ``S A S = A^H``. The server verifies it,
            and then gets left eigenvectors and adjoint solves at no extra cost.
        like : Matrix or str, optional
            A similar matrix, or its fingerprint. The first solves start from its deflation
            subspace, its plan and its fill-reducing ordering.
        near_null : array_like of shape (n, k), optional
            Up to 32 columns that A nearly annihilates, such as rigid-body modes. Multigrid then
            builds its coarse spaces from them, by smoothed aggregation.
        preconditioner_matrix : sparse matrix or array_like, optional
            A matrix that every preconditioner is built from in place of A, such as a shifted or a
            low-order one. Like `near_null`, it is part of the fingerprint.

        Returns
        -------
        Matrix
            The handle.

        Raises
        ------
        InvalidInputError
            If A is not square, is empty, is not finite, or lacks the `symmetry`.
        NotFoundError
            If no stored matrix has the fingerprint.
        LimitError
            If A does not fit the server's memory or storage.

        Examples
        --------
        >>> client, A = ritz.local(), ritz.gallery.bidiagonal()
        >>> matrix = client.matrix(A)
        >>> client.matrix(matrix.fingerprint).shape
        (2000, 2000)
        >>> next_step = client.matrix(1.001 * A, like=matrix)
        """
        if not isinstance(like, Matrix | str | None):
            message = "like must be what `client.matrix` has returned, or a fingerprint"
            raise InvalidInputError(message, "INVALID_OPTION")
        like = self.matrix(like) if isinstance(like, str) else like
        if isinstance(A, Matrix):
            symmetry = A._signs if symmetry is None else symmetry
            A = A._data or A.fingerprint
        elif not isinstance(A, str):
            A = _wire_form(A, copy=True)
        matrix = Matrix(self._connection, with_hints(A, near_null, preconditioner_matrix))
        if symmetry is not None:
            matrix._declare_symmetry(symmetry)
        elif not isinstance(A, str):
            matrix._upload_if_missing()
        if like:
            matrix._relate(like.fingerprint)
        return matrix

    def matrices(self) -> list[MatrixInfo]:
        """List the tenant's stored matrices, most recently used first.

        Returns
        -------
        list of MatrixInfo
            Without plans and harmonic Ritz values, which `Matrix.info` adds.

        Examples
        --------
        >>> client = ritz.local()
        >>> matrix = client.matrix(np.eye(3))
        >>> matrix.fingerprint in [info.fingerprint for info in client.matrices()]
        True
        """
        request, metadata = pb.ListMatricesRequest(), self._connection.metadata()
        return self._connection.call(
            lambda stub: [matrix_info(m) for m in stub.ListMatrices(request, metadata=metadata)]
        )

    def close(self) -> None:
        """Disconnect. If this client started an embedded server, that saves its work and stops.

        Examples
        --------
        >>> client = ritz.local()
        >>> client.close()
        """
        self._connection.close()

    def _handle(self, A: Any, timeout: float | None = None) -> Matrix:
        """Return a handle for a single call, without copying A. Only a fingerprint is looked up."""
        if isinstance(A, str):
            with self._connection.limit(set_options(pb.Options(), {"timeout": timeout}).timeout):
                return self.matrix(A)
        if isinstance(A, Matrix):
            handle = copy.copy(A)
            handle._connection = self._connection
            return handle
        return Matrix(self._connection, _wire_form(A, copy=False), transient=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def connect(
    address: str = DEFAULT_ADDRESS,
    token: str | None = None,
    timeout: float = 60,
    *,
    tls: Tls = None,
) -> Client:
    """Connect to a running server, such as one that ``ritz serve`` has started.

    Parameters
    ----------
    address : str
        ``HOST``, ``HOST:PORT`` or ``unix:PATH``. The default port is 7878.
    token : str, optional
        Your token, if the server requires one. The default is the variable ``RITZ_TOKEN``.
    timeout : float
        Seconds to wait for the server to be ready, now and whenever the connection is lost.
    tls : bool or path, optional
        Whether to use TLS, or a PEM file of the certificates to trust. The default is the variable
        ``RITZ_TLS`` (``yes``, ``no`` or a file). With neither, TLS is used if a token would
        otherwise leave this machine unencrypted.

    Returns
    -------
    Client
        The connected client.

    Raises
    ------
    UnavailableError
        If the server is not ready within `timeout`.
    AuthenticationError
        If the token is refused, or the server's certificate is not trusted.

    Examples
    --------
    >>> with ritz.local() as first, ritz.connect(first.address) as second:
    ...     second.matrix(first.matrix(np.eye(3)).fingerprint).shape
    (3, 3)
    """
    if ":" not in address.rpartition("]")[2]:
        address += ":" + DEFAULT_ADDRESS.rpartition(":")[2]
    return _connected(Connection(address, Credentials.of(token, tls), timeout))


def local(data_dir: str | os.PathLike[str] | None = None, *, threads: int | None = None) -> Client:
    """Start an embedded server, and return a client of it.

    The server is a child process on a Unix socket that only you can reach. It stops when the client
    is closed, and its cached work stays in `data_dir` for the next run. If a server is already
    using that folder, the client shares it. After an installation, another process compiles the
    kernels for a few minutes, even if the client is closed. Solves are slower until then.

    To give the server a memory budget, set the environment variable ``RITZ_MEMORY`` before this
    call, to a size such as ``8G``. The default is half of the machine's memory. ``RITZ_STORAGE``,
    ``RITZ_THREADS`` and ``RITZ_IDLE_WORK`` also apply, as they do to ``ritz serve``. A server that
    is already running keeps its own settings, and ignores `threads` too.

    Parameters
    ----------
    data_dir : path, optional
        The folder for matrices and cached work. The default is in the user's cache folder, such as
        ``~/.cache/ritz``.
    threads : int, optional
        Number of cores to solve on. The default is ``RITZ_THREADS``, or else all of them.

    Returns
    -------
    Client
        The connected client.

    Raises
    ------
    UnavailableError
        If the folder cannot be used, or the server does not start.

    Examples
    --------
    >>> with ritz.local() as client:
    ...     client.solve(np.diag([1.0, 2.0]), [1, 1]).converged
    True
    """
    data = default_data_dir() if data_dir is None else Path(data_dir)
    server = partial(EmbeddedServer, data.expanduser().absolute(), threads)
    return _connected(Connection(server, Credentials.of(None, None), 60))


def _connected(connection: Connection) -> Client:
    connection.open()
    return Client(connection)


def _wire_form(A: Any, *, copy: bool) -> Csr | Wilson:
    return wire_form(A) if isinstance(A, WilsonDirac) else canonical(A, copy=copy)
