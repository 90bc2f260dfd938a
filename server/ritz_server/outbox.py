"""Answers and progress on their way from the solving threads to a client."""

import asyncio
import threading
from contextlib import suppress
from typing import Any

import grpc

from ritz_proto.arrays import messages
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.messages import answer
from ritz_solvers import Column


class Outbox:
    """Answers that are ready together share messages. Only a column's latest progress waits."""

    def __init__(self, context: grpc.aio.ServicerContext[Any, Any]) -> None:
        self._context, self._loop = context, asyncio.get_running_loop()
        self._answers: list[tuple[int, int, Column]] = []
        self._progress: dict[tuple[int, int], pb.Progress] = {}
        self._error: Exception | None = None
        self._lock = threading.Lock()
        self._rung = False
        self._bell, self._written = asyncio.Event(), asyncio.Event()
        self.answered = 0

    def put(self, batch: int, first: int, outcome: list[Column] | Exception) -> None:
        """From any thread, as is `put_progress`."""
        with self._lock:
            if isinstance(outcome, Exception):
                self._error = outcome
            else:
                self._answers += [(batch, i, column) for i, column in enumerate(outcome, first)]
                self._progress.pop((batch, first), None)
            self._ring()

    def put_progress(self, batch: int, column: int, matvecs: int, residual: float) -> None:
        event = pb.Progress(batch=batch, column=column, matvecs=matvecs, residual=residual)
        with self._lock:
            self._progress[batch, column] = event
            self._ring()

    async def wait_for(self, answered: int) -> None:
        while self.answered < answered:
            self._written.clear()
            await self._written.wait()

    async def run(self) -> None:
        """Write until cancelled. A solve's exception is raised here."""
        while await self._bell.wait():
            self._bell.clear()
            await self._write()

    async def _write(self) -> None:
        with self._lock:
            answers, progress = self._answers, self._progress
            self._answers, self._progress, self._rung = [], {}, False
        if self._error:
            raise self._error
        for event in progress.values():
            await self._context.write(pb.SolveResponse(progress=event))
        if answers:
            payload = (array for _, _, column in answers for array in (column.x, column.history))
            for message in messages(pb.SolveResponse, [answer(*a) for a in answers], payload):
                await self._context.write(message)
            self.answered += len(answers)
            self._written.set()

    def _ring(self) -> None:
        if not self._rung:
            self._rung = True
            with suppress(RuntimeError):  # the server has stopped
                self._loop.call_soon_threadsafe(self._bell.set)
