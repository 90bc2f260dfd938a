"""The shifted matrices A - sigma I as systems of their own, each with its preconditioner."""

import weakref
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.operators.wilson import WilsonOperator
from ritz_solvers.planner.cache.dependent import DependentCache
from ritz_solvers.planner.cache.matrix import MatrixCache

# A larger shift of a Dirac operator would more than double kappa, and so is no physical mass.
_LARGEST_MASS_SHIFT = 0.5


class ShiftedSystem(NamedTuple):
    """The operator `factor` (A - sigma I), and the work that is kept for it."""

    A: Operator
    factor: float
    cache: MatrixCache

    @property
    def nbytes(self) -> int:
        A = self.A
        unshared = A.stencil.site_bytes if isinstance(A, WilsonOperator) else A.nbytes
        return self.cache.nbytes + unshared


def can_separate(A: Operator, shifts: tuple[complex, ...]) -> bool:
    """Whether each shifted matrix can be formed. For a Dirac operator, that is another mass."""
    if isinstance(A, WilsonOperator) and not A.vectors.is_spread:
        return all(not shift.imag and shift.real < _LARGEST_MASS_SHIFT for shift in shifts)
    return isinstance(A, CsrOperator)


class ShiftedSystems:
    """What is kept for the latest set of shifts that `auto` has had. It is in memory only."""

    def __init__(self, A: Operator, owner: MatrixCache, shifts: frozenset[complex]) -> None:
        self._A, self.shifts = A, shifts
        self.owner: MatrixCache = weakref.proxy(owner)  # a cycle would delay an eviction
        self.systems: dict[complex, ShiftedSystem] = {}
        self.are_separate = False
        """Whether each shift is solved on its own, as that is faster than one Krylov space."""
        self.seconds_together = 0.0
        """The predicted time of all the solves in one Krylov space so far."""
        self.costs_apart: tuple[float, float] | None = None
        """The predicted seconds to set all shifts up, and for one column, once they are known."""

    @classmethod
    def of(cls, A: Operator, cache: MatrixCache, shifts: tuple[complex, ...]) -> "ShiftedSystems":
        """The cache's systems for these shifts. They replace any for others."""
        with cache.lock:
            if not (isinstance(kept := cache.shifted, cls) and kept.shifts.issuperset(shifts)):
                kept = cache.shifted = cls(A, cache, frozenset(shifts))
        return kept

    @property
    def nbytes(self) -> int:
        return sum(system.nbytes for system in self.systems.values())

    def system(self, shift: complex) -> ShiftedSystem:
        """The system for one shift, which is formed on first use."""
        if not (found := self.systems.get(shift)):
            found = ShiftedSystem(*_shifted(self._A, shift), _ShiftCache(self))
            with self.owner.lock:
                found = self.systems.get(shift, found)
                self.systems = self.systems | {shift: found}
        return found


def _shifted(A: Operator, shift: complex) -> tuple[Operator, float]:
    if isinstance(A, WilsonOperator):
        return A.with_kappa_times(factor := 1 / (1 - shift.real)), factor
    assert isinstance(A, CsrOperator)
    diagonal = sp.diags_array(np.full(A.n, shift if shift.imag else shift.real))
    shifted = CsrOperator.from_matrix(A.to_scipy() - diagonal)
    if A.near_null is not None:  # a shift changes no eigenvector
        shifted.with_hints(A.near_null.astype(shifted.dtype, copy=False), None)
    return shifted, 1.0


def are_separate(cache: MatrixCache) -> bool:
    """Whether a matrix's latest shifts are each solved on their own."""
    return isinstance(cache.shifted, ShiftedSystems) and cache.shifted.are_separate


class _ShiftCache(DependentCache):
    """One shift's cache. Its memory comes from the matrix's, and the other shifts are related."""

    def __init__(self, family: ShiftedSystems) -> None:
        super().__init__(family.owner)
        self._family = weakref.proxy(family)

    def relative(self, what: str, *, guess: bool) -> MatrixCache | None:
        caches = (system.cache for system in self._family.systems.values())
        return next((cache for cache in caches if cache is not self and cache.has(what)), None)
