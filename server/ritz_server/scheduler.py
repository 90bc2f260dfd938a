"""Decides when the columns of a solve stream are read and started."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any
from weakref import WeakSet

import grpc
import numpy as np

from ritz_cache.entry import Entry
from ritz_proto.arrays import dtype_of
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server import limits
from ritz_server.executor import Executor
from ritz_server.messages import fields_of
from ritz_server.outbox import Outbox
from ritz_server.payloads import PayloadReader
from ritz_solvers import Column, Options
from ritz_solvers.job import Group, Job

# Columns that `auto` can take in lock step on one core, and the most bytes to read ahead for it.
_LANES = 16
_READ_AHEAD_BYTES = 256 << 20


class SolveStream:
    """Only so many columns are in hand at once, from reading to answering.

    That bounds the stream's memory, slows a client that sends faster than it reads, and lets the
    columns of other streams take their turns in between.
    """

    def __init__(
        self,
        context: grpc.aio.ServicerContext[Any, Any],
        executor: Executor,
        open_matrix: Callable[[str], Awaitable[Entry]],
    ) -> None:
        self._executor, self._open_matrix = executor, open_matrix
        self._reader, self._outbox = PayloadReader(context), Outbox(context)
        self._jobs: WeakSet[Job] = WeakSet()
        self._declared = self._started = 0

    @property
    def unanswered(self) -> int:
        return self._declared - self._outbox.answered

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                writer = tasks.create_task(self._outbox.run())
                while (batch := await self._reader.header()) is not None:
                    await self._take(batch)
                await self._outbox.wait_for(self._started)
                writer.cancel()
        finally:
            for job in self._jobs:
                job.control.cancelled = True

    async def _take(self, batch: pb.Batch) -> None:
        options, dtype = Options(**fields_of(batch.options)), dtype_of(batch.scalar)
        entry = await self._open_matrix(batch.fingerprint)
        _check(batch, entry, options)
        job = Job(entry.A, entry, options, batch.columns)
        self._jobs.add(job)
        self._declared += batch.columns

        shape = (1 + batch.has_x0, batch.rows)
        at_once = options.width
        if job.is_auto and not job.in_order:  # together, so that they fill the lanes from the start
            at_once = min(
                _LANES, max(1, _READ_AHEAD_BYTES // (dtype.itemsize * shape[0] * shape[1]))
            )
        for first in range(0, batch.columns, at_once):
            count = min(at_once, batch.columns - first)
            await self._outbox.wait_for(
                self._started + count - 2 * self._executor.threads * at_once
            )
            starts = range(first, first + count, options.width)
            blocks = [np.empty((min(options.width, count), *shape), dtype) for _ in starts]
            await self._reader.fill(blocks)
            alone = first + count < batch.columns and job.in_order
            groups = [
                Group(
                    job,
                    block[:, 0],
                    block[:, 1] if batch.has_x0 else None,
                    start,
                    partial(self._done, entry, batch.id, start),
                    partial(self._outbox.put_progress, batch.id, start),
                )
                for start, block in zip(starts, blocks, strict=True)
            ]
            self._started += count
            self._executor.solve(entry, groups)
            if alone:
                await self._outbox.wait_for(self._started)

    def _done(
        self, entry: Entry, batch: int, first: int, outcome: list[Column] | Exception
    ) -> None:
        if not isinstance(outcome, Exception):
            entry.count_solves(len(outcome))
        self._outbox.put(batch, first, outcome)


def _check(batch: pb.Batch, entry: Entry, options: Options) -> None:
    if batch.columns < 1:
        raise Refusal(pb.INVALID_VECTOR, "a batch must have at least one column")
    if batch.rows != entry.A.n:
        complaint = f"b has length {batch.rows}, but the matrix has {entry.A.n} rows"
        raise Refusal(pb.INVALID_VECTOR, complaint)
    p = min(options.width, batch.columns)
    limits.check_block_size(p)
    limits.check_subspace(entry.A, options.m, options.k, options.basis_size(p))
