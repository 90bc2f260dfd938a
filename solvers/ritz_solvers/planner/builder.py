"""Sets preconditioners up for a request: once, inside the memory budget, and interruptibly."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from ritz_solvers import preconditioners
from ritz_solvers.base.cancellation import Cancellation, ProgressReporter
from ritz_solvers.base.stepwise import Stepwise, timed
from ritz_solvers.base.threads import yield_core
from ritz_solvers.errors import MemoryLimitError
from ritz_solvers.operators import Operator
from ritz_solvers.planner import factoriser
from ritz_solvers.planner.cache.matrix import MatrixCache, SetUp
from ritz_solvers.planner.cache.plans import Choice, LuForecast
from ritz_solvers.planner.model import costs
from ritz_solvers.preconditioners import CompleteLu, Preconditioner, SetupError, with_entries

T = TypeVar("T")


class Interrupted(Exception):
    """The request's `Cancellation` has ended a set-up."""


class PreconditionerBuilder:
    """The source of one request's preconditioners. Those of A^H are the adjoints of A's."""

    def __init__(
        self,
        A: Operator,
        cache: MatrixCache,
        cancellation: Cancellation,
        progress: ProgressReporter | None = None,
    ) -> None:
        self._cache, self._cancellation, self._progress = (
            cache,
            cancellation,
            progress or ProgressReporter(),
        )
        self.A, self.owner = cache.original(A)
        self.choices: list[Choice] = []
        """Of what it has built."""

    def obtain(
        self, name: str, *, exact: bool = True, keep: bool = True, resumable: bool = False
    ) -> Preconditioner | None:
        """The kept preconditioner, or a new one. None for "none".

        `exact=False` allows `lu` single precision. Without `keep`, a new one is a candidate for the
        caller to `keep` or forget. If `resumable` work is interrupted, the next builder goes on.
        """
        owner = self.owner
        while name != "none" and not self._cache.kept_preconditioner(name):
            with owner.build_lock(f"preconditioner-{name}") as mine:
                if mine and not self._cache.kept_preconditioner(name):
                    work = owner.paused.pop(name, None) or self._set_up(name, exact)
                    pause = partial(owner.paused.update, {name: work}) if resumable else None
                    return self._finish(name, work, keep, pause)
            if not mine:
                self._wait(name)
        return self._cache.kept_preconditioner(name)

    def stronger(self, M: Preconditioner | None) -> Preconditioner | None:
        """Replace a factorisation that fails: by double precision, and then by LU with matching."""
        if not isinstance(M, CompleteLu):
            return None
        factors = M.factors
        if not (factors.single or factors.on_diagonal):
            return None
        while (kept := self._cache.kept_preconditioner("lu")) in (M, None):
            with self.owner.build_lock("preconditioner-lu") as mine:
                if mine and self._cache.kept_preconditioner("lu") in (M, None):
                    work = factoriser.factorised(
                        with_entries(self.A, "lu"),
                        self.owner,
                        exact=True,
                        renewal=True,
                        symmetric=factors.single,
                    )
                    return self._finish("lu", work, True, None)
            if not mine:
                self._wait("lu")
        return kept

    def keep(self, name: str, M: Preconditioner) -> None:
        """Keep a candidate that `obtain` has given."""
        if not self._cache.kept_preconditioner(name):
            self.owner.keep_preconditioner(name, M if self.owner is self._cache else M.adjoint)

    def forecast(self) -> LuForecast | None:
        """What `lu` would cost, or None if the matrix has no factorisation."""
        try:
            A = with_entries(self.A, "lu")
            if not self.owner.forecast:
                preprocessed = self.run(
                    factoriser.preprocess(A, self.owner), "analysing the pattern"
                )
                self.owner.forecast = factoriser.forecast(A, preprocessed, self.owner.room)
        except (SetupError, MemoryLimitError):
            return None
        return self.owner.forecast

    def run(self, work: Stepwise[T], activity: str, pause: Callable[[], object] | None = None) -> T:
        """Between its steps, report progress, let others have the core, and stop if asked to."""
        try:
            while not self._cancellation.reason():
                try:
                    done = next(work)
                except StopIteration as end:
                    result: T = end.value
                    return result
                self.owner.activity = f"{activity}, {done:.0%}"
                self._report()
                yield_core()
        finally:
            self.owner.activity = ""
        (pause or work.close)()
        raise Interrupted

    def _finish(
        self, name: str, work: SetUp, keep: bool, pause: Callable[[], object] | None
    ) -> Preconditioner:
        M, choices = self.run(work, "factorising" if name == "lu" else f"setting up {name}", pause)
        self.choices += choices
        if keep:
            self.owner.keep_preconditioner(name, M)
        return M if self.owner is self._cache else M.adjoint

    def _set_up(self, name: str, exact: bool) -> SetUp:
        if name == "lu":
            return factoriser.factorised(with_entries(self.A, name), self.owner, exact=exact)
        return _incomplete(self.A.system.A, self.owner, name)

    def _wait(self, name: str) -> None:
        if not self._cancellation.idle:
            self.owner.stop_idle_tuning()
        self.owner.wait_for_lock(f"preconditioner-{name}")
        self._report()
        if self._cancellation.reason():
            raise Interrupted

    def _report(self) -> None:
        if self._progress.due and self.owner.activity:
            self._progress.send(0, 1.0, self.owner.activity)


def _incomplete(A: Operator, cache: MatrixCache, name: str) -> SetUp:
    nbytes = preconditioners.peak_bytes(name, A)
    M, seconds = yield from cache.claimed(nbytes, name, timed(preconditioners.set_up(name, A)))
    predicted = costs.set_up_seconds(A, name)
    return M, [Choice(name=name, predicted_seconds=predicted, measured_seconds=seconds)]
