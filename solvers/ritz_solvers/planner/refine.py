"""Improves or enlarges a stored space, with no right-hand side to solve for."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ritz_solvers import methods
from ritz_solvers.arrays import Array, random_vectors
from ritz_solvers.control import Control, Progress
from ritz_solvers.harmonic import harmonic_ritz_pairs
from ritz_solvers.memory import Memory
from ritz_solvers.operators import Operator
from ritz_solvers.options import RefineOptions
from ritz_solvers.planner.plan import build_or_wait
from ritz_solvers.spaces import LEFT, RIGHT, Eigenspace
from ritz_solvers.steps.truncate import truncated
from ritz_solvers.system import System


def refine(
    A: Operator, memory: Memory, options: RefineOptions, control: Control, progress: Progress
) -> None:
    """Run GMRES-DR until the k smallest pairs have ||A y - theta y|| <= tol |theta|.

    With a sign symmetry the left vectors come from the right ones, so it is those that improve.
    """
    key = LEFT if options.side == "left" and A.signs is None else RIGHT
    operator = A.form.A.adjoint() if key == LEFT else A.form.A

    def build() -> None:
        old = memory.spaces.get(key)
        k, m, kept = options.sizes(old.k if old else 0)
        k = min(k, A.form.A.n)
        if old and _error(old.H, k) <= options.tol:
            return
        b, start = _way_on(operator, old, m)
        with np.errstate(all="ignore"):
            system = System.for_space(operator, b, 1e-250, options.max_matvecs, control, progress)
            new = methods.gmres_dr(system, m, kept, start, lambda H: _error(H, k) <= options.tol)
        if new is None:
            return
        new = truncated(new, k)
        if old is None or _error(new.H, min(k, old.k)) <= max(options.tol, _error(old.H, old.k)):
            before = old or new
            memory.keep(
                key,
                replace(new, matvecs=before.matvecs + system.matvecs, pace=before.pace, digits=16),
            )

    build_or_wait(memory, key, needed=lambda: not control.interruption(), build=build)


def _error(H: Array, k: int) -> float:
    """The largest relative residual of the k smallest pairs."""
    if H.shape[1] < k:
        return np.inf
    values, _, residuals = harmonic_ritz_pairs(H)
    return float(np.nan_to_num((residuals / abs(values))[:k], nan=np.inf).max())


def _way_on(A: Operator, old: Eigenspace | None, m: int) -> tuple[Array, Eigenspace | None]:
    """The residual and the space to start from.

    Vectors improve only inside a Krylov space. One with p = 1 is such a space, and its own run
    goes on from the residual that H implies. Any other gives no more than a good first vector.
    """
    b = random_vectors(1, A.n, A.dtype)
    if old is None:
        return b, None
    if len(old.V) == old.k + 1 and old.k < m:
        return scipy.linalg.qr(old.H)[0][:, -1:].T @ old.V, old
    return old.V[: old.k].sum(axis=0) + b / np.linalg.norm(b), None
