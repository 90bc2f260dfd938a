"""The time of one GMRES(20) iteration: ours through the service, against PETSc's."""

import warnings
from statistics import median

import ritz
from benchmarks.common import server, system, table, timed
from benchmarks.petsc import petsc
from ritz import gallery

ROUNDS = 21
MATVECS = {"bidiagonal": 2000, "convection": 200, "helmholtz": 100, "wilson": 60}


def main() -> None:
    rows = []
    with server() as client, warnings.catch_warnings():
        warnings.simplefilter("ignore", ritz.ConvergenceWarning)
        for name, count in MATVECS.items():
            A = system(name)
            matrix, ours, theirs = client.matrix(A), [], []
            with petsc(A) as peer:
                for b in gallery.right_hand_sides(A, ROUNDS).T:
                    options = {"method": "gmres", "m": 20, "rtol": 1e-15, "max_matvecs": count}
                    seconds, result = timed(matrix.solve, b, **options)
                    ours.append(seconds / result.matvecs)
                    run = peer(name="gmres+none", restart=20, rtol=1e-15, iterations=count)
                    # PETSc also multiplies once at each restart, and is given credit for that.
                    theirs.append(run["seconds"] / (run["iterations"] * 21 // 20 - 1))
            ratio = median(a / b for a, b in zip(ours, theirs, strict=True))
            times = (f"{median(times) * 1e3:.3g}" for times in (ours, theirs))
            rows.append([name, *times, f"{ratio:.2f}"])
    print(f"\nGMRES(20), ms a matvec, on one core: medians of {ROUNDS} paired rounds.\n")
    print(table(["system", "Ritz", "PETSc", "ratio"], rows))
