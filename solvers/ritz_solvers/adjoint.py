"""Solves with A^H, from what is kept for A."""

import weakref
from contextlib import AbstractContextManager

from ritz_solvers.arrays import Array
from ritz_solvers.memory import Memory
from ritz_solvers.operators import Operator
from ritz_solvers.preconditioners import Preconditioner
from ritz_solvers.spaces import Eigenspace, SpaceKey

ADJOINT_PREFIX = "adjoint-"

_OTHER_SIDE = {"left": "right", "right": "left"}


def oriented(A: Operator, memory: Memory, *, adjoint: bool) -> tuple[Operator, Memory]:
    """The matrix to solve with, and its memory. The first time, this forms the adjoint.

    If S A S = A^H, it stays A: a `Group` then solves A (S x) = S b.
    """
    if adjoint and A.signs is None:
        return A.adjoint(), memory_of_adjoint(A, memory)
    return A, memory


def memory_of_adjoint(A: Operator, memory: Memory) -> Memory:
    with memory.lock:
        memory.adjoint = memory.adjoint or _AdjointMemory(A, memory)
        return memory.adjoint


class _AdjointMemory(Memory):
    """Its right vectors are A's left ones, and its preconditioners the adjoints of A's.

    Its plans are its own. So are its preconditioned spaces: A's left vectors are those of
    M^-H A^H, and a solve needs A^H M^-H. It keeps no past solutions.
    """

    def __init__(self, A: Operator, owner: Memory) -> None:
        super().__init__()
        self._A, self.lock = A, owner.lock
        self._owner: Memory = weakref.proxy(owner)  # a cycle would delay an evicted matrix's end

    @property
    def room(self) -> int:
        return self._owner.room

    def making_room(self, nbytes: int) -> AbstractContextManager[object]:
        return self._owner.making_room(nbytes)

    def doing(self) -> str:
        return self._owner.activity or super().doing()

    def is_free(self, nbytes: int) -> bool:
        return self._owner.is_free(nbytes)

    def space(self, key: SpaceKey) -> Eigenspace | None:
        return self._owner.space(owners) if (owners := _of_owner(key)) else super().space(key)

    def keep(self, key: SpaceKey, space: Eigenspace) -> None:
        if owners := _of_owner(key):
            self._owner.keep(owners, space)
        else:
            super().keep(key, space)

    def kept_preconditioner(self, name: str) -> Preconditioner | None:
        M = self._owner.kept_preconditioner(name)
        return super().kept_preconditioner(name) or (M.adjoint if M else None)

    def original(self, A: Operator) -> tuple[Operator, Memory]:
        return self._A, self._owner

    def drop_preconditioner(self, name: str) -> None:
        self._owner.drop_preconditioner(name)

    def relative(self, what: str, *, guess: bool) -> Memory | None:
        """A's plan says which preconditioner to try first."""
        return self._owner if what.startswith("plan-") else None

    def remember(self, x: Array, Ax: Array) -> None:
        pass

    def turn_to_build(self, what: str) -> AbstractContextManager[bool]:
        return self._owner.turn_to_build(ADJOINT_PREFIX + what)

    def wait_for_builder(self, what: str) -> None:
        self._owner.wait_for_builder(ADJOINT_PREFIX + what)

    def _changed(self, what: str) -> None:
        self._owner._changed(ADJOINT_PREFIX + what)

    def _dropped(self, what: str) -> None:
        self._owner._dropped(ADJOINT_PREFIX + what)


def _of_owner(key: SpaceKey) -> SpaceKey | None:
    shared = key.preconditioner == "none" and key.side in _OTHER_SIDE
    return key._replace(side=_OTHER_SIDE[key.side]) if shared else None
