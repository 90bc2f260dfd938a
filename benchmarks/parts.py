"""What each ingredient gives, the kernels' use of memory bandwidth, and two more peers."""

import timeit
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gcrotmk
from threadpoolctl import threadpool_limits

from benchmarks.common import new_columns, system, table, timed
from benchmarks.petsc import petsc
from ritz_solvers import Solver, preconditioners
from ritz_solvers.arrays import Scratch, aligned, single_type
from ritz_solvers.control import Control
from ritz_solvers.kernels import lanes
from ritz_solvers.operators import as_operator
from ritz_solvers.planner.trial import Trial

SYSTEMS = ("convection", "helmholtz", "wilson")
MOST = 3000


def main() -> None:
    with threadpool_limits(1), np.errstate(all="ignore"):
        bandwidth()
        found = {name: ingredients(system(name)) | peers(name) for name in SYSTEMS}
    print("\nOne core, with no server. The first row is in seconds a column.\n")
    rows = [[label, *(found[name][label] for name in SYSTEMS)] for label in found[SYSTEMS[0]]]
    print(table(["", *SYSTEMS], rows))


def ingredients(A: Any) -> dict[str, str]:
    """The prepared plan, and then the same with one thing taken away."""
    solver = Solver(A)
    solver.prepare()
    memory, recipe = solver._memory, solver._memory.findings["auto"].recipe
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
    cells = {"the prepared plan": f"{timed(solver.solve, new_columns(A, 16))[0] / 16:.3g}"}
    for label, trial in lacking.items():
        count = trial.matvecs(MOST)
        ours, theirs = np.min([[t.seconds_a_product() for t in (whole, trial)] for _ in "12"], 0)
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
        seconds, (_, failed) = timed(gcrotmk, A, b, rtol=1e-8, M=inverse, CU=CU, maxiter=150)
    cells = {
        "SciPy `gcrotmk` with ILU(0) and a kept `CU`, s": f"{'over ' * bool(failed)}{seconds:.3g}"
    }
    mumps = "not run: its fill is too large"
    if name != "wilson":
        with petsc(A) as peer:
            run = [peer(name="preonly+mumps") for _ in range(2)][-1]
        mumps = f"{run['seconds']:.2g} ({run['setup']:.1f} s, {run['peak_mb']} MiB)"
    return cells | {"MUMPS, s (set-up, peak memory)": mumps}


def bandwidth() -> None:
    """Bytes that a kernel cannot avoid touching, over its time. Above 100%, caches help."""

    def best(action: Any) -> float:
        return min(timeit.repeat(action, number=1, repeat=9))

    big = np.ones(1 << 26)
    peak = big.nbytes / best(lambda: big @ big)

    def shares(A: Any) -> list[str]:
        operator, dtype, scratch = as_operator(A), single_type(A.dtype), Scratch()
        M = preconditioners.set_up("ilu0", operator)
        V = aligned((12, operator.n, 16), dtype)
        V[:] = 1
        x, w, c = V[10], V[11], np.zeros((11, 16))
        matrix = A.nnz * (4 + dtype.itemsize) + 8 * operator.n
        kernels = [
            (matrix + 2 * x.nbytes, lambda: operator.apply_lanes(x, w)),
            (matrix + 4 * x.nbytes, lambda: M.apply(x, w, scratch)),
            (11 * x.nbytes, lambda: lanes.inner_products(V[:10], w)),
            (12 * x.nbytes, lambda: lanes.combine(w, c[0], V[:10], c[1:])),
        ]
        return [f"{nbytes / best(kernel) / peak:.0%}" for nbytes, kernel in kernels]

    print(f"\nShare of the {peak / 1e9:.1f} GB/s that one core reads from memory, with 16 lanes.\n")
    headings = ["system", "sparse product", "ILU(0) solves", "inner products", "vector update"]
    print(table(headings, [[name, *shares(system(name))] for name in SYSTEMS]))
