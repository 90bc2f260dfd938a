"""The server's memory against its formula and its budget, and what ten times the unknowns cost."""

import os
import time
from contextlib import ExitStack
from statistics import median
from typing import Any
from unittest import mock

import ritz
from benchmarks.applications.catalogue import memory, reset_peak
from benchmarks.common import new_columns, server, server_process, system, table, timed
from ritz import gallery
from ritz_solvers.krylov.config import SolverConfig
from ritz_solvers.operators import as_operator
from ritz_solvers.planner.model import footprint
from ritz_solvers.service import LANES

MB = 1 << 20


class Trial:
    """A prepared matrix on a server of its own, and that server's peaks in MiB."""

    def __init__(self, servers: ExitStack, A: Any, budget: int) -> None:
        self.A, self.budget = A, budget
        with mock.patch.dict(os.environ, RITZ_MEMORY=f"{budget}M"):
            client = servers.enter_context(server())
        self._process = server_process().pid
        self.at_start = self._peak()
        self._matrix = client.matrix(A)
        self._matrix.prepare()
        time.sleep(3)  # until it has been written to disk
        self.in_prepare = self._peak()
        self.seconds_a_matvec()
        self.in_solve = self._peak()
        self.predicted = self.at_start + _formula(A, self._matrix.info()) / MB

    def seconds_a_matvec(self) -> float:
        seconds, result = timed(self._matrix.solve, new_columns(self.A, 64))
        assert result.converged
        return seconds / result.matvecs

    def row(self) -> list[str]:
        sizes = self.budget, self.at_start, self.in_prepare, self.in_solve, self.predicted
        return [*(f"{size:.0f}" for size in sizes), f"{self.in_solve / self.predicted:.2f}"]

    def _peak(self) -> float:
        """The server's peak since the last call."""
        peak = memory("VmHWM", self._process)
        reset_peak(self._process)
        return peak / MB


def main() -> None:
    cases = {
        "helmholtz": (system("helmholtz"), 768),
        "convection": (system("convection"), 1024),
        "convection, 10 x the unknowns": (gallery.convection_diffusion(103), 8192),
    }
    with ExitStack() as servers:
        trials = {name: Trial(servers, *case) for name, case in cases.items()}
        _, small, large = trials.values()
        slowdown = median(
            large.seconds_a_matvec() / median(small.seconds_a_matvec() for _ in range(3))
            for _ in range(3)
        )
    headings = ["system", "`--memory`", "at the start", "peak in `prepare`"]
    headings += ["peak with 64 columns", "formula", "ratio"]
    print("\nMiB of resident memory, on one core. Peaks are those of the whole process.\n")
    print(table(headings, [[name, *trial.row()] for name, trial in trials.items()]))
    growth = (large.in_solve - large.at_start) / (small.in_solve - small.at_start)
    print(
        f"\nWith {large.A.shape[0] / small.A.shape[0]:.1f} times the unknowns, a matvec takes "
        f"{slowdown:.1f} times as long, and the memory above the start grows {growth:.1f} times."
    )


def _formula(A: Any, info: ritz.MatrixInfo) -> int:
    (plan,) = info.plans
    method = plan.method if plan.method == "direct" else plan.method.removesuffix("-proj") + "-proj"
    config = SolverConfig(
        preconditioner="", method=method, m=plan.m, single=plan.single_precision, lanes=plan.lanes
    )
    in_hand = 2 * LANES * 2 * A.shape[0] * A.dtype.itemsize  # a stream's b and x
    return info.nbytes + footprint.solving(as_operator(A), config) + in_hand
