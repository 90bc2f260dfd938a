"""Run blocking calls as futures whose cancellation reaches the server. `ritz.aio` uses these."""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

# Calls in flight, enough to fill the batches of several cores. Further ones wait their turn.
_THREADS = 64


class _Task(Future[T]):
    """A future that cancels its gRPC calls when it is cancelled.

    It stays in the pending state while it runs, because a running future cannot be cancelled.
    """

    def __init__(self) -> None:
        super().__init__()
        self.calls: set[Any] = set()
        self.add_done_callback(_Task._cancel_calls)  # type: ignore[arg-type]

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
        for call in self.calls.copy():
            call.cancel()


_current: ContextVar[_Task[Any] | None] = ContextVar("task", default=None)


class Background:
    """A client's thread pool. Threads start on demand, and end when the pool is collected."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(_THREADS, thread_name_prefix="ritz-client")

    def submit(self, action: Callable[[], T]) -> Future[T]:
        self._pool.submit((task := _Task[T]()).run, action)
        return task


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
