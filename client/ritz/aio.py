"""The client for asyncio.

Each coroutine does what the blocking call of the same name does. Cancelling its task stops the work
on the server, and `progress` functions are called on the event loop. A client keeps up to 64 calls
in flight, and the server batches their columns together.

The examples assume ``import asyncio``, ``import ritz.aio`` and ``import numpy as np``.
"""

import asyncio
import functools
import os
from collections.abc import AsyncIterable, AsyncIterator, Callable, Generator, Iterable
from typing import Any, ParamSpec, Self, TypeVar, Unpack

from numpy.typing import ArrayLike

from ritz import client as blocking_client
from ritz import matrix as blocking_matrix
from ritz.credentials import Tls
from ritz.info import MatrixInfo, SpaceInfo
from ritz.options import Options
from ritz.results import Progress, Result
from ritz_proto.arrays import Array
from ritz_proto.local import DEFAULT_ADDRESS

__all__ = ["Client", "Matrix", "connect", "local"]

P = ParamSpec("P")
T = TypeVar("T")


class _Wrapper:
    """Runs the calls of a blocking client or matrix on that client's thread pool."""

    blocking: blocking_client.Client | blocking_matrix.Matrix

    async def _run(self, function: Callable[P, T], /, *arguments: P.args, **options: P.kwargs) -> T:
        if callable(progress := options.get("progress")):
            loop = asyncio.get_running_loop()
            options["progress"] = functools.partial(loop.call_soon_threadsafe, progress)
        call = functools.partial(function, *arguments, **options)
        return await asyncio.wrap_future(self.blocking._connection.background.submit(call))


