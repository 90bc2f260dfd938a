"""What a method declares about itself, and the parameters that it runs with."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag, auto
from typing import Any

from ritz_solvers.deflation.subspace import Eigenspace


class Trait(Flag):
    """What a method needs, and what it can do. The planner and the tests go by these alone."""

    NONE = 0
    NEEDS_RIGHT_VECTORS = auto()
    """It deflates with a stored subspace. Where there is none, GMRES-DR solves and finds one."""
    NEEDS_LEFT_VECTORS = auto()
    """It needs a subspace of the adjoint too."""
    NEEDS_ADJOINT = auto()
    """It multiplies with A^H."""
    NEEDS_DEFINITE = auto()
    """It needs a Hermitian definite preconditioner, applies that itself, and scales no rows."""
    FINDS_SUBSPACE = auto()
    """It returns a deflation subspace to store. Its m counts those k vectors too."""
    INTERLEAVED = auto()
    """It runs on an `InterleavedBatch`, and so may be part of `auto`'s plan."""
    FLEXIBLE = auto()
    """It allows a preconditioner that varies between steps, as `multiply_flexibly` does."""
    TAKES_SHIFTS = auto()
    """It has a form for shifted systems."""
    INTERNAL = auto()
    """Only `auto` runs it: users cannot name it."""


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """What one run of a method is given: the user's options with defaults, and stored subspaces."""

    m: int
    """The dimension of a cycle's search space."""
    k: int = 0
    """The vectors to keep at a deflated restart."""
    right: Eigenspace | None = None
    left: Eigenspace | None = None
    restart_every: int | None = None
    """The matvecs of a short recurrence between two projections."""
    project_every: int = 1
    project_first: int = 1

    def projects_before(self, cycle: int) -> bool:
        """Whether a projection is due before this cycle, counted from 1."""
        first = self.project_first or self.project_every
        return cycle >= first and (cycle - first) % self.project_every == 0


@dataclass(frozen=True, kw_only=True)
class Method:
    """A method as it is registered in `methods.METHODS`."""

    name: str
    """Its value of the option `method`, and its name in results."""
    run: Callable[[Any, Parameters], Eigenspace | None]
    """Iterates on a batch for as long as its `cycles` go on."""
    work_vectors: Callable[[int, int], int]
    """The vectors that it allocates, from m and the number of columns."""
    vector_passes: Callable[[int], float] = lambda m: m + 6
    """The vectors that it reads or writes for each matvec, from m."""
    traits: Trait = Trait.NONE
    block_size: int = 1
    """By default, the columns that share a Krylov space. It is over 1 for a block method."""
    undeflated: "Method | None" = None
    """What it becomes with no subspace to deflate with."""
    slowest_rate: float = 0.0
    """The matvecs a digit beyond which it is not working as it should, if that is known."""

    def __post_init__(self) -> None:
        if Trait.NEEDS_LEFT_VECTORS in self.traits and Trait.NEEDS_RIGHT_VECTORS not in self.traits:
            raise ValueError(f"{self.name} gets left vectors only together with right ones")

    @property
    def is_block(self) -> bool:
        return self.block_size > 1
