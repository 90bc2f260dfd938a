"""Answers and progress on their way from the solving threads to a client."""

import asyncio
import threading
from contextlib import suppress

from ritz_proto.framing import serialised
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.rpc.calls import Call
from ritz_solvers.service import LANES
from ritz_server.rpc.messages import answer
from ritz_solvers import Column

_ANSWERS_A_HEADER = 1024

# How long an answer waits for the others of its batch, which saves each a message of its own.
_GATHER_SECONDS = 0.005


class ResponseQueue:
    """Answers that are ready together share messages. Only a column's latest progress waits."""

    def __init__(self, call: Call) -> None:
        self._call, self._loop = call, asyncio.get_running_loop()
        self._answers: list[tuple[int, int, Column]] = []
        self._progress: dict[tuple[int, int], pb.Progress] = {}
        self._lock = threading.Lock()
        self._rung = self._timed = self._closed = False
        self._bell, self._written = asyncio.Event(), asyncio.Event()
        self._put = self.answered = self.expected = 0

    def put(self, batch: int, first: int, columns: list[Column]) -> None:
        """From any thread, as is `put_progress`."""
        with self._lock:
            if not self._closed:
                self._answers += [(batch, i, column) for i, column in enumerate(columns, first)]
                self._put += len(columns)
                self._progress.pop((batch, first), None)
                self._ring(wait=len(self._answers) < LANES and self._put < self.expected)

    def put_progress(
        self, batch: int, column: int, matvecs: int, residual: float, activity: str
    ) -> None:
        event = pb.Progress(
            batch=batch, column=column, matvecs=matvecs, residual=residual, activity=activity
        )
        with self._lock:
            self._progress[batch, column] = event
            self._ring()

    async def wait_for(self, answered: int) -> None:
        while self.answered < answered:
            self._written.clear()
            await self._written.wait()

    async def flushed(self) -> None:
        """Wait until the answers so far have been written."""
        await self.wait_for(self._put)

    def close(self) -> None:
        with self._lock:
            self._answers, self._closed = [], True

    async def run(self) -> None:
        """Write until cancelled."""
        while await self._bell.wait():
            self._bell.clear()
            await self._write()

    async def _write(self) -> None:
        with self._lock:
            answers, progress = self._answers, self._progress
            self._answers, self._progress = [], {}
            self._rung = self._timed = False
        for event in progress.values():
            await self._call.write(pb.SolveResponse(progress=event))
        if answers:
            each = [(batch, i, *one) for batch, i, c in answers for one in enumerate(c.each)]
            for start in range(0, len(each), _ANSWERS_A_HEADER):
                some = each[start : start + _ANSWERS_A_HEADER]
                payload = (array for *_, column in some for array in (column.x, column.history))
                first = pb.SolveResponse(header=[answer(*a) for a in some])
                for message in serialised(first, payload):
                    await self._call.write(message)
            self.answered += len(answers)
            self._written.set()

    def _ring(self, *, wait: bool = False) -> None:
        with suppress(RuntimeError):  # the server has stopped
            if not (self._rung or wait):
                self._rung = True
                self._loop.call_soon_threadsafe(self._bell.set)
            elif not (self._rung or self._timed):
                self._timed = True
                self._loop.call_soon_threadsafe(
                    self._loop.call_later, _GATHER_SECONDS, self._bell.set
                )
