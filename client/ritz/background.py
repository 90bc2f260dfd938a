"""Blocking calls as futures, whose cancellation reaches the server. `ritz.aio` stands on these."""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

# Calls in flight, enough to fill the lanes of several cores. Further ones wait their turn.
_THREADS = 64


class _Work(Future[T]):
    """It counts as pending to the end, as a running future cannot be cancelled."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: set[Any] = set()
        self.add_done_callback(_Work._cancel_calls)  # type: ignore[arg-type]

    def carry_out(self, action: Callable[[], T]) -> None:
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


_current: ContextVar[_Work[Any] | None] = ContextVar("work", default=None)


class Background:
    """Its threads start as they are needed, and end when it is collected."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(_THREADS, thread_name_prefix="ritz-client")

    def submit(self, action: Callable[[], T]) -> Future[T]:
        self._pool.submit((work := _Work[T]()).carry_out, action)
        return work


def raise_if_cancelled() -> None:
    if (work := _current.get()) and work.cancelled():
        raise CancelledError


@contextmanager
def cancellable(call: Any) -> Iterator[None]:
    """The gRPC call is cancelled if the block fails, or if its future is cancelled."""
    calls = work.calls if (work := _current.get()) else set()
    calls.add(call)
    try:
        raise_if_cancelled()
        yield
    except BaseException:
        call.cancel()
        raise
    finally:
        calls.discard(call)
