"""Shares a factorisation's panels out among threads, in rounds of a fifth of a second.

A task is a run of whole subtrees, or one panel above them. A task may start before the panels that
it needs are finished, and waits when it reaches one, so that the panels of a separator form a
pipeline. Each panel takes its updates in a fixed order: the result does not depend on the threads.
"""

import threading
from collections.abc import Callable
from heapq import heappop, heappush
from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array, Reals
from ritz_solvers.base.clock import Deadline
from ritz_solvers.base.threads import GRAIN, split
from ritz_solvers.direct.panels import BLOCKED, FINISHED
from ritz_solvers.kernels.jit import kernel

_ROUND_SECONDS = 0.2

# Work is counted in multiplications. Calling BLAS for an update costs as much as this many.
_WORK_AN_UPDATE = 3000.0
_WORK_A_TASK = 2e8

_MOST_THREADS = 256


class Schedule:
    """The updates that each panel takes, and the tasks that are left."""

    def __init__(self, panels: Array, rows: Array, sources: range, targets: range) -> None:
        """The `targets` take the updates of the `sources`, which are the same or earlier panels."""
        owner = np.repeat(np.arange(len(panels), dtype=np.int32), panels[:, 1])
        self.update_starts, self.updates, parent, work = _updates(
            panels, rows, owner, sources.start, sources.stop
        )
        first, stop = targets.start, targets.stop
        parent = np.where((first <= parent) & (parent < stop), parent - first, -1)
        runs, self._costs, levels = _tasks(parent[first:stop], work[first:stop] + 1)
        runs += first
        by_level = np.argsort(levels, kind="stable")
        self._runs, self._costs = runs[by_level], self._costs[by_level] / self._costs.sum()
        self._tasks = np.column_stack([self._runs, np.full(len(runs), -1)])
        self._waiting = list(range(len(runs)))
        self._begun: set[int] = set()
        self._changed = threading.Condition()
        self._round = Deadline()
        self.fraction_done = 0.0

    @property
    def finished(self) -> bool:
        return not (self._waiting or self._begun)

    def run_round(self, worker: Callable[[int], Callable[[Array, Array], int]]) -> None:
        """Run one round on all idle cores. `worker(i)` gives thread i's `panels.advance`."""
        self._round = Deadline(_ROUND_SECONDS)
        threads = min(len(self._waiting), _MOST_THREADS)
        split(lambda number, _: self._work(worker(number)), threads, threads * GRAIN)

    def _work(self, advance: Callable[[Array, Array], int]) -> int:
        while (number := self._take()) is not None:
            outcome = None
            try:
                outcome = self._run_task(number, advance)
            finally:
                with self._changed:
                    if outcome == FINISHED:
                        self._begun.remove(number)
                        self.fraction_done += self._costs[number]
                    else:
                        heappush(self._waiting, number)
                    self._changed.notify_all()
        return 0

    def _take(self) -> int | None:
        with self._changed:
            if not self._waiting or self._round.has_passed:
                return None
            number = heappop(self._waiting)
            self._begun.add(number)
            return number

    def _run_task(self, number: int, advance: Callable[[Array, Array], int]) -> int:
        """Advance a task until it is finished or the round is over."""
        while True:
            with self._changed:
                earlier = {other for other in self._begun if other < number}
            outcome = advance(self._tasks[number], self._runs[list(earlier)])
            if outcome == BLOCKED:
                with self._changed:
                    if earlier <= self._begun:
                        self._changed.wait(self._round.seconds_left)
            if outcome == FINISHED or self._round.has_passed:
                return outcome


@kernel
def _updates(
    panels: Array, rows: Array, owner: Array, first: int, stop: int
) -> tuple[Array, Array, Array, Reals]:
    """Each panel's updates, as `Problem` lists them; its parent; and the work that it takes."""
    count = len(panels)
    starts, parent = np.zeros(count + 2, np.int64), np.full(count, -1, np.int64)
    updates, work = np.empty((0, 3), np.int32), np.zeros(count)
    for filling in range(2):
        for source in range(first, stop):
            k, height, start = panels[source, 1], panels[source, 2], panels[source, 3]
            low = k
            while low < height:
                target, high = owner[rows[start + low]], low + 1
                while high < height and owner[rows[start + high]] == target:
                    high += 1
                if filling:
                    at = starts[target + 1]
                    updates[at, 0], updates[at, 1], updates[at, 2] = source, low, high - low
                    work[target] += (high - low) * (k + 16) * (height - low) + _WORK_AN_UPDATE
                if low == k:
                    parent[source] = target
                starts[target + 2 - filling] += 1
                low = high
            work[source] += filling * (k * k * height + _WORK_AN_UPDATE)
        if not filling:
            for i in range(count + 1):
                starts[i + 1] += starts[i]
            updates = np.empty((starts[count + 1], 3), np.int32)
    return starts[: count + 1], updates, parent, work


@kernel
def _tasks(parent: Array, work: Reals) -> tuple[Array, Reals, Any]:
    """Each task's first and last panel, its work, and a level above those of the tasks it needs."""
    n, count = len(parent), 0
    subtree, level = np.zeros(n), np.zeros(n, np.int64)
    runs, costs, levels = np.empty((n, 2), np.int64), np.zeros(n), np.zeros(n, np.int64)
    between_subtrees = True
    for i in range(n):
        subtree[i] += work[i]
        if parent[i] >= 0:
            subtree[parent[i]] += subtree[i]
    for i in range(n):
        is_high = subtree[i] > _WORK_A_TASK
        level[i] = max(level[i], int(is_high))
        # Cheap panels of one chain, as a band matrix has, share a task too.
        chained = count > 0 and is_high and parent[i - 1] == i and level[i] <= levels[count - 1] + 1
        chained = (
            chained and levels[count - 1] > 0 and costs[count - 1] + work[i] < _WORK_A_TASK / 8
        )
        joins = count > 0 and not is_high and not levels[count - 1]
        joins = joins and (not between_subtrees or costs[count - 1] < _WORK_A_TASK / 2)
        if not (joins or chained):
            runs[count, 0], levels[count], count = i, level[i], count + 1
        level[i] = levels[count - 1] = max(level[i], levels[count - 1])
        runs[count - 1, 1] = i
        costs[count - 1] += work[i]
        between_subtrees = parent[i] < 0 or subtree[parent[i]] > _WORK_A_TASK
        if parent[i] >= 0:
            level[parent[i]] = max(level[parent[i]], level[i] + is_high)
    return runs[:count], costs[:count], levels[:count]
