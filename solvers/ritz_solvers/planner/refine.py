"""Improves or enlarges a stored space, with no right-hand side to solve for."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg

from ritz_solvers import methods
from ritz_solvers.arrays import Array, Reals, random_vectors
from ritz_solvers.control import Control, Progress
from ritz_solvers.harmonic import harmonic_ritz_pairs
from ritz_solvers.memory import Memory
from ritz_solvers.operators import Operator
from ritz_solvers.options import RefineOptions
from ritz_solvers.planner.builder import Builder, Interrupted
from ritz_solvers.planner.plan import build_or_wait
from ritz_solvers.preconditioners import preconditioned
from ritz_solvers.spaces import Eigenspace, SpaceKey
from ritz_solvers.steps.truncate import truncated
from ritz_solvers.system import System


def refine(
    A: Operator, memory: Memory, options: RefineOptions, control: Control, progress: Progress
) -> None:
    """Run GMRES-DR until the k smallest pairs have ||A y - theta y|| <= tol |theta|.

    With a sign symmetry the left vectors come from the right ones, so it is those that improve.
    """
    memory.disown(options.preconditioner)
    try:
        with np.errstate(all="ignore"):
            M = Builder(A, memory, control, progress).obtain(options.preconditioner)
    except Interrupted:
        return
    operator = preconditioned(A.form, M).A
    key = SpaceKey(options.preconditioner, options.side if operator.signs is None else "right")
    operator = operator.adjoint() if key.side == "left" else operator

    def build() -> None:
        old = memory.spaces.get(key)
        k, m, kept = options.sizes(old.k if old else 0)
        k = min(k, operator.n)

        def is_accurate(_: Array, errors: Reals) -> bool:
            return len(errors) >= k and errors[:k].max() <= options.tol

        if old and is_accurate(*_errors(old.H)):
            return
        new = continued(operator, old, m, kept, options.max_matvecs, control, progress, is_accurate)
        if new and old and new.k >= min(k, old.k):
            common, bar = min(k, old.k), max(options.tol, _errors(old.H)[1][:k].max())
            new = new if _errors(new.H)[1][:common].max() <= bar else None
        if new and new.k >= min(k, old.k if old else 0):
            memory.keep(key, truncated(new, k))

    build_or_wait(memory, str(key), needed=lambda: not control.interruption(), build=build)


def continued(
    A: Operator,
    old: Eigenspace | None,
    m: int,
    k: int,
    limit: int,
    control: Control,
    progress: Progress,
    good_enough: Callable[[Array, Reals], bool],
) -> Eigenspace | None:
    """GMRES-DR(m, k) from a space, until its values and relative residuals are `good_enough`."""
    b, start = _way_on(A, old, m)
    with np.errstate(all="ignore"):
        system = System.for_space(A, b, 1e-250, limit, control, progress)
        new = methods.gmres_dr(system, m, k, start, lambda H: good_enough(*_errors(H)))
    if new is None:
        return None
    before = old or new
    return replace(new, matvecs=before.matvecs + system.matvecs, pace=before.pace, digits=16)


def _errors(H: Array) -> tuple[Array, Reals]:
    values, _, residuals = harmonic_ritz_pairs(H)
    with np.errstate(all="ignore"):
        errors: Reals = np.nan_to_num(residuals / abs(values), nan=np.inf)
    return values, errors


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
