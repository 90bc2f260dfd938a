"""The cache of a system that is derived from a matrix: its adjoint, or a shift of it."""

from collections.abc import Callable
from contextlib import AbstractContextManager

from ritz_solvers.base.arrays import Array
from ritz_solvers.operators.vectors import VectorOps
from ritz_solvers.planner.cache.matrix import MatrixCache


class DependentCache(MatrixCache):
    """A cache whose memory comes from the budget of the cache that owns it."""

    def __init__(self, owner: MatrixCache) -> None:
        """`owner` must be a weak proxy, as a cycle would delay the end of an evicted matrix."""
        super().__init__()
        self._owner = owner

    @property
    def room(self) -> int:
        return self._owner.room

    def reserving(self, nbytes: int) -> AbstractContextManager[object]:
        return self._owner.reserving(nbytes)

    def is_free(self, nbytes: int) -> bool:
        return self._owner.is_free(nbytes)

    def _claiming(self, nbytes: int) -> AbstractContextManager[Callable[[], bool]]:
        return self._owner._claiming(nbytes)

    def add_solution(self, x: Array, Ax: Array, vectors: VectorOps) -> None:
        """Keep no past solutions. A shift's would take more memory than its preconditioner."""
