"""Decides when each column of a solve stream is read, solved and answered."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, cast

import grpc
import numpy as np

from ritz_cache.entry import Entry
from ritz_proto.arrays import Array, dtype_of, messages
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server import limits
from ritz_server.executor import Executor
from ritz_server.messages import answer, fields_of
from ritz_server.payloads import PayloadReader
from ritz_solvers import Options
from ritz_solvers.job import Job


class SolveStream:
    """Columns start as they arrive. Only a few are in hand at once, from reading to answering.

    That bounds the stream's memory, slows a client that sends faster than it reads, and lets the
    columns of other streams take their turns on the cores in between.
    """

    def __init__(
        self,
        context: grpc.aio.ServicerContext[Any, Any],
        executor: Executor,
        open_matrix: Callable[[str], Awaitable[Entry]],
    ) -> None:
        self._context, self._executor, self._open_matrix = context, executor, open_matrix
        self._reader = PayloadReader(context)
        self._loop = asyncio.get_running_loop()
        self._room = asyncio.Semaphore(2 * executor.threads)
        self._writing = asyncio.Lock()
        self._tasks = asyncio.TaskGroup()
        self.unanswered = 0

    async def run(self) -> None:
        async with self._tasks:
            while (batch := await self._reader.header()) is not None:
                await self._take(batch)

    async def _take(self, batch: pb.Batch) -> None:
        options, dtype = Options(**fields_of(batch.options)), dtype_of(batch.scalar)
        if batch.columns < 1:
            raise Refusal(pb.INVALID_VECTOR, "a batch must have at least one column")
        entry = await self._open_matrix(batch.fingerprint)
        if batch.rows != entry.A.n:
            complaint = f"b has length {batch.rows}, but the matrix has {entry.A.n} rows"
            raise Refusal(pb.INVALID_VECTOR, complaint)
        p = min(options.width, batch.columns)
        limits.check_block_size(p)
        limits.check_subspace(entry.A, options.m, options.k, options.basis_size(p))

        job = Job(entry.A, entry, options)
        self.unanswered += batch.columns
        for first in range(0, batch.columns, job.width):
            await self._room.acquire()
            count = min(job.width, batch.columns - first)
            vectors = np.empty((count, 1 + batch.has_x0, batch.rows), dtype)
            await self._reader.fill([vectors])
            alone = first + count < batch.columns and job.in_order
            task = self._tasks.create_task(self._solve(batch.id, first, vectors, job, entry))
            if alone:
                await task

    async def _solve(self, batch: int, first: int, vectors: Array, job: Job, entry: Entry) -> None:
        def on_progress(matvecs: int, residual: float) -> None:
            event = pb.Progress(batch=batch, column=first, matvecs=matvecs, residual=residual)
            self._loop.call_soon_threadsafe(self._tell, event, task)

        task = cast("asyncio.Task[None]", asyncio.current_task())
        B, X0 = vectors[:, 0], vectors[:, 1] if vectors.shape[1] == 2 else None
        work = partial(job.solve, B, X0, first=first, on_progress=on_progress)
        columns = await self._executor.run(work, job.control)
        entry.count_solves(len(columns))
        async with self._writing:
            for number, column in enumerate(columns, first):
                header, payload = answer(batch, number, column), (column.x, column.history)
                for message in messages(pb.SolveResponse, header, payload):
                    await self._context.write(message)
        self.unanswered -= len(columns)
        self._room.release()

    def _tell(self, event: pb.Progress, solve: "asyncio.Task[Any]") -> None:
        """Progress is dropped, not queued, while the client is behind with its reading."""
        if not (self._writing.locked() or solve.done() or solve.cancelling()):
            self._tasks.create_task(self._write_progress(event))

    async def _write_progress(self, event: pb.Progress) -> None:
        async with self._writing:
            await self._context.write(pb.SolveResponse(progress=event))
