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
from ritz_solvers.spaces import Eigenspace, PastSolutions, SpaceKey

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
        self._budget = budget
        self._lock = threading.RLock()
        self._builders: dict[str, threading.Lock] = {}

    @property
    def nbytes(self) -> int:
        kept = [*self.spaces.values(), *self.preconditioners.values(), self.past]
        return sum(thing.nbytes for thing in kept)  # type: ignore[attr-defined]

    @property
    def room(self) -> int:
        """The bytes that more work on this matrix may take."""
        return max(self._budget - self.nbytes, 0)

    def making_room(self, nbytes: int) -> AbstractContextManager[object]:
        """For a block that takes so much of `room`. The cache evicts other matrices for it."""
        return nullcontext()

    def right_space(self, preconditioner: str) -> Eigenspace | None:
        return self.spaces.get(SpaceKey(preconditioner, "right"))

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
        with self._lock:
            old, self.spaces = self.spaces.get(key), self.spaces | {key: space}
            self._changed(str(key))
            for asked, found in self.findings.items():
                tuned_for = SpaceKey(found.recipe.preconditioner, "right")
                if key == tuned_for and old and space.k < old.k - 2:
                    self.note(asked, found.after_losing_its_space())

    def keep_preconditioner(self, name: str, M: Preconditioner) -> None:
        with self._lock:
            self.preconditioners = self.preconditioners | {name: M}
            self._changed(f"preconditioner-{name}")

    def note(self, asked: str, found: Findings) -> None:
        with self._lock:
            self.findings = self.findings | {asked: found}
            self._changed(f"plan-{asked}")

    def stop_idle_tuning(self) -> bool:
        """Make way for tuning that someone is waiting for. Says whether there was any to stop."""
        if (tuning := self.tuning) and tuning[1].idle:
            tuning[1].cancelled = True
            return True
        return False

    def remember(self, x: Array, Ax: Array) -> None:
        with self._lock:
            self.past = self.past.with_newest(x, Ax)
            self._changed("solutions")

    @contextmanager
    def turn_to_build(self, what: str) -> Iterator[bool]:
        """Whether the caller is the one to build something, for the length of the block."""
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
        with self._lock:
            return self._builders.setdefault(what, threading.Lock())

    def _changed(self, what: str) -> None:
        """Called, with the lock held, with the name of what has changed."""
