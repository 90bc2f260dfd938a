"""A matrix as the calls that name it see it, whether it is whole in this process or spread."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

import numpy as np

from ritz_cache.entries.entry import Entry
from ritz_cache.names import Key
from ritz_proto.arrays import Array
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.execution.mpi.executor import MpiExecutor
from ritz_server.rpc.calls import Call
from ritz_server.rpc.messages import matrix_info
from ritz_server.rpc.state import ServerState
from ritz_solvers.service import Eigenpairs, SubspaceKey, checked_signs, eigenpairs, verified_signs


@dataclass(frozen=True)
class WholeMatrix:
    """A matrix in this process's memory."""

    state: ServerState
    entry: Entry

    async def info(self) -> pb.MatrixInfo:
        entry, cache = self.entry, self.state.loader.cache
        return await asyncio.to_thread(lambda: matrix_info(cache.summary(entry), entry))

    async def eigenpairs(self, subspace: SubspaceKey) -> Eigenpairs | None:
        return await asyncio.to_thread(eigenpairs, self.entry.A, self.entry, subspace)

    def ritz_vectors(self, pairs: Eigenpairs) -> Iterator[Array]:
        """Return an iterator that computes the Ritz vectors. Advance it off the event loop."""
        return map(pairs.vector, range(len(pairs.values)))

    async def declare_symmetry(self, signs: Array) -> None:
        entry = self.entry
        if entry.A.signs is None or not np.array_equal(signs, entry.A.signs):
            entry.declare_symmetry(await asyncio.to_thread(verified_signs, entry.A, signs))
            await asyncio.to_thread(self.state.loader.cache.save, entry.key)
            await self.state.executor.sync(entry.key)


@dataclass(frozen=True)
class SpreadMatrix:
    """A matrix that is spread over MPI ranks. All but `info` wait for the ranks, and load it."""

    state: ServerState
    executor: MpiExecutor
    key: Key
    user: str

    async def info(self) -> pb.MatrixInfo:
        def describe() -> pb.MatrixInfo:
            summary = self.state.loader.cache.large.summary(self.key)
            entry = self.executor.entry_of(self.key)
            return matrix_info(summary.with_work_of(entry) if entry else summary, entry)

        return await asyncio.to_thread(describe)

    async def eigenpairs(self, subspace: SubspaceKey) -> Eigenpairs | None:
        return await self.executor.eigenpairs(self.key, self.user, subspace)

    def ritz_vectors(self, pairs: Eigenpairs) -> Iterator[Array]:
        loop = asyncio.get_running_loop()

        def fetch(number: int) -> Array:
            collecting = self.executor.ritz_vector(self.key, self.user, pairs, number)
            return asyncio.run_coroutine_threadsafe(collecting, loop).result()

        return map(fetch, range(len(pairs.values)))

    async def declare_symmetry(self, signs: Array) -> None:
        await self.executor.declare_symmetry(self.key, self.user, checked_signs(signs, len(signs)))


@asynccontextmanager
async def named_matrix(
    state: ServerState, call: Call, key: Key
) -> AsyncIterator[WholeMatrix | SpreadMatrix]:
    """Fetch the executor's work on a matrix, and hold it for a block once there is memory.

    A transient matrix is first stored for good, as the caller has asked for it by name.
    """
    loader, executor = state.loader, state.executor
    await asyncio.to_thread(loader.cache.keep, key)
    await executor.sync(key)
    if isinstance(executor, MpiExecutor) and (await loader.outline(key)).ranks > 1:
        yield SpreadMatrix(state, executor, key, call.principal)
    else:
        async with loader.opened(call.new_reservation(key)) as entry:
            yield WholeMatrix(state, entry)
