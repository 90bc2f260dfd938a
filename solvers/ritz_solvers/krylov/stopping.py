"""The stopping rule: when a solve is worth checking, and when it has stagnated."""

import math

from ritz_solvers.base.arrays import EPS, Reals

# A check now and then catches an updated residual that has drifted, and keeps the best x fresh.
CHECK_INTERVAL = 500

_FAILED_CHECKS = 4
_IDLE_CYCLES = 30


class StoppingRule:
    """The stopping rule of every method.

    A method iterates until its own estimate reaches `goal`. Only a recomputed residual that is
    within `target` ends the solve.
    """

    def __init__(self, target: Reals, norms: Reals, n: int) -> None:
        self.target: list[float] = target.tolist()
        self._goal_factor = 1.0
        self._idle_cycles = self._idle_matvecs = 0
        self._patience = min(10 * n, 2000)
        self._best = self._excess(norms)
        self.reset(norms, 0)

    def reset(self, norms: Reals, matvecs: int) -> None:
        """Forget the lack of progress so far, as another method or preconditioner takes over."""
        self._failed_checks = 0
        self._set_goal(norms)
        self._mark(self._excess(norms), matvecs)

    def after_cycle(self, norms: Reals, matvecs: int) -> None:
        excess = self._excess(norms)
        if excess < self._marked - 0.01:
            self._mark(excess, matvecs)
        else:
            self._idle_cycles += 1
            self._idle_matvecs = matvecs - self._marked_at

    def after_failed_claim(self, norms: Reals, best: Reals, matvecs: int) -> None:
        """Note that the true residual has missed the target, though the method had stopped."""
        excess = self._excess(best)
        self._failed_checks = 0 if excess < self._best - 0.1 else self._failed_checks + 1
        self._best = excess
        self._goal_factor = max(self._goal_factor / 2, 0.05)
        self._set_goal(norms)
        self._mark(self._excess(norms), matvecs)

    @property
    def stagnated(self) -> bool:
        idle = self._idle_cycles >= _IDLE_CYCLES and self._idle_matvecs >= self._patience
        return idle or self._failed_checks >= _FAILED_CHECKS

    def _set_goal(self, norms: Reals) -> None:
        # An estimate more than sixteen digits below the last true norm means nothing.
        pairs = zip(norms.tolist(), self.target, strict=True)
        self.goal = [max(target * self._goal_factor, EPS * norm) for norm, target in pairs]

    def _mark(self, excess: float, matvecs: int) -> None:
        self._marked, self._marked_at = excess, matvecs
        self._idle_cycles = self._idle_matvecs = 0

    def _excess(self, norms: Reals) -> float:
        """How far the columns are from their targets, as a sum of logarithms."""
        pairs = zip(norms.tolist(), self.target, strict=True)
        return sum(math.log(norm) - math.log(target) for norm, target in pairs if norm > target)
