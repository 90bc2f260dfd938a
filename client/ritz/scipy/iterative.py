"""What all the iterative functions share: the choice of route, and SciPy's `info`."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from ritz.canonical import is_sparse
from ritz.errors import ConvergenceWarning
from ritz.scipy.arguments import System, norm
from ritz.scipy.calls import Call, Outcome
from ritz.scipy.explicit import solve_explicit
from ritz.scipy.operators import solve_in_process
from ritz_proto.arrays import Array


def solve(system: System, call: Call) -> tuple[Array, int]:
    """Return x and `info`, which is 0 only if the true residual of that x meets the tolerance."""
    try:
        outcome = outcome_of(system, call)
    except RuntimeError as error:
        if isinstance(error.__cause__, StopIteration):  # a callback's, wrapped by a generator
            raise error.__cause__ from None
        raise
    if outcome.converged and outcome.warning:
        warnings.warn(outcome.warning, ConvergenceWarning, stacklevel=3)
    return outcome.x, 0 if outcome.converged else max(outcome.iterations, 1)


def outcome_of(system: System, call: Call) -> Outcome:
    """Solve, and return an x of SciPy's type."""
    if not _is_finite(system):
        return Outcome(np.full(len(system.b), np.nan, system.dtype), False, 1)
    if system.b_norm == 0 or (system.x0 is None and system.b_norm <= system.target):
        return Outcome(np.zeros(len(system.b), system.dtype), True, 0)
    if (callback := call.on_iterate) and system.dtype != system.b.dtype:
        call = replace(call, on_iterate=lambda x: callback(x.astype(system.dtype)))
    is_plain = system.is_explicit and system.M is None
    outcome = (solve_explicit if is_plain else solve_in_process)(system, call)
    if outcome.x.dtype != system.dtype:
        x = outcome.x.astype(system.dtype)
        r = system.b - aslinearoperator(system.A).matvec(x.astype(system.b.dtype))
        outcome = outcome._replace(x=x, converged=outcome.converged and norm(r) <= system.target)
    if outcome.converged:
        return outcome
    return outcome._replace(iterations=system.maxiter or outcome.iterations)


def _is_finite(system: System) -> bool:
    entries = system.A.data if is_sparse(system.A) else system.A if system.is_explicit else None
    return all(np.isfinite(v).all() for v in (system.b, system.x0, entries) if v is not None)
