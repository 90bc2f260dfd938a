"""The two forms of the GMRES cycle, each on the other's kind of problem."""

from statistics import median
from typing import Any

from threadpoolctl import threadpool_limits

from benchmarks.common import system, table, timed
from ritz import gallery
from ritz_solvers import Solver
from ritz_solvers.krylov.config import SolverConfig
from ritz_solvers.planner.cache.plans import MatrixPlan

_ROUNDS, _MATVECS = 7, 100


def microseconds(A: Any, columns: int) -> list[str]:
    """For a matvec of GMRES(20)-Proj(20): column by column, and interleaved in each precision."""
    solver, B = Solver(A), gallery.right_hand_sides(A, columns)
    solver.solve(gallery.right_hand_sides(A, 1, seed=1), method="gmres-dr", max_matvecs=300)

    def each(single: bool = False, **options: Any) -> float:
        config = SolverConfig(preconditioner="none", single=single)
        solver._cache.set_plan("auto", MatrixPlan(config=config, settled=True, matvecs=10**6))
        limits = {"max_matvecs": _MATVECS, "rtol": 1e-30, "related": False}
        seconds, result = timed(solver.solve, B, **limits, **options)
        return 1e6 * seconds / result.matvecs

    rounds = [(each(method="gmres-proj"), each(), each(single=True)) for _ in range(_ROUNDS)]
    return [f"{median(times):.0f}" for times in zip(*rounds, strict=True)]


def main() -> None:
    cases = [("bidiagonal", gallery.bidiagonal(), 1), ("convection", system("convection"), 16)]
    with threadpool_limits(1):
        rows = [[name, columns, *microseconds(A, columns)] for name, A, columns in cases]
    print("\nMicroseconds for each matvec of GMRES-Proj.\n")
    print(table(["system", "columns", "one at a time", "interleaved", "and in single"], rows))
