"""Solves with PETSc on request: a JSON line in, a JSON line out. Run by Debian's Python."""

import json
import os
import resource
import sys
import time
from functools import cache
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import scipy.sparse as sp

A = sp.load_npz(sys.argv[1])
A.sort_indices()
scalar = "complex" if A.dtype.kind == "c" else "real"
(home,) = Path("/usr/lib/petscdir").glob(f"petsc*/*-{scalar}")
os.environ["PETSC_DIR"] = str(home)
sys.path.insert(0, str(home / "lib/python3/dist-packages"))

from petsc4py import PETSc  # noqa: E402

operator = PETSc.Mat().createAIJ(A.shape, csr=(A.indptr, A.indices, A.data))
x, b = operator.createVecs()
rng = np.random.default_rng(0)


@cache
def set_up(name: str, restart: int) -> tuple[Any, float]:
    """`name` is KSP+PC, and preonly+mumps is the direct solver. Also returns the seconds taken."""
    method, preconditioner = name.split("+")
    ksp = PETSc.KSP().create()
    ksp.setOperators(operator)
    ksp.setType(method)
    ksp.setGMRESRestart(restart)
    ksp.getPC().setType("lu" if preconditioner == "mumps" else preconditioner)
    if preconditioner == "mumps":
        ksp.getPC().setFactorSolverType("mumps")
    if method != "preonly":
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    start = time.perf_counter()
    ksp.setUp()
    return ksp, time.perf_counter() - start


def solve(
    name: str,
    restart: int = 30,
    rtol: float = 1e-8,
    iterations: int = 5000,
    give_up: float = np.inf,
) -> Any:
    ksp, setup = set_up(name, restart)
    if give_up < np.inf:  # as many iterations as fit in those seconds
        pace = solve(name, restart, rtol, 30)
        iterations = min(iterations, int(give_up / pace["seconds"] * pace["iterations"]) + 30)
    ksp.setTolerances(rtol=rtol, max_it=iterations)
    rhs = rng.standard_normal(A.shape[0])
    b.array[:] = rhs = rhs + 1j * rng.standard_normal(rhs.size) if scalar == "complex" else rhs
    start = time.perf_counter()
    ksp.solve(b, x)
    seconds = time.perf_counter() - start
    residual = np.linalg.norm(rhs - A @ x.array) / np.linalg.norm(rhs)
    return {
        "solved": bool(residual <= 1.05 * rtol),
        "setup": setup,
        "seconds": seconds,
        "iterations": ksp.getIterationNumber(),
        "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
    }


for line in sys.stdin:
    try:
        reply = solve(**json.loads(line))
    except PETSc.Error:
        reply = {"solved": False}
    print(json.dumps(reply), flush=True)
