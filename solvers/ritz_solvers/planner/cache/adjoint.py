"""Solves with A^H, from what is kept for A."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager

from ritz_solvers.deflation.subspace import Eigenspace, SubspaceKey
from ritz_solvers.operators import Operator
from ritz_solvers.planner.cache.dependent import DependentCache
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.cache.slots import ADJOINT_PREFIX, PLAN_PREFIX
from ritz_solvers.preconditioners import NONE, Preconditioner

_OTHER_SIDE = {"left": "right", "right": "left"}


def oriented(A: Operator, cache: MatrixCache, *, adjoint: bool) -> tuple[Operator, MatrixCache]:
    """The matrix to solve with, and its cache. The first call for the adjoint forms that.

    If S A S = A^H, the matrix stays A: a `SolveTask` then solves A (S x) = S b.
    """
    if adjoint and A.signs is None:
        return A.adjoint(), adjoint_cache(A, cache)
    return A, cache


def adjoint_cache(A: Operator, cache: MatrixCache) -> MatrixCache:
    """The cache for solves with A^H, which is made on first use."""
    with cache.lock:
        cache.adjoint = cache.adjoint or _AdjointCache(A, cache)
        return cache.adjoint


class _AdjointCache(DependentCache):
    """A view of A's cache: its right vectors are A's left ones, and its M the adjoints of A's.

    Its plans are its own. So are its preconditioned subspaces: A's left vectors are those of M^-H
    A^H, and a solve needs A^H M^-H. It keeps no past solutions.
    """

    def __init__(self, A: Operator, owner: MatrixCache) -> None:
        super().__init__(weakref.proxy(owner))
        self._A, self.lock = A, owner.lock

    def current_activity(self) -> str:
        return self._owner.activity or super().current_activity()

    def subspace(self, key: SubspaceKey) -> Eigenspace | None:
        if owner_key := _owner_key(key):
            return self._owner.subspace(owner_key)
        return super().subspace(key)

    def keep_subspace(self, key: SubspaceKey, subspace: Eigenspace) -> None:
        if owner_key := _owner_key(key):
            self._owner.keep_subspace(owner_key, subspace)
        else:
            super().keep_subspace(key, subspace)

    def kept_preconditioner(self, name: str) -> Preconditioner | None:
        M = self._owner.kept_preconditioner(name)
        return super().kept_preconditioner(name) or (M.adjoint if M else None)

    def original(self, A: Operator) -> tuple[Operator, MatrixCache]:
        return self._A, self._owner

    def drop_preconditioner(self, name: str) -> None:
        self._owner.drop_preconditioner(name)

    def relative(self, what: str, *, guess: bool) -> MatrixCache | None:
        """A's own cache, for a plan: that says which preconditioner to try first."""
        return self._owner if what.startswith(PLAN_PREFIX) else None

    @contextmanager
    def build_lock(self, what: str) -> Iterator[bool]:
        with self._owner.build_lock(ADJOINT_PREFIX + what) as taken:
            yield taken

    def wait_for_lock(self, what: str) -> None:
        self._owner.wait_for_lock(ADJOINT_PREFIX + what)

    def _changed(self, what: str) -> None:
        self._owner._changed(ADJOINT_PREFIX + what)

    def _dropped(self, what: str) -> None:
        self._owner._dropped(ADJOINT_PREFIX + what)


def _owner_key(key: SubspaceKey) -> SubspaceKey | None:
    """The key of the same subspace in A's cache, or None if it is the adjoint's alone."""
    shared = key.preconditioner == NONE and key.side in _OTHER_SIDE
    return key._replace(side=_OTHER_SIDE[key.side]) if shared else None
