"""Decides when the columns of a solve stream are read and started."""

import asyncio
import logging
import time
from dataclasses import dataclass

from ritz_cache.summary import MatrixOutline
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.resources.admission import Admission, Reservation
from ritz_server.rpc.calls import Call
from ritz_solvers.service import LANES
from ritz_server.execution.executor import Executor, ColumnRange, timed_out
from ritz_server.resources.limits import Limits
from ritz_server.rpc.messages import fields_of
from ritz_server.monitoring.metrics import Metrics
from ritz_server.rpc.responses import ResponseQueue
from ritz_server.rpc.payloads import PayloadReader, dtype_in
from ritz_server.resources.loader import MatrixLoader
from ritz_solvers import Column, Options, Status
from ritz_solvers.service import SolveRequest

log = logging.getLogger(__name__)


@dataclass
class ServerState:
    """What all solve streams share."""

    executor: Executor
    loader: MatrixLoader
    vectors: Admission
    limits: Limits
    metrics: Metrics
    stopping: bool = False


class SolveStream:
    """Only so many columns are in hand at once, from reading to answering.

    That bounds the stream's memory, slows a client that sends faster than it reads, and lets the
    columns of other streams take their turns in between.
    """

    def __init__(self, call: Call, state: ServerState) -> None:
        self._call, self._shared = call, state
        self._reader, self._responses = PayloadReader(call), ResponseQueue(call)
        self._reservations: set[Reservation] = set()
        self._reading = False

    async def run(self) -> None:
        self._call.is_idle = True
        try:
            async with asyncio.TaskGroup() as tasks:
                writer = tasks.create_task(self._responses.run())
                while (batch := await self._reader.header()) is not None:
                    self._call.is_idle, self._reading = False, True
                    await self._take(batch, tasks)
                    self._reading = False
                    self._note_if_idle()
                await self._responses.wait_for(self._responses.expected)
                writer.cancel()
        finally:
            self._responses.close()
            for reservation in self._reservations:
                self._shared.vectors.release(reservation)

    async def _take(self, batch: pb.Batch, tasks: asyncio.TaskGroup) -> None:
        shared, call = self._shared, self._call
        if shared.stopping:
            await self._responses.wait_for(self._responses.expected)
            raise Refusal(pb.TRY_AGAIN, "the server is stopping")
        call.authenticate()
        options, dtype = Options(**fields_of(batch.options)), dtype_in(batch)
        A = await shared.loader.outline(key := call.key(batch.fingerprint))
        _check(batch, A, options, shared.limits)
        request = SolveRequest(options, batch.columns, call.principal)
        answers = max(2 * len(options.shifts), 1)  # a shift may make them complex
        each = (1 + batch.has_x0 + answers) * batch.rows * max(dtype.itemsize, A.dtype.itemsize)
        at_once = options.width
        if (
            request.is_auto and not options.related
        ):  # together, so that they fill the lanes from the start
            at_once = min(LANES, max(1, shared.vectors.budget * 3 // 4 // each))

        for first in range(0, batch.columns, at_once):
            count = min(at_once, batch.columns - first)
            await self._responses.wait_for(
                self._responses.expected + count - 2 * max(shared.executor.cores, 1) * at_once
            )
            reservation, wanted = call.reservation(key, work=count * each), time.monotonic()
            if first:
                call.authenticate()
            try:
                await shared.vectors.acquire(reservation, request.cancellation.seconds_left)
            except TimeoutError:
                await self._pass_over(batch, range(first, first + count), A, options, wanted)
                continue
            self._reservations.add(reservation)
            waited = time.monotonic() - wanted
            vectors = await self._reader.columns(batch, first, count)
            self._responses.expected += count
            listener = self._listener(batch, time.monotonic() - waited)
            tasks.create_task(self._solve(ColumnRange(key, request, first, vectors), listener, reservation))
            del vectors

    async def _solve(self, part: ColumnRange, listener: "_Listener", reservation: Reservation) -> None:
        await self._shared.executor.solve(part, listener)
        del part
        await self._responses.flushed()
        self._reservations.remove(reservation)
        self._shared.vectors.release(reservation)
        self._note_if_idle()

    async def _pass_over(
        self, batch: pb.Batch, columns: range, A: MatrixOutline, options: Options, since: float
    ) -> None:
        """Answer columns whose time has run out, one at a time as there is no room for more."""
        for column in columns:
            (b,) = (await self._reader.columns(batch, column, 1)).right_hand_sides()
            self._responses.expected += 1
            self._listener(batch, since).answered(column, [timed_out(b, A.dtype, options)])
            await self._responses.flushed()

    def _listener(self, batch: pb.Batch, since: float) -> "_Listener":
        fields = {"request": self._call.id, "user": self._call.user, "tenant": self._call.tenant}
        fields["matrix"] = batch.fingerprint
        return _Listener(self._responses, self._shared.metrics, batch.id, since, fields)

    def _note_if_idle(self) -> None:
        self._call.is_idle = not (self._reading or self._reservations)


@dataclass(frozen=True)
class _Listener:
    responses: ResponseQueue
    metrics: Metrics
    batch: int
    since: float
    fields: dict[str, str]

    def answered(self, first: int, columns: list[Column]) -> None:
        if columns[0].status is not Status.CANCELLED:
            self.responses.put(self.batch, first, columns)
        for column in columns:
            self.metrics.count_column(self.fields["tenant"], column, time.monotonic() - self.since)
            failed = column.status not in (Status.CONVERGED, Status.CANCELLED)
            if log.isEnabledFor(level := logging.INFO if failed else logging.DEBUG):
                facts: dict[str, object] = {
                    "status": column.status.value,
                    "products": column.matvecs,
                }
                facts |= {"residual": column.residual, "seconds": round(column.seconds, 4)}
                log.log(level, "column answered", extra={"fields": {**self.fields, **facts}})

    def progressed(self, column: int, matvecs: int, residual: float, activity: str) -> None:
        self.responses.put_progress(self.batch, column, matvecs, residual, activity)


def _check(batch: pb.Batch, A: MatrixOutline, options: Options, limits: Limits) -> None:
    if batch.columns < 1:
        raise Refusal(pb.INVALID_VECTOR, "a batch must have at least one column")
    if batch.rows != A.n:
        raise Refusal(
            pb.INVALID_VECTOR, f"b has length {batch.rows}, but the matrix has {A.n} rows"
        )
    p = min(options.width, batch.columns)
    limits.check_block_size(p)
    limits.check_shifts(len(options.shifts), A)
    limits.check_subspace(A, options.m, options.k, options.basis_size(p))
