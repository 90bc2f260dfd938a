"""The client for asyncio. Each call is the blocking client's, awaited: see there for the details.

Cancelling a task stops its work on the server. `progress` functions are called on the event loop.
"""

import asyncio
import functools
from collections.abc import AsyncIterable, AsyncIterator, Callable, Coroutine, Generator, Iterable
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, Unpack

from numpy.typing import ArrayLike

from ritz import client as blocking_client
from ritz import matrix as blocking_matrix
from ritz.options import Options
from ritz.results import Result

__all__ = ["Client", "Matrix", "connect", "local"]

P = ParamSpec("P")
T = TypeVar("T")


def _awaited(
    method: Callable[Concatenate[Any, P], T],
) -> Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]:
    @functools.wraps(method)
    async def call(self: "Client | Matrix", /, *arguments: P.args, **options: P.kwargs) -> T:
        given = [_unwrapped(value) for value in arguments]
        named = {name: _unwrapped(value) for name, value in options.items()}
        if callable(progress := named.get("progress")):
            named["progress"] = functools.partial(
                asyncio.get_running_loop().call_soon_threadsafe, progress
            )
        action = functools.partial(method, self.blocking, *given, **named)
        return await asyncio.wrap_future(self.blocking._connection.background.submit(action))

    return call


def _unwrapped(value: Any) -> Any:
    return value.blocking if isinstance(value, Matrix) else value


class Matrix:
    def __init__(self, matrix: blocking_matrix.Matrix) -> None:
        self.blocking = matrix
        """The same matrix, for code that is not async."""
        self.fingerprint, self.shape, self.dtype = matrix.fingerprint, matrix.shape, matrix.dtype

    def __repr__(self) -> str:
        return repr(self.blocking).replace("ritz.", "ritz.aio.")

    solve = _awaited(blocking_matrix.Matrix.solve)
    info = _awaited(blocking_matrix.Matrix.info)
    prepare = _awaited(blocking_matrix.Matrix.prepare)
    refine = _awaited(blocking_matrix.Matrix.refine)
    eigenvectors = _awaited(blocking_matrix.Matrix.eigenvectors)
    pin = _awaited(blocking_matrix.Matrix.pin)
    unpin = _awaited(blocking_matrix.Matrix.unpin)
    forget = _awaited(blocking_matrix.Matrix.forget)

    async def stream(
        self, rhs: Iterable[ArrayLike] | AsyncIterable[ArrayLike], **options: Unpack[Options]
    ) -> AsyncIterator[Result]:
        """Solve for each item in turn. An item is taken only when its result is asked for."""
        if isinstance(rhs, AsyncIterable):
            async for b in rhs:
                yield await self.solve(b, **options)
        else:
            for b in rhs:
                yield await self.solve(b, **options)


class Client:
    """Made by `connect` or `local`, and then awaited or entered with `async with`."""

    blocking: blocking_client.Client

    def __init__(self, opener: Callable[[], blocking_client.Client]) -> None:
        self._opener = opener

    @property
    def address(self) -> str:
        return self.blocking.address

    solve = _awaited(blocking_client.Client.solve)
    matrices = _awaited(blocking_client.Client.matrices)
    _matrix = _awaited(blocking_client.Client.matrix)

    async def matrix(
        self, A: Any, *, symmetry: ArrayLike | None = None, like: Matrix | str | None = None
    ) -> Matrix:
        return Matrix(await self._matrix(A, symmetry=symmetry, like=_unwrapped(like)))

    async def close(self) -> None:
        await asyncio.to_thread(self.blocking.close)

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        if "blocking" not in vars(self):
            self.blocking = await asyncio.to_thread(self._opener)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def _opening(opener: Callable[P, blocking_client.Client]) -> Callable[P, Client]:
    @functools.wraps(opener)
    def call(*arguments: P.args, **options: P.kwargs) -> Client:
        return Client(functools.partial(opener, *arguments, **options))

    return call


connect, local = _opening(blocking_client.connect), _opening(blocking_client.local)
