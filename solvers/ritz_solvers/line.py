"""The columns that wait for `auto` on one matrix, from any number of requests."""

import threading
from collections import deque
from collections.abc import Callable, Iterable

from ritz_solvers.job import Group, Job


class Line:
    """Up to `cores` drivers take columns from it, each no more than its share."""

    def __init__(self, cores: int) -> None:
        self._cores = cores
        self._waiting: deque[Group] = deque()
        self._in_hand = self._drivers = 0
        self._lock = threading.Lock()
        self.first_job: Job | None = None
        """The job whose column is being solved for the matrix's first recipe."""

    def add(self, groups: Iterable[Group]) -> int:
        """Returns how many more drivers the caller has to start."""
        with self._lock:
            self._waiting.extend(groups)
            more = max(0, min(self._cores - self._drivers, len(self._waiting)))
            self._drivers += more
            return more

    def take(
        self, holding: int, most: int, only: Callable[[Group], bool] | None = None
    ) -> list[Group]:
        """Columns for a driver that is holding some, and has room for `most` in all."""
        with self._lock:
            # Counting columns still to come spares a long batch a start in half-empty lanes.
            share = -(-max(len(self._waiting) + self._in_hand, self._backlog()) // self._cores)
            count = max(min(most, share) - holding, 0)
            found = [group for group in self._waiting if only is None or only(group)][:count]
            for group in found:
                self._waiting.remove(group)
            self._in_hand += len(found)
            return found

    def give_back(self, group: Group | None) -> None:
        """Put a column at the front again, or with None say that it has been answered."""
        with self._lock:
            self._in_hand -= 1
            if group:
                self._waiting.appendleft(group)

    def wind_up_interrupted(self) -> None:
        """Answer the columns whose time has run out while they waited."""
        while found := self.take(0, 1, lambda group: bool(group.job.control.interruption())):
            found[0].run()
            self.give_back(None)

    @property
    def backlog(self) -> int:
        """The columns that are here or still to come, of the requests that are waiting."""
        with self._lock:
            return self._backlog()

    def _backlog(self) -> int:
        return sum(job.unfinished for job in {group.job for group in self._waiting})

    def driver_leaves(self) -> bool:
        """Whether nothing is waiting, in which case the caller is a driver no longer."""
        with self._lock:
            self._drivers -= not self._waiting
            return not self._waiting
