"""The columns that wait for `auto` on one matrix, from any number of requests."""

import itertools
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from ritz_solvers.runtime.task import SolveRequest, SolveTask


class RhsQueue:
    """Up to `cores` drivers take columns from it, each no more than its share. Users take turns."""

    def __init__(
        self, cores: int, start_driver: Callable[["RhsQueue", str], object] | None = None
    ) -> None:
        """`start_driver` is told for which user. With none, the caller is to run the only one."""
        self._cores, self._start_driver = cores, start_driver
        self._waiting: deque[SolveTask] = deque()
        self._in_hand = self._drivers = self._aside = 0
        self._served: dict[str, int] = {}
        self._clock = itertools.count(1)
        self._lock = threading.RLock()
        self.first_job: SolveRequest | None = None
        """The job whose column is being solved for the matrix's first recipe."""

    def add(self, tasks: Iterable[SolveTask]) -> None:
        with self._lock:
            self._waiting.extend(tasks)
            vacancies = self._cores + self._aside - self._drivers
            for task in self._eligible()[: max(vacancies, 0)]:
                self._drivers += 1
                if self._start_driver:
                    self._start_driver(self, task.request.user)

    @contextmanager
    def troubled(self) -> Iterator[SolveTask | None]:
        """A column that needs a long solve of its own. Another driver serves the rest meanwhile."""
        with self._lock:
            found = self.take(0, 1, lambda g: g.troubled) if self._aside < self._cores else []
            self._aside += len(found)
            if found and self._start_driver:
                self.add([])
        try:
            yield found[0] if found else None
        finally:
            with self._lock:
                self._aside -= len(found)

    def take(
        self, holding: int, most: int, only: Callable[[SolveTask], bool] | None = None
    ) -> list[SolveTask]:
        """Columns for a driver that is holding some, and has room for `most` in all."""
        with self._lock:
            # Counting columns still to come spares a long batch a start in half-empty lanes.
            share = -(-max(len(self._waiting) + self._in_hand, self.backlog) // self._cores)
            count = max(min(most, share) - holding, 0)
            found = self._in_turn(filter(only, self._waiting))[:count] if count else []
            for task in found:
                self._waiting.remove(task)
                self._served[task.request.user] = next(self._clock)
            if not self._waiting:
                self._served.clear()
            self._in_hand += len(found)
            return found

    def give_back(self, task: SolveTask | None) -> None:
        """Put a column at the front again, or with None say that it has been answered."""
        with self._lock:
            self._in_hand -= 1
            if task:
                self._waiting.appendleft(task)

    def wind_up_interrupted(self) -> None:
        """Answer the columns whose time has run out while they waited."""
        while found := self.take(0, 1, lambda task: bool(task.request.cancellation.reason())):
            found[0].run()
            self.give_back(None)

    def tell(self, activity: str) -> None:
        """Say what they are waiting for, to the first waiting column of each request."""
        with self._lock:
            firsts = {task.request: task for task in reversed(self._waiting)}
        for task in firsts.values():
            task.tell(activity)

    @property
    def backlog(self) -> int:
        """The columns that are here or still to come, of the requests that are waiting."""
        with self._lock:
            return sum(request.unfinished for request in {task.request for task in self._waiting})

    def driver_leaves(self) -> bool:
        """Whether there is nothing to take, in which case the caller is a driver no longer."""
        with self._lock:
            done = not self._eligible()
            self._drivers -= done
            return done

    def _in_turn(self, tasks: Iterable[SolveTask]) -> list[SolveTask]:
        """Each user's first column, then each one's second. The longest unserved user leads."""
        ranks = defaultdict[str, Iterator[int]](itertools.count)
        return sorted(
            tasks, key=lambda g: (next(ranks[g.request.user]), self._served.get(g.request.user, 0))
        )

    def _eligible(self) -> list[SolveTask]:
        return [task for task in self._waiting if not task.troubled or self._aside < self._cores]
