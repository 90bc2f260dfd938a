"""The tuning of a plan or the refining of a subspace, as its caller follows it."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Callable
from typing import Any

from ritz_proto.activities import COMPILING
from ritz_server.execution.executor import ProgressEvent
from ritz_solvers import Options
from ritz_solvers.service import (
    PROGRESS_INTERVAL,
    Cancellation,
    MatrixCache,
    ProgressReporter,
    RefineOptions,
    is_compiling,
)


class Improvement:
    """One run of tuning or refining: its options, its cancellation, and its latest progress."""

    def __init__(self, options: Options | RefineOptions) -> None:
        self.options, self.cancellation = options, Cancellation(options.timeout)
        latest = self._latest = deque[ProgressEvent](maxlen=1)
        self.progress = ProgressReporter(lambda *event: latest.append(ProgressEvent(*event)))

    async def events(
        self, done: asyncio.Future[Any], cache: Callable[[], MatrixCache | None]
    ) -> AsyncGenerator[ProgressEvent]:
        """Report on the work until it is done. Closing this stops it."""
        shown, is_tuning = ProgressEvent(residual=1.0), isinstance(self.options, Options)
        try:
            while not (await asyncio.wait([done], timeout=PROGRESS_INTERVAL))[0]:
                if self._latest:
                    yield (shown := self._latest.pop())
                elif is_compiling():
                    yield shown._replace(activity=COMPILING)
                elif is_tuning and (kept := cache()) and (activity := kept.current_activity()):
                    yield ProgressEvent(activity=activity)
            done.result()
        finally:
            self.cancellation.cancelled = True
            done.cancel()
