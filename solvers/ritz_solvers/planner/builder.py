"""Sets preconditioners up for a request: once, inside the memory budget, and interruptibly."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from ritz_solvers.adaptive import factory_for
from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.base.progress import ProgressReporter
from ritz_solvers.base.stepwise import Stepwise, timed
from ritz_solvers.base.threads import yield_core
from ritz_solvers.errors import MemoryLimitError
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.planner import factoriser
from ritz_solvers.planner.cache.forecast import LuForecast
from ritz_solvers.planner.cache.matrix import MatrixCache, SetUp
from ritz_solvers.planner.cache.plans import Choice
from ritz_solvers.planner.cache.slots import preconditioner_slot
from ritz_solvers.planner.model import costs
from ritz_solvers.preconditioners import (
    LU,
    NONE,
    PRECONDITIONERS,
    CompleteLu,
    Preconditioner,
    SetupError,
    SetUpRequest,
    set_up,
)

T = TypeVar("T")


class Interrupted(Exception):
    """A set-up has been ended by the request's `Cancellation`."""


class PreconditionerBuilder:
    """Gets one request its preconditioners. Those of A^H are the adjoints of A's."""

    def __init__(
        self,
        A: Operator,
        cache: MatrixCache,
        cancellation: Cancellation,
        progress: ProgressReporter | None = None,
    ) -> None:
        self._cache, self._cancellation = cache, cancellation
        self._progress = progress or ProgressReporter()
        self.A, self.owner = cache.original(A)
        self.choices: list[Choice] = []
        """The costs of what it has built."""

    def obtain(
        self, name: str, *, exact: bool = True, keep: bool = True, resumable: bool = False
    ) -> Preconditioner | None:
        """The kept preconditioner, or a new one. None for "none".

        `exact=False` lets `lu` and Schwarz use single precision, and Schwarz the real form. Without
        `keep`, a new one is a candidate for the caller to `keep` or forget. If `resumable` work is
        interrupted, the next builder goes on with it.
        """
        if name == NONE:
            return None

        def build() -> Preconditioner:
            work = self.owner.paused.pop(name, None) or self._set_up(name, exact)
            pause = partial(self.owner.paused.update, {name: work}) if resumable else None
            return self._finish(name, work, keep, pause)

        return self._once(name, build, replacing=None)

    def stronger(self, M: Preconditioner | None) -> Preconditioner | None:
        """Replace a factorisation that fails: by double precision, and then by LU with matching."""
        if not (isinstance(M, CompleteLu) and (M.factors.single or M.factors.on_diagonal)):
            return None

        def build() -> Preconditioner:
            A, symmetric = self._matrix, M.factors.single
            work = factoriser.factorised(
                A, self.owner, exact=True, renewal=True, symmetric=symmetric
            )
            return self._finish(LU, work, True, None)

        return self._once(LU, build, replacing=M)

    def improved(self, name: str, M: Preconditioner) -> Preconditioner:
        """A candidate to replace a preconditioner that can learn."""
        return self._finish(name, _from_factory(self.A, self.owner, name, False, M), False, None)

    def keep(self, name: str, M: Preconditioner) -> None:
        """Keep a candidate that `obtain` has given."""
        if not self._cache.kept_preconditioner(name):
            self.owner.keep_preconditioner(name, M if self.owner is self._cache else M.adjoint)

    def forecast(self) -> LuForecast | None:
        """What `lu` would cost, or None if the matrix has no factorisation."""
        try:
            A = self._matrix
            if not self.owner.forecast:
                preprocessed = self.run(
                    factoriser.preprocess(A, self.owner), "analysing the pattern"
                )
                self.owner.forecast = factoriser.forecast(A, preprocessed, self.owner.room)
        except (SetupError, MemoryLimitError):
            return None
        return self.owner.forecast

    def sharpen_forecast(self) -> None:
        """Finish the analysis, if only that can tell whether `lu` fits in memory."""
        if self.forecast():
            with suppress(SetupError, MemoryLimitError):
                work = factoriser.analyse_if_close(self._matrix, self.owner)
                self.run(work, "analysing the pattern")

    def run(self, work: Stepwise[T], activity: str, pause: Callable[[], object] | None = None) -> T:
        """Run a set-up. Between its steps, report progress, yield the core, or stop."""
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

    @property
    def _matrix(self) -> CsrOperator:
        return PRECONDITIONERS[LU].as_csr(self.A)

    def _once(
        self, name: str, build: Callable[[], Preconditioner], replacing: Preconditioner | None
    ) -> Preconditioner | None:
        """Build under the lock, or take what another thread or server has built meanwhile."""
        while (kept := self._cache.kept_preconditioner(name)) in (replacing, None):
            with self.owner.build_lock(preconditioner_slot(name)) as mine:
                if mine and self._cache.kept_preconditioner(name) in (replacing, None):
                    return build()
            if not mine:
                self._wait(name)
        return kept

    def _finish(
        self, name: str, work: SetUp, keep: bool, pause: Callable[[], object] | None
    ) -> Preconditioner:
        M, choices = self.run(work, "factorising" if name == LU else f"setting up {name}", pause)
        self.choices += choices
        if keep:
            self.owner.keep_preconditioner(name, M)
        return M if self.owner is self._cache else M.adjoint

    def _set_up(self, name: str, exact: bool) -> SetUp:
        if name == LU:
            return factoriser.factorised(self._matrix, self.owner, exact=exact)
        return _from_factory(self.A, self.owner, name, exact)

    def _wait(self, name: str) -> None:
        if not self._cancellation.idle:
            self.owner.stop_idle_tuning()
        self.owner.wait_for_lock(preconditioner_slot(name))
        self._report()
        if self._cancellation.reason():
            raise Interrupted

    def _report(self) -> None:
        if self._progress.due and self.owner.activity:
            self._progress.send(0, 1.0, self.owner.activity)


def _from_factory(
    A: Operator, cache: MatrixCache, name: str, exact: bool, weaker: Preconditioner | None = None
) -> SetUp:
    factory, seconds = factory_for(A, name), []
    assert factory

    def claimed(nbytes: int, name: str, work: Stepwise[T]) -> Stepwise[T]:
        result, stage = yield from cache.claimed(nbytes, name, timed(work))
        seconds.append(stage)
        return result

    def related() -> Preconditioner | None:
        relative = cache.relative(preconditioner_slot(name), guess=True)
        return relative.kept_preconditioner(name) if relative else None

    request = SetUpRequest(
        room=cache.room,
        claimed=claimed,
        related=related,
        eigenvectors=cache.right_subspace(NONE),
        exact=exact,
    )
    if weaker:
        M = yield from factory.improved(A, weaker, cache.right_subspace(name), request)
    else:
        M = yield from set_up(factory, A.system.A, request)
    predicted = costs.set_up_seconds(A, name)
    return M, [Choice(name=name, predicted_seconds=predicted, measured_seconds=sum(seconds))]
