"""Tells a client that its solve is waiting for the compiler."""

import asyncio
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ritz_proto.activities import COMPILING
from ritz_server.execution.executor import ColumnRange, Listener
from ritz_solvers import Column
from ritz_solvers.service import PROGRESS_INTERVAL, deferral, is_compiling


@contextmanager
def reporting_compilation(part: ColumnRange, listener: Listener) -> Iterator[Listener]:
    """Wrap a solve's listener so that it hears of compilations, unless all kernels are loaded."""
    if not deferral.is_on():
        yield listener
        return
    reporter = _CompilationReporter(range(part.first, part.first + len(part.vectors)), listener)
    watching = asyncio.create_task(reporter.watch())
    try:
        yield reporter
    finally:
        watching.cancel()


class _CompilationReporter:
    """A `Listener` that repeats an open column's latest progress, with the activity `COMPILING`."""

    def __init__(self, columns: range, listener: Listener) -> None:
        self._open = dict.fromkeys(columns, (0, 1.0))
        self._listener, self._lock = listener, threading.Lock()

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(PROGRESS_INTERVAL)
            with self._lock:
                if self._open and is_compiling():
                    column, progress = next(iter(self._open.items()))
                    self._listener.progressed(column, *progress, COMPILING)

    def answered(self, first: int, columns: list[Column]) -> None:
        with self._lock:
            for column in range(first, first + len(columns)):
                self._open.pop(column, None)
        self._listener.answered(first, columns)

    def progressed(self, column: int, matvecs: int, residual: float, activity: str) -> None:
        with self._lock:
            if column in self._open:
                self._open[column] = matvecs, residual
        self._listener.progressed(column, matvecs, residual, activity)
