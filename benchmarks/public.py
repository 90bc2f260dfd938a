"""The public matrices in RITZ_DATA, against the better of PETSc and a kept SciPy `splu`."""

import os
import warnings
from pathlib import Path
from statistics import median

from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import ritz
from benchmarks.common import checked_time, new_columns, server, table, timed
from benchmarks.petsc import fastest_krylov, petsc

# The entries from which `splu` is left out, as it would take minutes.
_TOO_MUCH_FILL = 500_000


def main() -> None:
    paths = sorted(Path(os.environ.get("RITZ_DATA", "/nonexistent")).glob("matrices/*"))
    if not paths:
        print("\nThe public matrices were skipped: RITZ_DATA is not set.")
        return
    with server() as client, threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ritz.ConvergenceWarning)
        rows = [measure(client, path) for path in paths]
    print("\nWarm, 32 columns, ms a column, on one core.\n")
    headings = ["matrix", "first solve, s", "plan", "Ritz", "PETSc", "`splu`", "Ritz / the better"]
    print(table(headings, rows))


def measure(client: ritz.Client, path: Path) -> list[str]:
    A, name = ritz.read_matrix(path), path.name.removesuffix(".mtx.gz")
    matrix = client.matrix(A)
    first, result = timed(matrix.solve, new_columns(A, 1))
    if not result.converged:
        return [name, f"{first:.2g}", f"stagnates at {result.residual:.0e}", "", "", "", ""]
    plan = matrix.prepare().plans[0]
    lu = splu(A.tocsc()) if A.nnz < _TOO_MUCH_FILL else None
    with petsc(A) as peer:
        best = fastest_krylov(peer, iterations=1000)
        rounds = [
            (
                checked_time(matrix, A, 32),
                peer(name=best)["seconds"] if best else float("inf"),
                timed(lu.solve, new_columns(A, 32))[0] / 32 if lu else float("inf"),
            )
            for _ in range(7)
        ]
    ratio = median(ours / min(others) for ours, *others in rounds)
    times = [median(column) * 1e3 for column in zip(*rounds, strict=True)]
    cells = [f"{ms:.3g}" if ms < float("inf") else "none" for ms in times]
    return [name, f"{first:.2g}", plan.preconditioner, *cells, f"{ratio:.2f}"]
