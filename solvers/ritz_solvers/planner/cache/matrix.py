"""What a solver remembers of one matrix."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.base.threads import core_released
from ritz_solvers.deflation.subspace import Eigenspace, PastSolutions, ShiftNotes, SubspaceKey
from ritz_solvers.direct import Analysis, Ordering, ScaledMatrix
from ritz_solvers.errors import MemoryLimitError
from ritz_solvers.operators import Operator
from ritz_solvers.planner.cache.plans import Choice, LuForecast, MatrixPlan, subspace_name
from ritz_solvers.preconditioners import Preconditioner

T = TypeVar("T")

POLL_SECONDS = 0.05
ANALYSIS = "analysis"

SetUp: TypeAlias = Stepwise[tuple[Preconditioner, list[Choice]]]
"""The work of setting a preconditioner up, which also says what that has cost."""


@dataclass(frozen=True, eq=False)
class Preprocessed:
    """What is known of a factorisation before it is made."""

    scaled: ScaledMatrix
    layout: Ordering | Analysis
    origin: str = ""
    seconds: float = 0.0

    @property
    def nbytes(self) -> int:
        return self.scaled.nbytes + self.layout.nbytes


@dataclass
class Demand:
    """The columns that this process has solved by a plan, alone or in batches, and their cost."""

    lone: int = 0
    batched: int = 0
    seconds: float = 0.0

    def add(self, lanes: int, seconds: float) -> None:
        """Count a column that was solved with so many lanes at work."""
        self.lone, self.batched = self.lone + (lanes == 1), self.batched + (lanes > 1)
        self.seconds += seconds


class MatrixCache:
    """Kept in this process, for any number of threads. The cache's subclass shares and stores it.

    The dictionaries are replaced whole, so they are safe to read without the lock.
    """

    def __init__(self, budget: int = 4 << 30) -> None:
        self.subspaces: dict[SubspaceKey, Eigenspace] = {}
        self.preconditioners: dict[str, Preconditioner] = {}
        self.plans: dict[str, MatrixPlan] = {}
        """By the preconditioner that was asked for, which is mostly "auto"."""
        self.past = PastSolutions()
        self.tuning: tuple[str, Cancellation] | None = None
        """What is being tried now, and the means to stop it."""
        self.activity = ""
        """What is being set up now, and how far that has got."""
        self.paused: dict[str, SetUp] = {}
        """Set-ups that are under way, by preconditioner, for whoever has the turn to go on with."""
        self.analysis: Analysis | None = None
        self.preprocessed: Preprocessed | None = None
        self.forecast: LuForecast | None = None
        self.demand = Demand()
        self.adjoint: MatrixCache | None = None
        """What is kept for solves with A^H, once there have been any."""
        self.shift_notes: ShiftNotes | None = None
        self._like: MatrixCache | None = None
        self._budget = budget
        self.lock = threading.RLock()
        self._builders: dict[str, threading.Lock] = {}

    @property
    def nbytes(self) -> int:
        kept: list[object] = [*self.subspaces.values(), *self.preconditioners.values(), self.past]
        kept += [self.adjoint, self.shift_notes, self.analysis, self.preprocessed]
        return sum(getattr(thing, "nbytes", 0) for thing in kept)

    @property
    def room(self) -> int:
        """The bytes that more work on this matrix may take."""
        return max(self._budget - self.nbytes, 0)

    def reserving(self, nbytes: int) -> AbstractContextManager[object]:
        """For a block that takes so much of `room`. The cache evicts other matrices for it."""
        return nullcontext()

    def is_free(self, nbytes: int) -> bool:
        """Whether so much of `room` can be had now, with no wait for work on other matrices."""
        return nbytes <= self.room

    def claimed(self, nbytes: int, name: str, work: Stepwise[T]) -> Stepwise[T]:
        """A set-up that first claims its memory, and waits for that."""
        if nbytes > (room := self.room):
            raise MemoryLimitError(
                f"{name} needs {nbytes:,} bytes or more for this matrix, and the memory budget "
                f"leaves {room:,}: raise `cache`, or leave the preconditioner at auto"
            )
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
        return self.activity or (tuning[0] if (tuning := self.tuning) else "")

    def abandon_set_ups(self) -> None:
        """Free what paused work holds."""
        for name in list(self.paused):
            if work := self.paused.pop(name, None):
                work.close()

    def original(self, A: Operator) -> "tuple[Operator, MatrixCache]":
        """The matrix and the memory that preconditioners are built for."""
        return A, self

    def has(self, what: str) -> bool:
        """Whether a subspace, a plan or the analysis of this name is here."""
        plans = (f"plan-{asked}" for asked in self.plans)
        return what in (*map(str, self.subspaces), *plans, *[ANALYSIS] * bool(self.analysis))

    def inherit_from(self, other: "MatrixCache") -> None:
        """Only its subspaces, plans and analysis are held, or a long series would stay in memory."""
        self._like = MatrixCache()
        self._like.subspaces, self._like.plans = other.subspaces, other.plans
        self._like.analysis = other.analysis

    def relative(self, what: str, *, guess: bool) -> "MatrixCache | None":
        """That of a similar matrix, if it `has` something. A `guess` is one that no user named."""
        return self._like if self._like and self._like.has(what) else None

    def subspace(self, key: SubspaceKey) -> Eigenspace | None:
        return self.subspaces.get(key)

    def right_subspace(self, preconditioner: str) -> Eigenspace | None:
        return self.subspace(SubspaceKey(preconditioner, "right"))

    def kept_preconditioner(self, name: str) -> Preconditioner | None:
        return self.preconditioners.get(name)

    def keep(self, key: SubspaceKey, subspace: Eigenspace) -> None:
        with self.lock:
            old, self.subspaces = self.subspaces.get(key), self.subspaces | {key: subspace}
            self._changed(str(key))
            for asked, found in self.plans.items():
                tuned_for = SubspaceKey(found.config.subspace_name, "right")
                if key == tuned_for and old and subspace.k < old.k - 2:
                    self.note(asked, found.after_subspace_shrank())

    def keep_preconditioner(self, name: str, M: Preconditioner) -> None:
        with self.lock:
            if name in self.preconditioners:
                self._drop_subspaces(name)
            self.preconditioners = self.preconditioners | {name: M}
            self._changed(f"preconditioner-{name}")

    def drop_preconditioner(self, name: str) -> None:
        """Free it with its subspaces, unless a plan uses it."""
        with self.lock:
            plans = [
                *self.plans.values(),
                *(self.adjoint.plans.values() if self.adjoint else ()),
            ]
            used = any(found.config.preconditioner == name for found in plans)
            if name in self.preconditioners and not used:
                self._drop_subspaces(name)
                self.preconditioners = {n: M for n, M in self.preconditioners.items() if n != name}
                self._dropped(f"preconditioner-{name}")

    def mark_requested(self, name: str) -> None:
        """A user has named this preconditioner, so `auto` may no longer free it or its subspaces."""
        with self.lock:
            for asked, found in self.plans.items():
                if found.owns(name):
                    self.note(asked, replace(found, owns_preconditioner=False))

    def keep_analysis(self, analysis: Analysis) -> None:
        with self.lock:
            self.analysis = analysis
            self._changed(ANALYSIS)

    def note(self, asked: str, found: MatrixPlan) -> None:
        """Take a new plan. A preconditioner that only the old one has needed is freed."""
        with self.lock:
            old, self.plans = self.plans.get(asked), self.plans | {asked: found}
            self._changed(f"plan-{asked}")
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
        """Make way for tuning that someone is waiting for. Says whether there was any to stop."""
        if (tuning := self.tuning) and tuning[1].idle:
            tuning[1].cancelled = True
            return True
        return False

    def remember(self, x: Array, Ax: Array) -> None:
        with self.lock:
            self.past = self.past.with_newest(x, Ax)
            self._changed("solutions")

    def build_lock(self, what: str) -> AbstractContextManager[bool]:
        """Whether the caller is the one to build something, for the length of the block."""
        return self._build_lock(what)

    @contextmanager
    def _build_lock(self, what: str) -> Iterator[bool]:
        builder = self._builder(what)
        mine = builder.acquire(blocking=False)
        try:
            yield mine
        finally:
            if mine:
                builder.release()

    def wait_for_lock(self, what: str) -> None:
        """Pause briefly without a core, or until a builder in this process is done."""
        builder = self._builder(what)
        with core_released():
            if not builder.locked():  # it is another server
                threading.Event().wait(POLL_SECONDS)
            elif builder.acquire(timeout=POLL_SECONDS):
                builder.release()

    def _builder(self, what: str) -> "threading.Lock":
        with self.lock:
            return self._builders.setdefault(what, threading.Lock())

    def _changed(self, what: str) -> None:
        """Called, with the lock held, with the name of what has changed."""

    def _dropped(self, what: str) -> None:
        """Likewise, with the name of what is no longer kept."""
