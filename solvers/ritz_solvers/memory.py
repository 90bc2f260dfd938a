"""What a solver remembers of one matrix."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from ritz_solvers.arrays import Array
from ritz_solvers.control import Control
from ritz_solvers.kernels.cores import core_released
from ritz_solvers.operators import Operator
from ritz_solvers.preconditioners import Preconditioner, set_up
from ritz_solvers.recipes import Findings
from ritz_solvers.spaces import Eigenspace, PastSolutions, ShiftNotes, SpaceKey

POLL_SECONDS = 0.05


class Memory:
    """Kept in this process, for any number of threads. The cache's subclass shares and stores it.

    The dictionaries are replaced whole, so they are safe to read without the lock.
    """

    def __init__(self, budget: int = 4 << 30) -> None:
        self.spaces: dict[SpaceKey, Eigenspace] = {}
        self.preconditioners: dict[str, Preconditioner] = {}
        self.findings: dict[str, Findings] = {}
        """By the preconditioner that was asked for, which is mostly "auto"."""
        self.past = PastSolutions()
        self.tuning: tuple[str, Control] | None = None
        """What is being tried now, and the means to stop it."""
        self.used = 0.0
        """Seconds that columns have spent in lock step."""
        self.adjoint: Memory | None = None
        """What is kept for solves with A^H, once there have been any."""
        self.shift_notes: ShiftNotes | None = None
        self._like: Memory | None = None
        self._budget = budget
        self.lock = threading.RLock()
        self._builders: dict[str, threading.Lock] = {}

    @property
    def nbytes(self) -> int:
        kept: list[object] = [*self.spaces.values(), *self.preconditioners.values(), self.past]
        kept += [self.adjoint, self.shift_notes]
        return sum(getattr(thing, "nbytes", 0) for thing in kept)

    @property
    def room(self) -> int:
        """The bytes that more work on this matrix may take."""
        return max(self._budget - self.nbytes, 0)

    def making_room(self, nbytes: int) -> AbstractContextManager[object]:
        """For a block that takes so much of `room`. The cache evicts other matrices for it."""
        return nullcontext()

    def has(self, what: str) -> bool:
        """Whether a space or a plan of this name is here."""
        return what in (*map(str, self.spaces), *(f"plan-{asked}" for asked in self.findings))

    def inherit_from(self, other: "Memory") -> None:
        """Only its spaces and plans are held, or a long series would all stay in memory."""
        self._like = Memory()
        self._like.spaces, self._like.findings = other.spaces, other.findings

    def relative(self, what: str, *, guess: bool) -> "Memory | None":
        """That of a similar matrix, if it `has` something. A `guess` is one that no user named."""
        return self._like if self._like and self._like.has(what) else None

    def space(self, key: SpaceKey) -> Eigenspace | None:
        return self.spaces.get(key)

    def right_space(self, preconditioner: str) -> Eigenspace | None:
        return self.space(SpaceKey(preconditioner, "right"))

    def kept_preconditioner(self, name: str) -> Preconditioner | None:
        return self.preconditioners.get(name)

    def preconditioner(self, name: str, A: Operator) -> Preconditioner | None:
        """The kept one, set up now if need be. None for "none"."""
        while name != "none" and name not in self.preconditioners:
            with self.turn_to_build(f"preconditioner-{name}") as mine:
                if mine and name not in self.preconditioners:
                    self.keep_preconditioner(name, set_up(name, A))
            if not mine:
                self.wait_for_builder(f"preconditioner-{name}")
        return self.preconditioners.get(name)

    def keep(self, key: SpaceKey, space: Eigenspace) -> None:
        with self.lock:
            old, self.spaces = self.spaces.get(key), self.spaces | {key: space}
            self._changed(str(key))
            for asked, found in self.findings.items():
                tuned_for = SpaceKey(found.recipe.preconditioner, "right")
                if key == tuned_for and old and space.k < old.k - 2:
                    self.note(asked, found.after_losing_its_space())

    def keep_preconditioner(self, name: str, M: Preconditioner) -> None:
        with self.lock:
            self.preconditioners = self.preconditioners | {name: M}
            self._changed(f"preconditioner-{name}")

    def note(self, asked: str, found: Findings) -> None:
        with self.lock:
            self.findings = self.findings | {asked: found}
            self._changed(f"plan-{asked}")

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

    def turn_to_build(self, what: str) -> AbstractContextManager[bool]:
        """Whether the caller is the one to build something, for the length of the block."""
        return self._turn_to_build(what)

    @contextmanager
    def _turn_to_build(self, what: str) -> Iterator[bool]:
        builder = self._builder(what)
        mine = builder.acquire(blocking=False)
        try:
            yield mine
        finally:
            if mine:
                builder.release()

    def wait_for_builder(self, what: str) -> None:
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
