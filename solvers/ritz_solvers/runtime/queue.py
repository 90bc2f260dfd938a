"""The right-hand sides that wait for `auto` on one matrix, from any number of requests."""

import itertools
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from ritz_solvers.runtime.request import SolveRequest
from ritz_solvers.runtime.task import SolveTask


class RhsQueue:
    """A queue of single columns for up to `cores` workers, in which users take turns.

    It only keeps the accounts: it starts no worker and solves nothing.
    """

    def __init__(self, cores: int) -> None:
        self._cores = cores
        self._waiting: deque[SolveTask] = deque()
        self._in_hand = self._workers = self._in_fallback = 0
        self._served: dict[str, int] = {}
        self._tickets = itertools.count(1)
        self._lock = threading.RLock()
        self.planning_request: SolveRequest | None = None
        """The request whose column is being solved to make the matrix's plan."""

    def add(self, tasks: Iterable[SolveTask]) -> None:
        with self._lock:
            self._waiting.extend(tasks)

    def enlist_workers(self) -> list[str]:
        """Count in the workers that there is room and work for. Returns a user for each.

        The caller must start them.
        """
        with self._lock:
            vacancies = max(self._cores + self._in_fallback - self._workers, 0)
            users = [task.request.user for task in self._eligible()[:vacancies]]
            self._workers += len(users)
            return users

    def worker_stays(self) -> bool:
        """Whether there is anything to take. If not, the calling worker is counted out."""
        with self._lock:
            if self._eligible():
                return True
            self._workers -= 1
            return False

    def take(
        self, holding: int, most: int, only: Callable[[SolveTask], bool] | None = None
    ) -> list[SolveTask]:
        """Take a worker's share of the columns. It is `holding` some, and has room for `most`."""
        with self._lock:
            # Counting columns still to come spares a long batch a start in half-empty lanes.
            share = -(-max(len(self._waiting) + self._in_hand, self.backlog) // self._cores)
            count = max(min(most, share) - holding, 0)
            taken = self._in_turn(filter(only, self._waiting))[:count] if count else []
            for task in taken:
                self._waiting.remove(task)
                self._served[task.request.user] = next(self._tickets)
            if not self._waiting:
                self._served.clear()
            self._in_hand += len(taken)
            return taken

    @contextmanager
    def take_for_fallback(self) -> Iterator[SolveTask | None]:
        """Take a column that needs a long solve of its own. That makes room for another worker."""
        with self._lock:
            has_room = self._in_fallback < self._cores
            taken = self.take(0, 1, lambda task: task.needs_fallback) if has_room else []
            self._in_fallback += len(taken)
        try:
            yield taken[0] if taken else None
        finally:
            with self._lock:
                self._in_fallback -= len(taken)

    def put_back(self, task: SolveTask) -> None:
        """Return a column that was taken to the front of the queue."""
        with self._lock:
            self._in_hand -= 1
            self._waiting.appendleft(task)

    def task_done(self) -> None:
        """Note that a column that was taken has been answered."""
        with self._lock:
            self._in_hand -= 1

    def first_of_each_request(self) -> list[SolveTask]:
        with self._lock:
            return list({task.request: task for task in reversed(self._waiting)}.values())

    @property
    def backlog(self) -> int:
        """The unanswered columns of the queued requests that are not cancelled or timed out."""
        with self._lock:
            requests = {task.request for task in self._waiting}
        return sum(each.unfinished for each in requests if not each.cancellation.reason())

    def _in_turn(self, tasks: Iterable[SolveTask]) -> list[SolveTask]:
        """Order by each user's first column, then each one's second. The longest unserved leads."""
        ranks = defaultdict[str, Iterator[int]](itertools.count)
        return sorted(
            tasks, key=lambda t: (next(ranks[t.request.user]), self._served.get(t.request.user, 0))
        )

    def _eligible(self) -> list[SolveTask]:
        has_room = self._in_fallback < self._cores
        return [task for task in self._waiting if has_room or not task.needs_fallback]
