"""Time PETSc with hypre: `python3 -m benchmarks.applications.hypre_worker STEM SECONDS`.

Run by Debian's Python, for real matrices. BoomerAMG has its manual's settings for 3-D, and the
fastest of CG, BiCGStab and GMRES counts. A solve that would take over SECONDS is given up.
"""

from __future__ import annotations

import math
import os
import sys
import time
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np

from . import catalogue
from .catalogue import RTOL, SOURCES, memory, report, timed

_BOOMERAMG = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "strong_threshold": 0.5,
    "agg_nl": 1,
}
_SAMPLES, _SAMPLING_SECONDS = 4, 4.0


def load_petsc() -> Any:
    """Import Debian's petsc4py for real numbers."""
    for home in Path("/usr/lib/petscdir").glob("petsc*/*-real"):
        os.environ["PETSC_DIR"] = str(home)
        sys.path.insert(0, str(home / "lib/python3/dist-packages"))
        from petsc4py import PETSc

        return PETSc
    sys.exit("PETSc is missing: apt-get install python3-petsc4py-real python3-scipy")


class Multigrid:
    """One BoomerAMG hierarchy, shared by the Krylov methods that are tried."""

    def __init__(self, petsc: Any, matrix: Any) -> None:
        self._petsc, self._matrix = petsc, matrix
        csr = matrix.indptr.astype("i4"), matrix.indices.astype("i4"), matrix.data
        operator = petsc.Mat().createAIJ(matrix.shape, csr=csr)
        self._x, self._b = operator.createVecs()
        for option, value in _BOOMERAMG.items():
            petsc.Options()[f"pc_hypre_boomeramg_{option}"] = value
        self._pc = petsc.PC().create()
        self._pc.setOperators(operator)
        self._pc.setType("hypre")
        self._pc.setFromOptions()
        self.setup_seconds = timed(self._pc.setUp)[0]

    def solve(self, method: str, b: np.ndarray, limit: float) -> float:
        """Return the seconds of a solve, or infinity if it fails or will not end within `limit`."""
        ksp, reasons = self._petsc.KSP().create(), self._petsc.KSP.ConvergedReason
        ksp.setPC(self._pc)
        ksp.setType(method)
        ksp.setNormType(self._petsc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(rtol=RTOL, max_it=5000)
        self._b.array[:], norm = b.ravel(), np.linalg.norm(b)

        def test(_ksp: Any, _iteration: int, residual: float) -> int:
            if residual <= RTOL * norm:
                return reasons.CONVERGED_RTOL
            spent = (time.perf_counter() - start) / limit
            gained = math.log(residual / norm) / math.log(RTOL)
            # Convergence may speed up, so a solve may lag its schedule by a quarter of the limit.
            on_time = spent < 0.25 or spent < min(1, gained + 0.25)
            return reasons.ITERATING if on_time and math.isfinite(gained) else reasons.DIVERGED_DTOL

        ksp.setConvergenceTest(test)
        start = time.perf_counter()
        try:
            seconds = timed(ksp.solve, self._b, self._x)[0]
        except self._petsc.Error:
            return math.inf
        finally:
            ksp.destroy()
        solved = catalogue.worst_residual(self._matrix, b, self._x.array) <= 1.05 * RTOL
        return seconds if solved else math.inf


def main(stem: str, limit: float) -> None:
    """Report the first solve, and the time for all sources as extrapolated from a few."""
    petsc = load_petsc()
    start = catalogue.reset_peak()
    matrix, sources = catalogue.read(stem)
    multigrid = Multigrid(petsc, matrix)
    b, trials = catalogue.dense_columns(sources, 0, 1), {}
    for method in ("cg", "bcgs", "gmres"):
        trials[method] = multigrid.solve(method, b, min([limit, *trials.values()]))
    best = min(trials, key=trials.__getitem__)
    seconds = [trials[best]]
    while len(seconds) < _SAMPLES and sum(seconds) < _SAMPLING_SECONDS:
        b = catalogue.dense_columns(sources, len(seconds), len(seconds) + 1)
        seconds.append(multigrid.solve(best, b, 4 * limit))
    if math.isfinite(seconds[0]):
        report(first=multigrid.setup_seconds + seconds[0], method=best)
        report(peak=memory("VmHWM"), above=memory("VmHWM") - start)
    if math.isfinite(each := mean(seconds)):
        report(each=each, hundred=multigrid.setup_seconds + SOURCES * each, extrapolated=True)
    else:
        report(failure="given up")


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