class Matrix(_Wrapper):
    """A handle to a matrix on a server, as returned by `Client.matrix`.

    Attributes
    ----------
    blocking : ritz.Matrix
        The blocking handle to the same matrix, which also has `inverse` and `plot_spectrum`.
    fingerprint : str
        The SHA-256 of the matrix.
    shape : tuple of int
        The shape (n, n).
    dtype : numpy.dtype
        float64 or complex128.

    Examples
    --------
    >>> async def main():
    ...     async with ritz.aio.local() as client:
    ...         return (await client.matrix(np.eye(3))).shape
    >>> asyncio.run(main())
    (3, 3)
    """

    blocking: blocking_matrix.Matrix

    def __init__(self, matrix: blocking_matrix.Matrix) -> None:
        self.blocking = matrix
        self.fingerprint, self.shape, self.dtype = matrix.fingerprint, matrix.shape, matrix.dtype

    def __repr__(self) -> str:
        return repr(self.blocking).replace("ritz.", "ritz.aio.")

    async def solve(self, b: ArrayLike, **options: Unpack[Options]) -> Result:
        """Solve A x = b for one right-hand side, or for each column of a block.

        Parameters
        ----------
        b : array_like or sparse matrix of shape (n,) or (n, p)
            The right-hand sides.
        **options
            The options of `ritz.Matrix.solve`, which describes them: `rtol`, `atol`, `x0`,
            `max_matvecs`, `timeout`, `method`, `preconditioner`, `adjoint`, `shifts`, `related`,
            `progress`, `m`, `k`, `block_size`, `space_rtol`, `project_every`, `project_first` and
            `restart_every`.

        Returns
        -------
        Result
            The solution `x`, and the outcome for each column.

        Examples
        --------
        >>> async def main():
        ...     async with ritz.aio.local() as client:
        ...         matrix = await client.matrix(ritz.gallery.bidiagonal())
        ...         return await asyncio.gather(*map(matrix.solve, np.eye(2, 2000)))
        >>> asyncio.run(main())
        [Result(converged=True, ...), Result(converged=True, ...)]
        """
        return await self._run(self.blocking.solve, b, **options)

    async def stream(
        self, rhs: Iterable[ArrayLike] | AsyncIterable[ArrayLike], **options: Unpack[Options]
    ) -> AsyncIterator[Result]:
        """Solve for a sequence of right-hand sides, lazily and in order.

        Parameters
        ----------
        rhs : iterable or async iterable of array_like
            The right-hand sides. An item is taken only when its result is asked for.
        **options
            The options of `ritz.Matrix.solve`. A `timeout` applies to each item.

        Yields
        ------
        Result
            One for each item.

        Examples
        --------
        >>> async def main():
        ...     async with ritz.aio.local() as client:
        ...         matrix = await client.matrix(ritz.gallery.bidiagonal())
        ...         return [result.converged async for result in matrix.stream(np.eye(2, 2000))]
        >>> asyncio.run(main())
        [True, True]
        """
        if isinstance(rhs, AsyncIterable):
            async for b in rhs:
                yield await self.solve(b, **options)
        else:
            for b in rhs:
                yield await self.solve(b, **options)

    async def info(self) -> MatrixInfo:
        """Describe what the server holds for this matrix.

        Returns
        -------
        MatrixInfo
            Its size and use, its deflation subspaces, and the plans of ``method="auto"``.

        Examples
        --------
        >>> async def main():
        ...     async with ritz.aio.local() as client:
        ...         matrix = await client.matrix(ritz.gallery.bidiagonal())
        ...         return (await matrix.info()).nnz
        >>> asyncio.run(main())
        3999
        """
        return await self._run(self.blocking.info)

    async def prepare(
        self,
        *,
        preconditioner: str = "auto",
        adjoint: bool = False,
        timeout: float | None = None,
        progress: Callable[[str], object] | None = None,
    ) -> MatrixInfo:
        """Tune ``method="auto"`` for this matrix now, instead of in the server's idle time.

        Parameters
        ----------
        preconditioner, adjoint, timeout, progress : optional
            As in `ritz.Matrix.prepare`.

        Returns
        -------
        MatrixInfo
            The same as `info`, after tuning.

        Examples
        --------
        >>> async def main():
        ...     async with ritz.aio.local() as client:
        ...         matrix = await client.matrix(ritz.gallery.bidiagonal())
        ...         return (await matrix.prepare()).plans[0].prepared
        >>> asyncio.run(main())
        True
        """
        return await self._run(
            self.blocking.prepare,
            preconditioner=preconditioner,
            adjoint=adjoint,
            timeout=timeout,
            progress=progress,
        )

    async def refine(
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

        Parameters
        ----------
        k, side, preconditioner, tol, m, max_matvecs, timeout, progress : optional
            As in `ritz.Matrix.refine`.

        Returns
        -------
        SpaceInfo
            The subspace that is now stored.

        Examples
        --------
        >>> async def main():
        ...     async with ritz.aio.local() as client:
        ...         matrix = await client.matrix(ritz.gallery.bidiagonal())
        ...         return (await matrix.refine(k=5)).k
        >>> asyncio.run(main())
        5
        """
        return await self._run(
            self.blocking.refine,
            k,
            side=side,
            preconditioner=preconditioner,
            tol=tol,
            m=m,
            max_matvecs=max_matvecs,
            timeout=timeout,
            progress=progress,
        )

    async def eigenvectors(
        self, side: str = "right", preconditioner: str = "none"
    ) -> tuple[Array, Array]:
        """Download the approximate eigenpairs of a stored deflation subspace.

        Parameters
        ----------
        side, preconditioner : str
            As in `ritz.Matrix.eigenvectors`.

        Returns
        -------
        values : complex ndarray of shape (k,)
            The harmonic Ritz values, smallest in modulus first.
        vectors : complex ndarray of shape (n, k)
            The harmonic Ritz vectors, one in each column.

        Examples
        --------
        >>> async def main():
        ...     async with ritz.aio.local() as client:
        ...         matrix = await client.matrix(ritz.gallery.bidiagonal())
        ...         await matrix.refine(k=5)
        ...         return (await matrix.eigenvectors())[1].shape
        >>> asyncio.run(main())
        (2000, 5)
        """
        return await self._run(self.blocking.eigenvectors, side, preconditioner)

    async def pin(self) -> None:
        """Exempt the matrix and its cached work from eviction when the storage is full.

        Examples
        --------
        >>> async def main():
        ...     async with ritz.aio.local() as client:
        ...         matrix = await client.matrix(ritz.gallery.bidiagonal())
        ...         await matrix.pin()
        ...         return (await matrix.info()).pinned
        >>> asyncio.run(main())
        True
        """
        await self._run(self.blocking.pin)

    async def unpin(self) -> None:
        """Undo `pin`, so that the matrix may be evicted again.

        Examples
        --------
        >>> async def main():
        ...     async with ritz.aio.local() as client:
        ...         matrix = await client.matrix(ritz.gallery.bidiagonal())
        ...         await matrix.unpin()
        ...         return (await matrix.info()).pinned
        >>> asyncio.run(main())
        False
        """
        await self._run(self.blocking.unpin)

    async def forget(self) -> None:
        """Delete the matrix and all its cached work from the server, for every user of the tenant.

        Examples
        --------
        >>> async def main():
        ...     async with ritz.aio.local() as client:
        ...         matrix = await client.matrix(ritz.gallery.bidiagonal())
        ...         await matrix.forget()
        >>> asyncio.run(main())
        """
        await self._run(self.blocking.forget)


class Client(_Wrapper):
    """A connection to a Ritz server, as returned by `connect` and `local`.

    It connects when it is awaited or entered with ``async with``.

    Attributes
    ----------
    blocking : ritz.Client
        The blocking client that shares this connection.

    Examples
    --------
    >>> async def main():
    ...     async with ritz.aio.local() as client:
    ...         return (await client.solve(np.eye(2), [1, 2])).x
    >>> asyncio.run(main())
    array([1., 2.])
    """

    blocking: blocking_client.Client

    def __init__(self, opener: Callable[[], blocking_client.Client]) -> None:
        self._opener = opener

    @property
    def address(self) -> str:
        """The server's address, which another client can pass to `connect`."""
        return self.blocking.address

    async def solve(self, A: Any, b: ArrayLike, **options: Unpack[Options]) -> Result:
        """Solve A x = b, with a matrix that may differ from call to call.

        Parameters
        ----------
        A : sparse matrix, array_like, WilsonDirac, Matrix or str
            The square matrix. Every call hashes it.
        b : array_like or sparse matrix of shape (n,) or (n, p)
            The right-hand sides.
        **options
            The options of `ritz.Matrix.solve`.

        Returns
        -------
        Result
            The solution `x`, and the outcome for each column.

        Examples
        --------
        >>> async def main():
        ...     async with ritz.aio.local() as client:
        ...         return (await client.solve(np.diag([1.0, 2.0]), [1, 1], method="gmres")).x
        >>> asyncio.run(main())
        array([1. , 0.5])
        """
        return await self._run(self.blocking.solve, _unwrapped(A), b, **options)

    async def matrix(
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
            The square matrix, or the fingerprint of a stored one.
        symmetry, like, near_null, preconditioner_matrix : optional
            As in `ritz.Client.matrix`.

        Returns
        -------
        Matrix
            The handle.

        Examples
        --------
        >>> async def main():
        ...     async with ritz.aio.local() as client:
        ...         return await client.matrix(np.eye(3))
        >>> asyncio.run(main())
        <ritz.aio.Matrix ..., 3 x 3>
        """
        A, similar = _unwrapped(A), _unwrapped(like)
        options = {"symmetry": symmetry, "like": similar, "near_null": near_null}
        options["preconditioner_matrix"] = preconditioner_matrix
        return Matrix(await self._run(self.blocking.matrix, A, **options))

    async def matrices(self) -> list[MatrixInfo]:
        """List the tenant's stored matrices, most recently used first.

        Returns
        -------
        list of MatrixInfo
            Without plans and harmonic Ritz values, which `Matrix.info` adds.

        Examples
        --------
        >>> async def main():
        ...     async with ritz.aio.local() as client:
        ...         await client.matrix(np.eye(3))
        ...         return 3 in [info.n for info in await client.matrices()]
        >>> asyncio.run(main())
        True
        """
        return await self._run(self.blocking.matrices)

    async def close(self) -> None:
        """Disconnect. If this client started an embedded server, that saves its work and stops.

        Examples
        --------
        >>> async def main():
        ...     client = await ritz.aio.local()
        ...     await client.close()
        >>> asyncio.run(main())
        """
        if "blocking" in vars(self):  # or it has never been awaited, and so never opened
            await asyncio.to_thread(self.blocking.close)

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        if "blocking" not in vars(self):
            self.blocking = await asyncio.to_thread(self._opener)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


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
    address, token, timeout, tls : optional
        As in `ritz.connect`.

    Returns
    -------
    Client
        To be awaited, or entered with ``async with``.

    Examples
    --------
    >>> async def main(address):
    ...     async with ritz.aio.connect(address) as client:
    ...         return (await client.solve(np.eye(2), [1, 2])).converged
    >>> with ritz.local() as owner:
    ...     asyncio.run(main(owner.address))
    True
    """
    return Client(functools.partial(blocking_client.connect, address, token, timeout, tls=tls))


def local(data_dir: str | os.PathLike[str] | None = None, *, threads: int | None = None) -> Client:
    """Start an embedded server, and return a client of it.

    The environment variable ``RITZ_MEMORY`` sets its memory budget, as for `ritz.local`.

    Parameters
    ----------
    data_dir, threads : optional
        As in `ritz.local`.

    Returns
    -------
    Client
        To be awaited, or entered with ``async with``.

    Examples
    --------
    >>> async def main():
    ...     async with ritz.aio.local() as client:
    ...         return (await client.solve(np.eye(2), [1, 2])).converged
    >>> asyncio.run(main())
    True
    """
    return Client(functools.partial(blocking_client.local, data_dir, threads=threads))


def _unwrapped(value: Any) -> Any:
    return value.blocking if isinstance(value, Matrix) else value
