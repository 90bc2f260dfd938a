"""The Solve RPC: reads batches of columns, and starts each column once it has memory."""

import asyncio
import time

from ritz_cache.names import Key
from ritz_cache.summary import MatrixOutline
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.execution.executor import ColumnRange
from ritz_server.resources.admission import Reservation
from ritz_server.resources.limits import Limits
from ritz_server.rpc.calls import Call
from ritz_server.rpc.inline import InlineMatrix
from ritz_server.rpc.listener import BatchListener
from ritz_server.rpc.messages import fields_of
from ritz_server.rpc.payloads import PayloadReader, dtype_in
from ritz_server.rpc.responses import ResponseQueue
from ritz_server.rpc.state import ServerState
from ritz_solvers import Options
from ritz_solvers.service import SolveRequest


class SolveStream:
    """Serves one Solve call, with a limited number of columns in flight from reading to answering.

    The limit bounds the stream's memory, slows a client that sends faster than it reads, and lets
    the columns of other streams take their turns in between.
    """

    def __init__(self, call: Call, state: ServerState) -> None:
        self._call, self._state = call, state
        self._reader, self._responses = PayloadReader(call), ResponseQueue(call)
        self._reservations: set[Reservation] = set()
        self._reading = False

    async def run(self) -> None:
        """Serve batches until the client ends its stream and every column is answered."""
        self._call.is_idle = True
        try:
            async with asyncio.TaskGroup() as tasks:
                writer = tasks.create_task(self._responses.run())
                while (batch := await self._reader.header()) is not None:
                    self._call.is_idle, self._reading = False, True
                    await self._read_batch(batch, tasks)
                    self._reading = False
                    self._update_idle()
                await self._responses.wait_for_in_flight(0)
                writer.cancel()
        finally:
            self._responses.close()
            for reservation in self._reservations:
                self._state.vectors.release(reservation)

    async def _read_batch(self, batch: pb.Batch, tasks: asyncio.TaskGroup) -> None:
        """Check a batch, then read its columns in small groups, and start a task for each group."""
        state, call = self._state, self._call
        if state.stopping:
            await self._responses.wait_for_in_flight(0)
            raise Refusal(pb.TRY_AGAIN, "the server is stopping")
        call.authenticate()
        options, dtype = Options(**fields_of(batch.options)), dtype_in(batch)
        inline = InlineMatrix(batch, call, state) if batch.HasField("matrix") else None
        key = call.key(batch.fingerprint)
        A = inline.outline if inline else await state.loader.outline(key)
        _check(batch, A, options, state.limits)
        request = SolveRequest(options, batch.columns, call.principal)
        vector_bytes = batch.rows * max(dtype.itemsize, A.dtype.itemsize)
        column_bytes = _vectors_per_column(batch, options) * vector_bytes
        if A.ranks > 1:
            state.limits.check_passing_size(min(options.width, batch.columns) * column_bytes)
        fitting = max(options.width, state.vectors.budget * 3 // 4 // column_bytes)
        at_once = min(request.columns_at_once, fitting)  # so that a batched solve starts full

        for first in range(0, batch.columns, at_once):
            count = min(at_once, batch.columns - first)
            most_in_flight = 2 * max(state.executor.cores, 1) * at_once
            await self._responses.wait_for_in_flight(most_in_flight - count)
            matrix, inline = inline, None  # it comes before the first columns
            nbytes = count * column_bytes + (matrix.work_bytes if matrix else 0)
            reservation = call.new_reservation(key, work=nbytes)
            asked = time.monotonic()
            if first:
                call.authenticate()
            try:
                await state.vectors.acquire(reservation, request.cancellation.seconds_left)
            except TimeoutError:
                if matrix:
                    await matrix.receive(self._reader)
                    matrix.hand_over()
                await self._time_out(batch, range(first, first + count), key, request, A, asked)
                continue
            self._reservations.add(reservation)
            waited = time.monotonic() - asked
            if matrix:
                await matrix.receive(self._reader)
            part = ColumnRange(key, request, first, await self._reader.columns(batch, first, count))
            self._responses.expect(count)
            listener = self._listener(batch, time.monotonic() - waited)
            if matrix and await self._answer_at_once(matrix, part, listener, tasks):
                self._release(reservation)
            else:
                tasks.create_task(self._solve(part, listener, reservation))
            del part  # the vectors must be freed when their reservation is

    async def _answer_at_once(
        self,
        matrix: InlineMatrix,
        part: ColumnRange,
        listener: BatchListener,
        tasks: asyncio.TaskGroup,
    ) -> bool:
        """Solve with a batch's own matrix, if that is quick. Either way the cache gets it."""
        if (solve := await matrix.solve(part)) is None:
            matrix.hand_over()
            return False
        part.request.unfinished -= len(solve.columns)
        part.request.cache_hit_possible = part.request.had_past_solutions = False

        async def record() -> None:
            listener.count(solve.columns)
            matrix.hand_over(solve)

        # It runs while the answers are on their way, and before any call that they lead to.
        recorded = tasks.create_task(record())
        await listener.answer_now(part.first, solve.columns)
        await recorded
        return True

    async def _solve(
        self, part: ColumnRange, listener: BatchListener, reservation: Reservation
    ) -> None:
        """Solve some columns, and release their memory once the answers have been written."""
        await self._state.executor.solve(part, listener)
        del part
        await self._responses.wait_until_written()
        self._release(reservation)

    def _release(self, reservation: Reservation) -> None:
        self._reservations.remove(reservation)
        self._state.vectors.release(reservation)
        self._update_idle()

    async def _time_out(
        self,
        batch: pb.Batch,
        columns: range,
        key: Key,
        request: SolveRequest,
        A: MatrixOutline,
        since: float,
    ) -> None:
        """Answer columns that got no memory in time. They are read singly, as there is no room."""
        for column in columns:
            part = ColumnRange(key, request, column, await self._reader.columns(batch, column, 1))
            self._responses.expect(1)
            self._listener(batch, since).answered(column, part.timed_out(A.dtype))
            await self._responses.wait_until_written()

    def _listener(self, batch: pb.Batch, since: float) -> BatchListener:
        return BatchListener(self._call, batch, since, self._responses, self._state.metrics)

    def _update_idle(self) -> None:
        self._call.is_idle = not (self._reading or self._reservations)


def _vectors_per_column(batch: pb.Batch, options: Options) -> int:
    """Count the vectors that a column in flight holds: b, any x0, and the solutions."""
    given = 2 if batch.has_x0 else 1
    solutions = max(2 * len(options.shifts), 1)  # a shift may make a real problem's x complex
    return given + solutions


def _check(batch: pb.Batch, A: MatrixOutline, options: Options, limits: Limits) -> None:
    """Refuse a batch that does not fit its matrix, or that is over a limit."""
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
