"""The entry points: a client of a running server, or of an embedded one."""

import os
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self, Unpack

from numpy.typing import ArrayLike

from ritz.canonical import canonical
from ritz.connection import Connection
from ritz.credentials import Credentials, Tls
from ritz.dirac import WilsonDirac, wire_form
from ritz.embedded import EmbeddedServer
from ritz.errors import InvalidInputError
from ritz.info import MatrixInfo, matrix_info
from ritz.matrix import Matrix
from ritz.options import Options
from ritz.results import Result
from ritz_proto.csr import Csr
from ritz_proto.local import DEFAULT_ADDRESS, default_data_dir
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_proto.wilson import Wilson


class Client:
    """Made by `connect` or `local`. Safe to share between threads."""

    def __init__(self, connection: Connection, cleanup: Callable[[], object]) -> None:
        self._connection = connection
        self._close = weakref.finalize(connection, _only_in, os.getpid(), cleanup)

    @property
    def address(self) -> str:
        """Where another client can `connect` to the same server."""
        return self._connection.address

    def solve(self, A: Any, b: ArrayLike, **options: Unpack[Options]) -> Result:
        """Solve A x = b, uploading A only if the server lacks it.

        A is hashed at each call: to solve with it often, use `matrix`.
        """
        return self._handle(A)._solve(b, options)

    def matrix(
        self, A: Any, *, symmetry: ArrayLike | None = None, like: Matrix | str | None = None
    ) -> Matrix:
        """A SciPy or NumPy matrix or a WilsonDirac, uploaded if need be, or one by its fingerprint.

        `symmetry` is the diagonal of an S, all 1 or -1, with S A S = A^H. The server verifies it.
        `like` is a similar matrix, from whose space and plan the first solves start.
        """
        if not isinstance(like, Matrix | str | None):
            message = "like must be what `client.matrix` has returned, or a fingerprint"
            raise InvalidInputError(message, "INVALID_OPTION")
        like = self.matrix(like) if isinstance(like, str) else like
        if isinstance(A, Matrix):
            A = A._data or A.fingerprint
        elif not isinstance(A, str):
            A = _wire_form(A, copy=True)
        matrix = Matrix(self._connection, A)
        if symmetry is not None:
            matrix._declare(symmetry)
        elif not isinstance(A, str):
            matrix._uploading_if_lost(matrix.info)
        if like:
            matrix._relate(like.fingerprint)
        return matrix

    def matrices(self) -> list[MatrixInfo]:
        """The stored matrices, most recently used first."""
        request, metadata = pb.ListMatricesRequest(), self._connection.metadata()
        return self._connection.call(
            lambda stub: [matrix_info(m) for m in stub.ListMatrices(request, metadata=metadata)]
        )

    def close(self) -> None:
        """Disconnect. An embedded server saves its work and stops."""
        self._connection.close()
        self._close()

    def _handle(self, A: Any) -> Matrix:
        """For one call: it neither copies A nor asks the server for it."""
        if isinstance(A, str | Matrix):
            return self.matrix(A)
        return Matrix(self._connection, _wire_form(A, copy=False))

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
    """A client of the server at HOST, HOST:PORT or unix:PATH.

    Waits up to `timeout` seconds for it to be ready, now and whenever it is lost later. `tls` is
    True, False, or a file of certificates to trust. It is on by default if a token would leave this
    machine. RITZ_TOKEN and RITZ_TLS stand in for the two when they are not given.
    """
    if ":" not in address.rpartition("]")[2]:
        address += ":" + DEFAULT_ADDRESS.rpartition(":")[2]
    return Client(Connection(lambda: address, Credentials.of(token, tls), timeout), lambda: None)


def local(data_dir: str | os.PathLike[str] | None = None, *, threads: int | None = None) -> Client:
    """A client of an embedded server that keeps its work in `data_dir`, or in the user's cache.

    If a server is using that folder already, it is shared.
    """
    server = EmbeddedServer(default_data_dir() if data_dir is None else Path(data_dir), threads)
    with ExitStack() as on_failure:
        on_failure.callback(server.stop)
        connection = Connection(server.locate, Credentials.of(None, None), 60)
        on_failure.pop_all()
    return Client(connection, server.stop)


def _wire_form(A: Any, *, copy: bool) -> Csr | Wilson:
    return wire_form(A) if isinstance(A, WilsonDirac) else canonical(A, copy=copy)


def _only_in(process: int, cleanup: Callable[[], object]) -> None:
    if os.getpid() == process:  # a forked child must not stop its parent's server
        cleanup()
