"""Runs solves on this machine's cores."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar
from weakref import WeakKeyDictionary, ref

from ritz_cache.entry import Entry
from ritz_server.idle import IdleWorker
from ritz_solvers.control import Control
from ritz_solvers.driver import Driver
from ritz_solvers.job import Group
from ritz_solvers.kernels.cores import Cores
from ritz_solvers.line import Line

T = TypeVar("T")

# Threads beyond the cores are those of solves that wait: for a core, or for a space being built.
_WAITING_THREADS = 256


class Executor:
    """Used from the event loop."""

    def __init__(self, threads: int, *, idle_work: bool) -> None:
        self.threads = threads
        self._cores = Cores(threads)
        self._pool = ThreadPoolExecutor(threads + _WAITING_THREADS, thread_name_prefix="ritz-solve")
        self._lines: WeakKeyDictionary[Entry, dict[str, Line]] = WeakKeyDictionary()
        self._idle = IdleWorker(self._cores) if idle_work else None

    def solve(self, entry: Entry, groups: list[Group]) -> None:
        """Start groups of one job. Columns for `auto` join all others that wait for the matrix."""
        job = groups[0].job
        if not job.is_auto:
            for group in groups:
                self._pool.submit(self._on_a_core, group.run, job.control)
            return
        asked = job.options.preconditioner
        lines = self._lines.setdefault(entry, {})
        if asked not in lines:
            lines[asked] = Line(self.threads, partial(self._start_driver, ref(entry), asked))
        line = lines[asked]
        line.add(groups)
        if job.options.timeout:
            delay = job.control.seconds_left + 0.01
            asyncio.get_running_loop().call_later(
                delay, self._pool.submit, line.wind_up_interrupted
            )
        if self._idle:
            self._idle.consider(entry, asked)

    async def run(self, work: Callable[[], T], control: Control) -> T:
        """Do other work once a core is free. If the caller is cancelled, so is the work."""
        try:
            loop = asyncio.get_running_loop()
            return await loop.run_in_executor(self._pool, self._on_a_core, work, control)
        except asyncio.CancelledError:
            control.cancelled = True
            raise

    def close(self) -> None:
        if self._idle:
            self._idle.close()
        self._pool.shutdown(cancel_futures=True)

    def _start_driver(self, matrix: "ref[Entry]", asked: str, line: Line) -> None:
        """The reference is weak, or an empty line would keep its matrix in memory."""
        if entry := matrix():
            self._pool.submit(self._on_a_core, Driver(line, entry.A, entry, asked).run, None)

    def _on_a_core(self, work: Callable[[], T], control: Control | None) -> T:
        with self._cores.hold(give_up=lambda: control and control.interruption()):
            return work()
