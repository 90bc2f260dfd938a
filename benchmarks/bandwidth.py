"""The share of the memory bandwidth that each batched kernel reaches."""

import timeit
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import SYSTEMS, system, table
from ritz_solvers import preconditioners
from ritz_solvers.base.arrays import Scratch, aligned, single_type
from ritz_solvers.base.stepwise import completed
from ritz_solvers.kernels import lanes
from ritz_solvers.operators import as_operator
from ritz_solvers.preconditioners import PRECONDITIONERS as FACTORIES

_COLUMNS = 16


def main() -> None:
    large = np.ones(1 << 26)
    with threadpool_limits(1):
        peak = large.nbytes / _least_seconds(lambda: large @ large)
    rows = [[name, *(f"{rate / peak:.0%}" for rate in _rates(system(name)))] for name in SYSTEMS]
    print(f"\nShare of the {peak / 1e9:.1f} GB/s that one core reads, with {_COLUMNS} columns.\n")
    headings = ["system", "sparse product", "ILU(0) solves", "inner products", "vector update"]
    print(table(headings, rows))


def _rates(A: Any) -> list[float]:
    """For each kernel, the bytes that it cannot avoid touching, over its time."""
    operator, dtype, scratch = as_operator(A), single_type(A.dtype), Scratch()
    M = completed(preconditioners.set_up(FACTORIES["ilu0"], operator))
    V = aligned((12, operator.n, _COLUMNS), dtype)
    V[:] = 1
    x, w, c = V[10], V[11], np.zeros((11, _COLUMNS))
    matrix = A.nnz * (4 + dtype.itemsize) + 8 * operator.n
    kernels = [
        (matrix + 2 * x.nbytes, lambda: operator.apply_lanes(x, w)),
        (matrix + 4 * x.nbytes, lambda: M.apply(x, w, scratch)),
        (11 * x.nbytes, lambda: lanes.inner_products(V[:10], w)),
        (12 * x.nbytes, lambda: lanes.combine(w, c[0], V[:10], c[1:])),
    ]
    return [nbytes / _least_seconds(kernel) for nbytes, kernel in kernels]


def _least_seconds(action: Callable[[], object]) -> float:
    return min(timeit.repeat(action, number=1, repeat=9))
