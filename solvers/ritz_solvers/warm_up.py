"""Gets every kernel compiled, or loaded from disk, before the first real solve."""

import numpy as np

from ritz_solvers.kernels import dense
from ritz_solvers.operators import WilsonOperator, as_operator
from ritz_solvers.solver import Solver


def warm_up() -> None:
    for dtype in (np.float64, np.complex128):
        A = as_operator((np.diag(np.arange(1, 9)) + np.eye(8, k=1)).astype(dtype))
        B = np.eye(2, 8, dtype=dtype) + 1
        Solver(A).solve(B.T, m=4, k=2, related=True)
        Solver(A).solve(B.T, method="bicgstab")
        A.apply(B, np.empty_like(B))
        dense.warm_up(B)
    wilson = WilsonOperator(np.ones((4, 1, 1, 1, 1, 3, 3)), 0.1, np.ones(4))
    wilson.apply(np.ones(12, complex), np.empty(12, complex))
