"""Runs solves on this machine's cores."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from ritz_solvers.control import Control
from ritz_solvers.kernels.cores import Cores

T = TypeVar("T")

# Threads beyond the cores are those of solves that wait: for a core, or for a space being built.
_WAITING_THREADS = 256


class Executor:
    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._cores = Cores(threads)
        self._pool = ThreadPoolExecutor(threads + _WAITING_THREADS, thread_name_prefix="ritz-solve")

    async def run(self, work: Callable[[], T], control: Control) -> T:
        """Do the work once a core is free. If the caller is cancelled, so is the work."""

        def on_a_core() -> T:
            with self._cores.hold(give_up=control.interruption):
                return work()

        try:
            return await asyncio.get_running_loop().run_in_executor(self._pool, on_a_core)
        except asyncio.CancelledError:
            control.cancelled = True
            raise

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
