"""The rate of convergence, in matvecs for each digit by which the residual falls."""

import math

from ritz_solvers.krylov.state import IterationState


class ConvergenceMonitor:
    """Follows a solve from now on. Each of its methods is meant to be called once a cycle."""

    def __init__(self, state: IterationState) -> None:
        self._state = state
        self._marks = [self._now()]

    @property
    def matvecs(self) -> int:
        """The matvecs since monitoring began."""
        return self._state.matvecs - self._marks[0][0]

    @property
    def digits(self) -> float:
        """The digits gained since monitoring began."""
        return self._now()[1] - self._marks[0][1]

    @property
    def digits_wanted(self) -> float:
        """The digits that the whole solve needs, from x = 0."""
        return -math.log10((self._state.stopping.target / self._state.verified.b_norms).min())

    @property
    def overall(self) -> float:
        """The matvecs for each digit so far. Less than one digit counts as one."""
        return self.matvecs / max(1.0, self.digits)

    def is_slower_than(self, rate: float) -> bool:
        """Whether the last two cycles were slower than `rate`, and the whole solve will be too."""
        self._mark()
        if len(self._marks) < 3 or not rate:
            return False
        (start, initial), (then, had), (now, has) = self._marks[0], *self._marks[-3::2]
        wanted = self.digits_wanted
        if has <= had:
            return True
        recent = (now - then) / (has - had)
        return recent > rate and now - start + recent * (wanted - has) > rate * (wanted - initial)

    def matvecs_left(self) -> float:
        """The matvecs still needed at the last cycle's rate, or 0 before any cycle."""
        self._mark()
        if len(self._marks) < 2:
            return 0.0
        (then, had), (now, has) = self._marks[-2:]
        return (now - then) / (has - had) * (self.digits_wanted - has) if has > had else math.inf

    def stalled(self, matvecs: int) -> bool:
        """Whether the last cycles, of over `matvecs` matvecs, failed to halve the residual."""
        self._mark()
        now, has = self._marks[-1]
        had = next((had for then, had in reversed(self._marks) if now - then > matvecs), -math.inf)
        return has - had < math.log10(2)

    def _mark(self) -> None:
        if self._state.matvecs > self._marks[-1][0]:
            self._marks.append(self._now())

    def _now(self) -> tuple[int, float]:
        return self._state.matvecs, -math.log10(max(self._state.relative_residual, 1e-16))
