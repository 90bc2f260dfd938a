"""What each ingredient of a prepared plan gives, and two more peers, for the speed benchmark."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gcrotmk

from benchmarks.common import new_columns, system, timed
from benchmarks.petsc import petsc
from ritz_cache.cache import Cache
from ritz_cache.embedded import embedded_redis
from ritz_cache.names import Key
from ritz_solvers import Solver, preconditioners
from ritz_solvers.arrays import Scratch
from ritz_solvers.control import Control
from ritz_solvers.operators import as_operator
from ritz_solvers.planner.trial import Trial

MOST = 2000


def ingredients(A: Any, store: Path, fingerprint: str) -> dict[str, str]:
    """The plan that a server has prepared, and then the same with one thing taken away."""
    with embedded_redis() as url, closing(Cache(store, url, budget=1 << 40)) as cache:
        entry, solver = cache.open(Key("default", fingerprint)), Solver(A)
    memory, recipe = solver._memory, entry.findings["auto"].recipe
    memory.spaces, memory.preconditioners = entry.spaces, entry.preconditioners
    M, space = (
        memory.preconditioners.get(recipe.preconditioner),
        memory.right_space(recipe.preconditioner),
    )
    whole = Trial(solver._A, M, space, recipe, Control())
    solver.solve(new_columns(A, 1), method="gmres-dr", max_matvecs=MOST)
    lacking = {
        "without deflation": replace(whole, space=None),
        "without the preconditioner (k = 20)": replace(whole, M=None, space=solver.space),
        "without batching": replace(whole, recipe=replace(recipe, lanes=1)),
        "without single precision": replace(whole, recipe=replace(recipe, single=False)),
    }
    products = whole.matvecs(MOST)
    cells = {}
    for label, trial in lacking.items():
        count = trial.matvecs(MOST)
        ours, theirs = whole.seconds_a_product(), trial.seconds_a_product()
        ratio = theirs * (count or MOST) / (ours * products)
        cells[label] = f"{'' if count else 'over '}{ratio:.1f}x as long"
    options = {
        "method": "block-gmres-proj",
        "preconditioner": recipe.preconditioner,
        "block_size": 4,
    }
    solver.solve(new_columns(A, 1), **options)
    seconds = timed(solver.solve, new_columns(A, 4), **options)[0] / 4
    return cells | {"`block-gmres-proj`, p = 4, same space, s": f"{seconds:.3g}"}


def peers(name: str) -> dict[str, str]:
    A = system(name)
    M, scratch = preconditioners.set_up("ilu0", as_operator(A)), Scratch()

    def ilu(x: np.ndarray) -> np.ndarray:
        out = np.empty((len(x), 1), A.dtype)
        M.apply(x.reshape(-1, 1).astype(A.dtype), out, scratch)
        return out[:, 0]

    CU, inverse = [], LinearOperator(A.shape, ilu, dtype=A.dtype)
    for b in new_columns(A, 2).T:
        seconds, (_, failed) = timed(gcrotmk, A, b, rtol=1e-8, M=inverse, CU=CU, maxiter=100)
    cells = {
        "SciPy `gcrotmk` with ILU(0) and a kept `CU`, s": f"{'over ' * bool(failed)}{seconds:.3g}"
    }
    mumps = "not run: its fill is too large"
    if name != "wilson":
        with petsc(A) as peer:
            run = [peer(name="preonly+mumps") for _ in range(2)][-1]
        mumps = f"{run['seconds']:.2g} ({run['setup']:.1f} s, {run['peak_mb']} MiB)"
    return cells | {"MUMPS, s (set-up, peak memory)": mumps}
