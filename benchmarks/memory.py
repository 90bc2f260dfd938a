"""The server's memory against its formula and its budget, and what ten times the unknowns cost."""

import os
import re
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import Any

import psutil

import ritz
from benchmarks.common import new_columns, server, server_process, system, table, timed
from ritz import gallery
from ritz_solvers.krylov.config import SolverConfig
from ritz_solvers.operators import as_operator
from ritz_solvers.planner.model import footprint
from ritz_solvers.service import LANES

MB = 1 << 20


def main() -> None:
    cases = {
        "helmholtz": (system("helmholtz"), 768),
        "convection": (system("convection"), 1024),
        "convection, 10 x the unknowns": (gallery.convection_diffusion(103), 8192),
    }
    with ExitStack() as servers:
        results = {name: measure(servers, *case) for name, case in cases.items()}
        _, small, large = results.values()
        rounds = [
            large["product"]() / median(small["product"]() for _ in range(3)) for _ in range(3)
        ]
    rows = [
        [
            name,
            cases[name][1],
            *(f"{r[k]:.0f}" for k in ("start", "prepare", "solve", "formula")),
            f"{r['solve'] / r['formula']:.2f}",
        ]
        for name, r in results.items()
    ]
    print("\nMiB of resident memory, on one core. Peaks are those of the whole process.\n")
    headings = [
        "`--memory`",
        "at the start",
        "peak in `prepare`",
        "peak with 64 columns",
        "formula",
    ]
    print(table(["system", *headings, "ratio"], rows))
    memory_ratio = (large["solve"] - large["start"]) / (small["solve"] - small["start"])
    print(
        f"\nWith 9.9 times the unknowns, a product takes {median(rounds):.1f} times as long, and "
        f"the memory above the start is {memory_ratio:.1f} times as much."
    )
    print(
        *(f"{name}: {r['plan']}" for name, r in results.items()), rounds, sep="\n", file=sys.stderr
    )


def measure(servers: ExitStack, A: Any, budget: int) -> dict[str, Any]:
    """Its "product" times one on the server, which stays up so that two can take turns."""
    os.environ["RITZ_MEMORY"] = f"{budget}M"
    client, process = servers.enter_context(server()), server_process()
    del os.environ["RITZ_MEMORY"]
    found: dict[str, Any] = {"start": _peak(process)}
    matrix = client.matrix(A)
    found["plan"] = matrix.prepare().plans[0]
    time.sleep(3)  # until it has been written to disk
    found["prepare"] = _peak(process)

    def product() -> float:
        seconds, result = timed(matrix.solve, new_columns(A, 64))
        assert result.converged
        return seconds / result.matvecs

    product()
    found |= {"solve": _peak(process), "product": product}
    return found | {"formula": found["start"] + _formula(A, matrix.info()) / MB}


def _formula(A: Any, info: ritz.MatrixInfo) -> int:
    (plan,) = info.plans
    method = plan.method if plan.method == "direct" else plan.method.removesuffix("-proj") + "-proj"
    config = SolverConfig(
        preconditioner="", method=method, m=plan.m, single=plan.single_precision, lanes=plan.lanes
    )
    in_hand = 2 * LANES * 2 * A.shape[0] * A.dtype.itemsize  # a stream's b and x
    return info.nbytes + footprint.solving(as_operator(A), config) + in_hand


def _peak(process: psutil.Process) -> float:
    """Since the last call."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    Path(f"/proc/{process.pid}/clear_refs").write_text("5")
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024
