"""The queue of answers and progress events between the solving threads and a client."""

import asyncio
import threading
from contextlib import suppress

from ritz_proto.framing import serialised
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.rpc.calls import Call
from ritz_server.rpc.messages import answer
from ritz_solvers import Column
from ritz_solvers.service import LANES

_ANSWERS_PER_HEADER = 1024

# How long an answer waits for the others of its batch, so that they can share a message.
_GATHER_SECONDS = 0.005


class ResponseQueue:
    """Takes answers and progress from any thread, and writes them from the event loop.

    Answers that are ready together share messages. Of a column's progress, only the latest event is
    kept.
    """

    def __init__(self, call: Call) -> None:
        self._call, self._loop = call, asyncio.get_running_loop()
        self._answers: list[tuple[int, int, Column]] = []
        self._progress: dict[tuple[int, int], pb.Progress] = {}
        self._lock = threading.Lock()
        self._woken = self._timer_set = self._closed = False
        self._wake, self._written = asyncio.Event(), asyncio.Event()
        self._writing = asyncio.Lock()
        self._put_count = self._written_count = self._expected = 0

    def put(self, batch: int, first: int, columns: list[Column]) -> None:
        """Queue the answers to consecutive columns, from number `first` on. It never blocks."""
        with self._lock:
            if not self._closed:
                self._append(batch, first, columns)
                more_to_come = self._put_count < self._expected
                self._wake_writer(gather=more_to_come and len(self._answers) < LANES)

    async def write_now(self, batch: int, first: int, columns: list[Column]) -> None:
        """Write answers from the event loop, without the turns that waking `run` would take."""
        with self._lock:
            self._append(batch, first, columns)
        await self._write()

    def put_progress(
        self, batch: int, column: int, matvecs: int, residual: float, activity: str
    ) -> None:
        """Queue a progress event, in place of any unwritten one for the same column."""
        event = pb.Progress(
            batch=batch, column=column, matvecs=matvecs, residual=residual, activity=activity
        )
        with self._lock:
            self._progress[batch, column] = event
            self._wake_writer()

    def expect(self, columns: int) -> None:
        """Count more columns as in flight, until their answers have been written."""
        self._expected += columns

    async def wait_for_in_flight(self, most: int) -> None:
        """Wait until no more than `most` of the expected columns are unanswered."""
        await self._wait_for_written(self._expected - most)

    async def wait_until_written(self) -> None:
        """Wait until the answers that have been put so far are written."""
        await self._wait_for_written(self._put_count)

    def close(self) -> None:
        """Drop the unwritten answers, and any that are put later."""
        with self._lock:
            self._answers, self._closed = [], True

    async def run(self) -> None:
        """Write what is queued to the client, until cancelled."""
        while await self._wake.wait():
            self._wake.clear()
            await self._write()

    async def _wait_for_written(self, count: int) -> None:
        while self._written_count < count:
            self._written.clear()
            await self._written.wait()

    def _append(self, batch: int, first: int, columns: list[Column]) -> None:
        self._answers += [(batch, i, column) for i, column in enumerate(columns, first)]
        self._put_count += len(columns)
        self._progress.pop((batch, first), None)

    async def _write(self) -> None:
        async with self._writing:
            await self._write_queued()

    async def _write_queued(self) -> None:
        with self._lock:
            answers, progress = self._answers, self._progress
            self._answers, self._progress = [], {}
            self._woken = self._timer_set = False
        for event in progress.values():
            await self._call.write(pb.SolveResponse(progress=event))
        if answers:
            by_shift = [
                (batch, number, shift, solution)
                for batch, number, column in answers
                for shift, solution in enumerate(column.each)
            ]
            for start in range(0, len(by_shift), _ANSWERS_PER_HEADER):
                some = by_shift[start : start + _ANSWERS_PER_HEADER]
                payload = (array for *_, column in some for array in (column.x, column.history))
                header = pb.SolveResponse(header=[answer(*fields) for fields in some])
                for message in serialised(header, payload):
                    await self._call.write(message)
            self._written_count += len(answers)
            self._written.set()

    def _wake_writer(self, *, gather: bool = False) -> None:
        """Wake `run`: at once, or with `gather` after a short wait for more answers."""
        with suppress(RuntimeError):  # the server has stopped
            if not (self._woken or gather):
                self._woken = True
                self._loop.call_soon_threadsafe(self._wake.set)
            elif not (self._woken or self._timer_set):
                self._timer_set = True
                self._loop.call_soon_threadsafe(
                    self._loop.call_later, _GATHER_SECONDS, self._wake.set
                )
