"""The state of A x = b while a method works on it."""

import itertools
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Self

import numpy as np

from ritz_solvers.arrays import Array, Reals
from ritz_solvers.checked import Checked
from ritz_solvers.control import Control, Progress
from ritz_solvers.history import History
from ritz_solvers.kernels import dense
from ritz_solvers.kernels.cores import share_core
from ritz_solvers.operators import Form, Operator
from ritz_solvers.results import Status
from ritz_solvers.stopping import CHECK_INTERVAL, Stopping


class System:
    """One right-hand side, or a block of them, as a method sees it: `A`, `x` and `r` of a form.

    A method updates `x` and `r`, tells `report` the new norms, and restarts as `cycles` says. The
    system counts products and, when a check is due, moves `x` into the checked solution.
    """

    r: Array
    gain: float
    """What `x` and `r` have been multiplied by, so that r's norm is the one that is tested."""

    def __init__(
        self,
        form: Form,
        checked: Checked,
        target: Reals,
        *,
        limit: int,
        control: Control,
        progress: Progress,
    ) -> None:
        self.checked, self.control, self.progress = checked, control, progress
        self.p = len(checked.b)
        self.matvecs = 0
        self.methods: list[str] = []
        self.history = History(checked.norms.tolist())
        self.stopping = self._true_stopping = Stopping(target, checked.norms, form.A.n)
        self.limit = limit
        self._checked_at = 0
        self._changed = self._stale = self._doubted = self._broken = False
        self._given_up: Status | None = None
        self._watch: Callable[[], bool] | None = None
        self.use(form)

    def scratch(self, A: Operator, b: Array, rtol: float, limit: int) -> Self:
        """A system on the side that is solved only for its space. `charge` its products here."""
        return self.for_space(
            A, b, rtol, min(limit, self.remaining) * A.cost, self.control, Progress()
        )

    @classmethod
    def for_space(
        cls, A: Operator, b: Array, rtol: float, limit: int, control: Control, progress: Progress
    ) -> Self:
        checked = Checked(A, b, np.ones(1))
        target = 0.99 * checked.b_norms
        system = cls(Form(A), checked, target, limit=limit, control=control, progress=progress)
        system.run_on_to(rtol)
        return system

    @cached_property
    def x(self) -> Array:
        """It starts from zero in each form. A direct solve never needs it."""
        return np.zeros((self.p, self.A.n), self.A.dtype)

    @property
    def remaining(self) -> int:
        """Applications of `A` that are left, after what the final check takes."""
        left = self.limit - self.matvecs - self._check_cost(self.form.extra_matvecs)
        return left // self.A.cost

    @property
    def status(self) -> Status | None:
        """Why the solve is over, or None while it is not."""
        if not _any_above(self.checked.best_norms.tolist(), self.stopping.target):
            return Status.CONVERGED
        if self._broken:
            return Status.BREAKDOWN
        if self.remaining <= 0:
            return Status.MAX_MATVECS
        stagnated = Status.STAGNATED if self.stopping.stagnated else self._given_up
        return self.control.interruption() or stagnated

    @property
    def relative_residual(self) -> float:
        """The largest of the columns, as last reported."""
        return float((self.norms / self.checked.b_norms).max())

    def start_from(self, x0: Array) -> None:
        """Before any method has run, add a guess to the solution, at the cost of a check."""
        if (
            x0.any()
            and self.limit - self.matvecs >= self._check_cost(0)
            and self.status is not Status.CONVERGED
        ):
            self.checked.advance(x0)
            self.matvecs += self._check_cost(0)
            if not np.isfinite(self.checked.norms).all():
                self.checked.return_to_best()
            self.history.record(self.matvecs, self.checked.norms.tolist())
            self.use(self.form)

    def use(self, form: Form) -> None:
        """Go on in another form."""
        self.finish()
        self._changed = False
        self.form, self.A, self.gain = form, form.A, 1.0
        vars(self).pop("x", None)
        self.norms, self._stale = self.checked.norms, True
        self.stopping.reset(self.norms, self.matvecs)

    def run_on_to(self, rtol: float) -> None:
        """For a better space, iterate until the estimate is this small, with no check on the way.

        The estimate keeps falling, and the space improving, far below what rounding lets x reach.
        """
        further = np.minimum(rtol * self.checked.b_norms, self.stopping.target)
        self.stopping = Stopping(further, self.norms, self.A.n)
        self.stopping.goal = self.stopping.target

    def multiply(self, x: Array, out: Array, by: Operator | None = None) -> None:
        """out = A x, or the product with another operator such as the adjoint, counted."""
        (by or self.A).apply(x, out)
        self.matvecs += self.A.cost * (1 if x.ndim == 1 else len(x))

    def count(self, norms: list[float], each: int = 1) -> None:
        """Count steps that were taken elsewhere for a single column, from the norm after each."""
        self.history.record_each(self.matvecs, each, norms)
        self.matvecs += each * len(norms)

    def correct(self, y: Array, factor: float, matvecs: int = 0) -> None:
        """Add a multiple of y to x, at the cost of `matvecs`, and go on from the true residual."""
        self.x += np.multiply(y, factor, dtype=self.x.dtype)
        self.matvecs += matvecs
        self._renew(replace=True)
        if self.status is not Status.CONVERGED and self.norms.max() <= min(self.stopping.goal):
            self.doubt()
            self.settle()

    def correct_checked(self, d: Array) -> None:
        """Add a correction that is in no form to the solution, and go on from the best so far."""
        self.checked.advance(d[None])
        self.matvecs += self._check_cost(0)
        self.checked.settle_for_latest()
        self.checked.return_to_best()
        self.history.record(self.matvecs, self.checked.norms.tolist())
        self.use(self.form)

    def settle(self) -> None:
        """Bring r up to date, and check x if the method claims to be done or a check is due."""
        if self._stale and self.status is not Status.CONVERGED:
            self._take_true_residual()
        claimed = self._doubted or not _any_above(self.norms.tolist(), self.stopping.goal)
        self._doubted = False
        running_on = self.stopping is not self._true_stopping
        routine = self.matvecs - self._checked_at >= CHECK_INTERVAL * self.p and not running_on
        if claimed:
            self.stopping = self._true_stopping
        if self._changed and (claimed or routine) and self.remaining >= 0:
            self._renew(replace=claimed)
        if claimed and self.status is not Status.CONVERGED:
            self.stopping.after_failed_claim(self.norms, self.checked.best_norms, self.matvecs)

    def give_up(self, status: Status) -> None:
        self._given_up = status

    def charge(self, other: "System") -> None:
        self.matvecs += other.matvecs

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
        self.settle()
        for cycle in itertools.count(1):
            if self.status or (self._watch and self._watch()):
                break
            before = self.matvecs
            yield cycle
            self._doubted |= self.matvecs == before
            self.settle()
            share_core()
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
        if self._changed and self.remaining >= 0:
            self._check()

    def revive(self) -> None:
        """Go back to the best x after stagnation or breakdown, for another method to try."""
        self.finish()
        self.checked.return_to_best()
        self._broken = self._changed = False
        self.use(self.form)

    def _renew(self, *, replace: bool) -> None:
        """Check x. The true residual replaces r if asked, or if r has drifted."""
        self._check()
        if self.status is Status.CONVERGED:
            return
        true, best = self.checked.norms, self.checked.best_norms
        self._broken = not np.isfinite(true).all()
        # Rounding can ruin x, as it does for a singular matrix.
        ruined = not (true <= 1e3 * np.maximum(best, self.stopping.target)).all()
        if ruined:
            self.checked.return_to_best()
        if replace or ruined or (abs(true - self.norms) > 0.1 * true).any():
            self._take_true_residual()

    def _check(self) -> None:
        x = self.x if self.gain == 1 else self.x / self.gain
        self.checked.advance(self.form.expand(x, self.checked.r))
        self.x[:] = 0
        self.matvecs += self._check_cost(self.form.extra_matvecs)
        self._checked_at, self._changed = self.matvecs, False
        self.history.record(self.matvecs, self.checked.norms.tolist())

    def _check_cost(self, extra: int) -> int:
        return self.p * (self.checked.A.cost + extra)

    def _take_true_residual(self) -> None:
        r = self.form.reduce(self.checked.r)
        self.r = r.copy() if r is self.checked.r else r
        self.norms, self._stale = dense.norms(self.r), False
        if self.checked.tests_rows and self.norms[0]:
            self.gain = float(self.checked.norms[0] / self.norms[0])
            self.r *= self.gain
            self.norms = self.checked.norms
        self._changed = self.form.reduces


def _any_above(norms: list[float], bounds: list[float]) -> bool:
    return any(map(operator.gt, norms, bounds))  # asked at every product: NumPy is slower here
