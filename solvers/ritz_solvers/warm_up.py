"""Gets every kernel compiled, or loaded from disk, before the first real solve."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from ritz_solvers.control import Control
from ritz_solvers.kernels import dense
from ritz_solvers.operators import WilsonOperator, as_operator
from ritz_solvers.planner.trial import Trial
from ritz_solvers.recipes import Recipe
from ritz_solvers.solver import Solver


def stages() -> list[Callable[[], None]]:
    """They share few kernels, so separate processes can compile them at the same time."""
    return [partial(_sparse, np.float64), partial(_sparse, np.complex128), _stencil]


def warm_up() -> None:
    for stage in stages():
        stage()


def _sparse(dtype: type) -> None:
    A = as_operator((np.diag(np.arange(1, 13)) + np.eye(12, k=1)).astype(dtype))
    B: np.ndarray = np.eye(2, 12, dtype=dtype) + 1
    solver = Solver(A)
    solver.solve(B[0])
    solver.solve(B[1], method="gmres-dr", m=4, k=2)
    solver.solve(B[1], method="gmres", preconditioner="ilu0")
    solver.solve(B[0] + B[1] ** 2, method="bicgstab")
    for single in (False, True):
        recipe = Recipe(preconditioner="none", single=single, lanes=2)
        trial = Trial(A, None, solver.space, recipe, Control())
        trial.matvecs(50)
        trial.seconds_a_product()
    for vectors in B, B.astype(np.complex64 if B.dtype.kind == "c" else np.float32):
        dense.add_multiple(vectors[0], 1, vectors[1])
        dense.combine(vectors[0], 1, 1, vectors[1], 1, vectors[1])
    A.apply(B, np.empty_like(B))
    dense.warm_up(B)


def _stencil() -> None:
    A = WilsonOperator(np.ones((4, 1, 1, 1, 1, 3, 3)), 0.1, np.ones(4))
    for dtype, width in product((np.complex64, np.complex128), (1, 4)):
        A.apply_lanes(np.ones((12, width), dtype), np.empty((12, width), dtype))
