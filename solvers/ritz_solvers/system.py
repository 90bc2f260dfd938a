"""The state of A x = b while a method works on it."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ritz_solvers.arrays import Array, Reals
from ritz_solvers.control import Control, Progress
from ritz_solvers.history import History
from ritz_solvers.kernels import dense
from ritz_solvers.operators import Operator
from ritz_solvers.results import Status
from ritz_solvers.stopping import CHECK_INTERVAL, Stopping


class System:
    """One right-hand side, or a block of them, with the iterate x and the residual r.

    A method updates `x` and `r`, tells `report` the new norms, and restarts as `cycles` says. The
    system counts products, recomputes the residual when that is due, and keeps the best x.

    Each b has been divided by its entry of `scale`, a power of two, to bring its size near 1.
    """

    def __init__(
        self,
        A: Operator,
        b: Array,
        target: Reals,
        *,
        scale: Reals,
        limit: int,
        control: Control,
        progress: Progress,
    ) -> None:
        self.A, self.b, self.scale = A, b, scale
        self.x, self.r = np.zeros(b.shape, b.dtype), b.copy()
        self.b_norms = dense.norms(b)
        self.norms = self.b_norms.copy()
        self.matvecs = 0
        self.methods: list[str] = []
        self.control, self.progress = control, progress
        self.history = History(self.norms.tolist())
        self.stopping = Stopping(target, self.norms, A.n)
        self.best_x, self.best_Ax = np.zeros(b.shape, b.dtype), np.zeros(b.shape, b.dtype)
        self.best_norms = self.b_norms.copy()
        self._Ax = np.empty_like(b)
        self._limit = limit
        self._checked_at = 0
        self._changed = self._doubted = self._broken = False
        self._watch: Callable[[], bool] | None = None

    @property
    def remaining(self) -> int:
        """Products left, after those set aside for the final check."""
        return self._limit - self.matvecs - len(self.b)

    @property
    def status(self) -> Status | None:
        """Why the solve is over, or None while it is not."""
        if not _any_above(self.best_norms.tolist(), self.stopping.target):
            return Status.CONVERGED
        if self._broken:
            return Status.BREAKDOWN
        if self.remaining <= 0:
            return Status.MAX_MATVECS
        return self.control.interruption() or (
            Status.STAGNATED if self.stopping.stagnated else None
        )

    @property
    def relative_residual(self) -> float:
        """The largest of the columns, as last reported."""
        return float((self.norms / self.b_norms).max())

    def start_from(self, x0: Array) -> None:
        if x0.any() and self.remaining >= 0 and self.status is not Status.CONVERGED:
            self.x[:] = x0
            self._check(replace=True)
            if not np.isfinite(self.norms).all():
                self._return_to_best()
            self.stopping.reset(self.norms, self.matvecs)

    def multiply(self, x: Array, out: Array) -> None:
        """out = A x, counted."""
        self.A.apply(x, out)
        self.matvecs += 1 if x.ndim == 1 else len(x)

    def count(self, norms: list[float]) -> None:
        """Count products that a kernel has made for a single column, from the norm after each."""
        self.history.record_each(self.matvecs + 1, norms)
        self.matvecs += len(norms)

    def report(self, norms: Reals) -> bool:
        """Take a method's estimate of the residual norms. Returns whether it should go on."""
        self.norms, self._changed = norms, True
        values = norms.tolist()
        self.history.record(self.matvecs, values)
        if self.progress.due:
            self.progress.send(self.matvecs, self.relative_residual)
        unfinished = _any_above(values, self.stopping.goal)
        return unfinished and self.remaining > 0 and not self.control.interruption()

    def doubt(self) -> None:
        """Ask for the true residual before the next cycle: this one could get no further."""
        self._doubted = True

    def cycles(self) -> Iterator[int]:
        """Count cycles from 1 for as long as the method should run."""
        self._review()
        for cycle in itertools.count(1):
            if self.status or (self._watch and self._watch()):
                break
            before = self.matvecs
            yield cycle
            self._doubted |= self.matvecs == before
            self._review()
            self.stopping.after_cycle(self.norms, self.matvecs)

    @contextmanager
    def until(self, watch: Callable[[], bool]) -> Iterator[None]:
        """Inside the block, a method also ends when `watch`, asked before each cycle, says so."""
        self._watch = watch
        try:
            yield
        finally:
            self._watch = None

    def finish(self) -> None:
        """Make sure that the latest x has been considered for the best."""
        if self._changed:
            self._check(replace=True)

    def revive(self) -> None:
        """Go back to the best x after stagnation or breakdown, for another method to try."""
        self.finish()
        self._return_to_best()
        self._broken = False
        self.stopping.reset(self.norms, self.matvecs)

    def _review(self) -> None:
        claimed = self._doubted or not _any_above(self.norms.tolist(), self.stopping.goal)
        self._doubted = False
        routine = self.matvecs - self._checked_at >= CHECK_INTERVAL * len(self.b)
        if self._changed and (claimed or routine):
            self._check(replace=claimed)
            self._broken = not np.isfinite(self.norms).all()
            if not (self.norms <= 10 * np.maximum(self.best_norms, self.stopping.target)).all():
                self._return_to_best()  # rounding has ruined x, as it can for a singular matrix
        if claimed and self.status is not Status.CONVERGED:
            self.stopping.after_failed_claim(self.norms, self.best_norms, self.matvecs)

    def _check(self, *, replace: bool) -> None:
        """Recompute the residual. It replaces the updated one if asked, or if the two differ."""
        self._round_as_returned()
        self.multiply(self.x, self._Ax)
        self._checked_at, self._changed = self.matvecs, False
        true = self.b - self._Ax
        norms = dense.norms(true)
        for i in np.flatnonzero(norms < self.best_norms):
            if math.isfinite(dense.norm(self.x[i])):
                self.best_x[i], self.best_Ax[i] = self.x[i], self._Ax[i]
                self.best_norms[i] = norms[i]
        if replace or not (dense.norms(true - self.r) <= 0.1 * norms).all():
            self.r[:], self.norms = true, norms
        self.history.record(self.matvecs, norms.tolist())

    def _round_as_returned(self) -> None:
        """Undoing the scaling may overflow or underflow: check the x that the caller will get."""
        for x, scale in zip(self.x, self.scale.tolist(), strict=True):
            if scale != 1:
                parts = x.view(np.float64)
                parts *= scale
                parts /= scale

    def _return_to_best(self) -> None:
        self.x[:], self.norms = self.best_x, self.best_norms.copy()
        np.subtract(self.b, self.best_Ax, out=self.r)


def _any_above(norms: list[float], bounds: list[float]) -> bool:
    return any(map(operator.gt, norms, bounds))  # asked at every product: NumPy is slower here
