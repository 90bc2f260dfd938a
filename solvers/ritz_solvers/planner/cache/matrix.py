"""The work that is kept for one matrix, in this process."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import NamedTuple, TypeAlias, TypeVar

from ritz_solvers.adaptive.cycle import TwoLevelCycle
from ritz_solvers.base.arrays import Array
from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.base.threads import core_released
from ritz_solvers.deflation.solutions import PastSolutions
from ritz_solvers.deflation.subspace import Eigenspace, ShiftNotes, SubspaceKey
from ritz_solvers.direct import Analysis
from ritz_solvers.errors import MemoryLimitError
from ritz_solvers.krylov.config import SolverConfig, subspace_name
from ritz_solvers.operators import Operator
from ritz_solvers.operators.vectors import VectorOps
from ritz_solvers.planner.cache.forecast import LuForecast, Preprocessed
from ritz_solvers.planner.cache.interim import InterimWork
from ritz_solvers.planner.cache.plans import Choice, Demand, MatrixPlan
from ritz_solvers.planner.cache.slots import ANALYSIS, SOLUTIONS, plan_slot, preconditioner_slot
from ritz_solvers.preconditioners import Preconditioner

T = TypeVar("T")

POLL_SECONDS = 0.05

SetUp: TypeAlias = Stepwise[tuple[Preconditioner, list[Choice]]]
"""The work of setting a preconditioner up, which also says what that has cost."""


class RunningStep(NamedTuple):
    """A tuning step that is running now, in words, and the means to stop it."""

    description: str
    cancellation: Cancellation


class MatrixCache:
    """A matrix's subspaces, preconditioners, plans and past solutions, for any number of threads.

    The cache's `Entry` is the subclass that also stores them, and shares them among servers. The
    dictionaries are replaced whole, so they are safe to read without the lock.
    """

    def __init__(self, budget: int = sys.maxsize) -> None:
        self.subspaces: dict[SubspaceKey, Eigenspace] = {}
        self.preconditioners: dict[str, Preconditioner] = {}
        self.plans: dict[str, MatrixPlan] = {}
        """The plans, by the value of the option `preconditioner`, which is mostly "auto"."""
        self.past = PastSolutions()
        self.running_step: RunningStep | None = None
        self.activity = ""
        """What is being set up now, and how far that has got."""
        self.paused: dict[str, SetUp] = {}
        """Unfinished set-ups by preconditioner, for the next holder of the lock to resume."""
        self.analysis: Analysis | None = None
        self.preprocessed: Preprocessed | None = None
        self.forecast: LuForecast | None = None
        self.demand = Demand()
        self.interim = InterimWork()
        self.adjoint: MatrixCache | None = None
        """What is kept for solves with A^H, once there have been any."""
        self.shift_notes: ShiftNotes | None = None
        self.shifted: object = None
        """The `ShiftedSystems`, once `auto` has had shifts."""
        self._requested: set[str] = set()  # the preconditioners that named methods have used
        self._related: MatrixCache | None = None
        self._budget = budget
        self.lock = threading.RLock()
        self._locks: dict[str, threading.Lock] = {}

    @property
    def nbytes(self) -> int:
        kept = [self.adjoint, self.shift_notes, self.shifted, self.analysis, self.preprocessed]
        others = sum(getattr(thing, "nbytes", 0) for thing in kept)
        return self.solving_nbytes + self.interim.nbytes + others

    @property
    def solving_nbytes(self) -> int:
        """The bytes of the subspaces, preconditioners and past solutions."""
        subspaces = sum(subspace.nbytes for subspace in self.subspaces.values())
        return subspaces + sum(M.nbytes for M in self.preconditioners.values()) + self.past.nbytes

    @property
    def room(self) -> int:
        """The bytes of the memory budget that more work on this matrix may take."""
        return max(self._budget - self.nbytes, 0)

    def reserving(self, nbytes: int) -> AbstractContextManager[object]:
        """Reserve so much of `room` for a block. The server evicts other matrices for it."""
        return nullcontext()

    def is_free(self, nbytes: int) -> bool:
        """Whether so much of `room` can be had now, with no wait for work on other matrices."""
        return nbytes <= self.room

    def claimed(self, nbytes: int, name: str, work: Stepwise[T]) -> Stepwise[T]:
        """Run a set-up once its memory has been granted, or refuse it if that can never be."""
        if nbytes > (room := self.room):
            raise MemoryLimitError.for_set_up(name, nbytes, room)
        with self._claiming(nbytes) as is_granted:
            while not is_granted():
                with core_released():
                    threading.Event().wait(POLL_SECONDS)
                yield 0.0
            return (yield from work)

    def _claiming(self, nbytes: int) -> AbstractContextManager[Callable[[], bool]]:
        return nullcontext(lambda: True)

    def current_activity(self) -> str:
        """What is being set up or tried now, in words."""
        return self.activity or (step.description if (step := self.running_step) else "")

    def abandon_set_ups(self) -> None:
        """Close the paused set-ups, which frees their memory."""
        for name in list(self.paused):
            if work := self.paused.pop(name, None):
                work.close()

    def original(self, A: Operator) -> "tuple[Operator, MatrixCache]":
        """The matrix and the cache that preconditioners are built for: A's, not its adjoint's."""
        return A, self

    def has(self, what: str) -> bool:
        """Whether a subspace, a plan, a preconditioner or the analysis of this name is here."""
        if what == ANALYSIS:
            return self.analysis is not None
        slots = [*map(plan_slot, self.plans), *map(preconditioner_slot, self.preconditioners)]
        return what in (*map(str, self.subspaces), *slots)

    def inherit_from(self, other: "MatrixCache") -> None:
        """Name a related matrix. Only what this one can start from is held on to."""
        self._related = MatrixCache()
        self._related.subspaces, self._related.plans = other.subspaces, other.plans
        self._related.analysis = other.analysis
        self._related.preconditioners = {
            name: M for name, M in other.preconditioners.items() if isinstance(M, TwoLevelCycle)
        }

    def relative(self, what: str, *, guess: bool) -> "MatrixCache | None":
        """A related matrix's cache, if it `has` something. A `guess` is one that no user named."""
        return self._related if self._related and self._related.has(what) else None

    def subspace(self, key: SubspaceKey) -> Eigenspace | None:
        return self.subspaces.get(key)

    def right_subspace(self, name: str) -> Eigenspace | None:
        return self.subspace(SubspaceKey(name, "right"))

    def subspace_for(self, config: SolverConfig) -> Eigenspace | None:
        """The subspace that a configuration deflates with, if any."""
        return self.right_subspace(config.subspace_name) if config.deflates else None

    def kept_preconditioner(self, name: str) -> Preconditioner | None:
        return self.preconditioners.get(name)

    def keep_subspace(self, key: SubspaceKey, subspace: Eigenspace) -> None:
        """Store a subspace. If it is much smaller than the last, tuning may grow it again."""
        with self.lock:
            old, self.subspaces = self.subspaces.get(key), self.subspaces | {key: subspace}
            self._changed(str(key))
            for asked, plan in self.plans.items():
                tuned_for = SubspaceKey(plan.config.subspace_name, "right")
                if key == tuned_for and old and subspace.k < old.k - 2:
                    self.set_plan(asked, plan.after_subspace_shrank())

    def keep_preconditioner(self, name: str, M: Preconditioner) -> None:
        with self.lock:
            if name in self.preconditioners:
                self._drop_subspaces(name)
            self.preconditioners = self.preconditioners | {name: M}
            self._changed(preconditioner_slot(name))

    def drop_preconditioner(self, name: str) -> None:
        """Free a preconditioner and its subspaces, unless a plan or a named method uses it."""
        with self.lock:
            plans = [
                *self.plans.values(),
                *(self.adjoint.plans.values() if self.adjoint else ()),
            ]
            used = any(plan.config.preconditioner == name for plan in plans)
            if name in self.preconditioners and not (used or name in self._requested):
                self._drop_subspaces(name)
                self.preconditioners = {n: M for n, M in self.preconditioners.items() if n != name}
                self._dropped(preconditioner_slot(name))

    def mark_requested(self, name: str) -> None:
        """Note that a user has named this preconditioner, so that `auto` no longer frees it."""
        with self.lock:
            self._requested.add(name)
            for asked, plan in self.plans.items():
                if plan.owns(name):
                    self.set_plan(asked, replace(plan, owns_preconditioner=False))

    def keep_analysis(self, analysis: Analysis) -> None:
        with self.lock:
            self.analysis = analysis
            self._changed(ANALYSIS)

    def set_plan(self, asked: str, plan: MatrixPlan) -> None:
        """Store a plan. A preconditioner that only the old one has needed is freed."""
        with self.lock:
            old, self.plans = self.plans.get(asked), self.plans | {asked: plan}
            self.interim.factors = None
            self._changed(plan_slot(asked))
            if old and old.owns_preconditioner:
                self.drop_preconditioner(old.config.preconditioner)

    def _drop_subspaces(self, preconditioner: str) -> None:
        names = [subspace_name(preconditioner, equilibrated=each) for each in (False, True)]
        dropped = [key for key in self.subspaces if key.preconditioner in names]
        self.subspaces = {
            key: subspace for key, subspace in self.subspaces.items() if key not in dropped
        }
        for key in dropped:
            self._dropped(str(key))
        if self.adjoint:
            self.adjoint._drop_subspaces(preconditioner)

    def stop_idle_tuning(self) -> bool:
        """Cancel the running step if no user waits for it. Returns whether there was one."""
        if (step := self.running_step) and step.cancellation.idle:
            step.cancellation.cancelled = True
            return True
        return False

    def add_solution(self, x: Array, Ax: Array, vectors: VectorOps) -> None:
        with self.lock:
            self.past = self.past.with_newest(x, Ax, vectors)
            self._changed(SOLUTIONS)

    @contextmanager
    def build_lock(self, what: str) -> Iterator[bool]:
        """Try to take the lock for building something, for a block. Gives whether it was taken."""
        lock = self._lock_for(what)
        mine = lock.acquire(blocking=False)
        try:
            yield mine
        finally:
            if mine:
                lock.release()

    def wait_for_lock(self, what: str) -> None:
        """Wait briefly, without a core, for that lock to be released."""
        lock = self._lock_for(what)
        with core_released():
            if not lock.locked():  # it is another server
                threading.Event().wait(POLL_SECONDS)
            elif lock.acquire(timeout=POLL_SECONDS):
                lock.release()

    def _lock_for(self, what: str) -> "threading.Lock":
        with self.lock:
            return self._locks.setdefault(what, threading.Lock())

    def _changed(self, what: str) -> None:
        """A hook for subclasses, which is called with `lock` held once a slot has changed."""

    def _dropped(self, what: str) -> None:
        """A hook for subclasses, which is called with `lock` held once a slot has been dropped."""
