"""Run blocking calls as futures whose cancellation reaches the server. `ritz.aio` uses these."""

import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from ritz.errors import RitzError
from ritz.forks import parent_only

T = TypeVar("T")

# Calls in flight, enough to fill the batches of several cores. Further ones wait their turn.
_THREADS = 64


class _Task(Future[T]):
    """A future that cancels its gRPC calls when it is cancelled.

    It stays in the pending state while it runs, because a running future cannot be cancelled.
    """

    def __init__(self) -> None:
        super().__init__()
        self.submitted, self._process = time.monotonic(), os.getpid()
        self.calls: set[Any] = set()
        self.add_done_callback(_Task._cancel_calls)  # type: ignore[arg-type]

    def result(self, timeout: float | None = None) -> T:
        self._refuse_to_wait_in_a_child()
        return super().result(timeout)

    def exception(self, timeout: float | None = None) -> BaseException | None:
        self._refuse_to_wait_in_a_child()
        return super().exception(timeout)

    def run(self, action: Callable[[], T]) -> None:
        token = _current.set(self)
        try:
            raise_if_cancelled()
            outcome = action()
        except BaseException as error:
            if self.set_running_or_notify_cancel():
                self.set_exception(error)
        else:
            if self.set_running_or_notify_cancel():
                self.set_result(outcome)
        finally:
            _current.reset(token)

    def _cancel_calls(self) -> None:
        if os.getpid() == self._process:
            for call in self.calls.copy():
                call.cancel()

    def _refuse_to_wait_in_a_child(self) -> None:
        if os.getpid() != self._process and not self.done():
            message = "this future was submitted before the fork: only the parent gets its result"
            raise RitzError(message, "CLOSED")


_current: ContextVar[_Task[Any] | None] = ContextVar("task", default=None)


class Background:
    """A client's thread pool. Threads start on demand, and end when the pool is collected."""

    def __init__(self) -> None:
        self._pool = parent_only(ThreadPoolExecutor(_THREADS, thread_name_prefix="ritz-client"))

    def submit(self, action: Callable[[], T]) -> Future[T]:
        task = _Task[T]()
        self._pool.submit(task.run, action)
        return task


def submitted_at() -> float:
    """Return the time at which this thread's future was submitted, or else the present."""
    return task.submitted if (task := _current.get()) else time.monotonic()


def raise_if_cancelled() -> None:
    """Raise CancelledError if this thread is running a future that has been cancelled."""
    if (task := _current.get()) and task.cancelled():
        raise CancelledError


@contextmanager
def cancellable(call: Any) -> Iterator[None]:
    """Cancel a gRPC call if the block raises, or if the enclosing future is cancelled."""
    calls = task.calls if (task := _current.get()) else set()
    calls.add(call)
    try:
        raise_if_cancelled()
        yield
    except BaseException:
        call.cancel()
        raise
    finally:
        calls.discard(call)
