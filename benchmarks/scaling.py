"""A model of a lattice's time against the ranks, from the counted traffic of an iteration.

For one column and one matvec, with multigrid and a full batch, a rank takes

    work x sites + sums x latency x log2(ranks) + messages x latency + bytes / bandwidth

No exchange is taken to overlap with work. Two ranks count the traffic, and check the model.
"""

import json
import math
import os
import subprocess
from dataclasses import asdict
from typing import Any

import numpy as np

import ritz
from benchmarks import lattice
from benchmarks.common import table, timed
from benchmarks.launch import KEEP_MEMORY, OFFLINE, ONE_THREAD, python_on_ranks
from ritz_solvers import Solver
from ritz_solvers.spread.halo import Halo
from ritz_solvers.spread.ranks import Ranks

Shape = tuple[int, ...]

# A rank's block in the runs here, which join two along t. The first gives the model its counts.
_BLOCKS = [(8, 8, 8, 8), (8, 8, 8, 16), (16, 16, 8, 8)]
_KAPPA, _COLUMNS, _ROUNDS = 0.155, 8, 5

_LARGE = 64, 64, 64, 128
_LARGE_BLOCKS = [(32, 32, 16, 32), (16, 16, 16, 32), (16, 16, 8, 16), (8, 8, 8, 16), (8, 8, 8, 8)]

# Assumed for a cluster: seconds for a message, and bytes a second for each rank of a full node.
_NETWORKS = {"InfiniBand": (2e-6, 4e8), "10 Gb Ethernet": (5e-5, 2e7)}


def main() -> None:
    for block in _BLOCKS:
        lattice.gauge_field(_joined(block))
    command = [*OFFLINE, *python_on_ranks(2, "-bind-to", "core"), "-m", __spec__.name]
    output = subprocess.check_output(command, env=os.environ | ONE_THREAD | KEEP_MEMORY)
    link, *runs = map(json.loads, output.splitlines())
    counts, rows = runs[0], []
    for block, run in zip(_BLOCKS, runs, strict=True):
        sent = _traffic(counts, block, _joined(block))
        seconds = run["alone"] + _sending(sent, 2, link["latency"], link["bandwidth"])
        row = [*(run[name] for name in sent), sent["nbytes"]]
        row += [1e3 * run["alone"], 1e3 * run["spread"], 1e3 * seconds]
        rows.append([_name(block), *(f"{figure:.3g}" for figure in row)])
    headings = ["block", "sums", "messages", "bytes", "bytes, model"]
    headings += ["ms, alone", "ms, two ranks", "ms, model"]
    print(f"\nFor a column and a matvec on two ranks, with {link}.\n\n{table(headings, rows)}")

    work, rows = runs[-1]["alone"] / math.prod(_BLOCKS[-1]), []
    for block in _LARGE_BLOCKS:
        ranks, alone = math.prod(_LARGE) // math.prod(block), work * math.prod(block)
        rows.append([ranks, _name(block)])
        for latency, bandwidth in _NETWORKS.values():
            here = link["latency"] + latency, 1 / (1 / link["bandwidth"] + 1 / bandwidth)
            seconds = alone + _sending(_traffic(counts, block, _LARGE), ranks, *here)
            rows[-1] += [f"{1e3 * seconds:.3g}", f"{alone / seconds:.0%}"]
    headings = [heading for name in _NETWORKS for heading in (f"{name}, ms", "efficiency")]
    print(f"\nThe model for {_name(_LARGE)}.\n\n{table(['ranks', 'block', *headings], rows)}")


def _traffic(counts: dict[str, float], block: Shape, whole: Shape) -> dict[str, float]:
    """The first run's counts, scaled by the neighbours and by the sites on the faces."""

    def surface(block: Shape, whole: Shape) -> np.ndarray:
        cut = [(own, all_ // own) for own, all_ in zip(block, whole, strict=True) if all_ > own]
        faces = sum(2 * math.prod(block) // own for own, _ in cut)
        return np.array([1, sum(min(ranks - 1, 2) for _, ranks in cut), faces])

    growth = surface(block, whole) / surface(_BLOCKS[0], _joined(_BLOCKS[0]))
    names = "reductions", "messages", "nbytes"
    return {name: counts[name] * factor for name, factor in zip(names, growth, strict=True)}


def _sending(sent: dict[str, float], ranks: int, latency: float, bandwidth: float) -> float:
    steps = sent["reductions"] * math.log2(ranks) + sent["messages"]
    return steps * latency + sent["nbytes"] / bandwidth


def _joined(block: Shape) -> Shape:
    return *block[:3], 2 * block[3]


def _name(shape: Shape) -> str:
    return " x ".join(map(str, shape))


def _measure_link(comm: Any) -> dict[str, float]:
    """The latency and the bandwidth of a halo exchange, with its packing."""
    ranks, seconds = Ranks(comm), []
    for rows in 1, 4096:
        other = np.arange(rows) + rows * (1 - comm.rank)
        halo, x = Halo(ranks, rows * np.arange(3), other), np.ones((rows, 96), np.complex64)
        seconds.append(np.median([timed(halo.fetch, x)[0] for _ in range(200)]))
    return {"latency": round(seconds[0], 7), "bandwidth": round(x.nbytes / seconds[1], -7)}


def _measure(comm: Any, block: Shape) -> dict[str, float]:
    """Seconds and traffic for a matvec: with the blocks joined, and with each a lattice alone."""
    links = np.split(lattice.gauge_field(_joined(block)), 2, axis=4)[comm.rank]
    dirac = ritz.WilsonDirac(links, _KAPPA)
    solvers = {"alone": Solver(dirac), "spread": Solver(dirac, comm=comm.Create_cart((1, 1, 1, 2)))}
    rounds: dict[str, list[float]] = {}
    traffic = solvers["spread"]._placement.ranks.traffic
    for number in range(1 + _ROUNDS):
        B = ritz.gallery.right_hand_sides(dirac, _COLUMNS, number)
        before = asdict(traffic)
        for name, solver in solvers.items():
            comm.Barrier()
            seconds, result = timed(solver.solve, B, preconditioner="amg")
            rounds.setdefault(name, []).append(max(comm.allgather(seconds / result.matvecs)))
    sent = {
        name: (value - before[name]) / result.matvecs for name, value in asdict(traffic).items()
    }
    return sent | {name: float(np.median(seconds[1:])) for name, seconds in rounds.items()}


if __name__ == "__main__":
    from mpi4py.MPI import COMM_WORLD

    for figures in _measure_link(COMM_WORLD), *(_measure(COMM_WORLD, each) for each in _BLOCKS):
        if not COMM_WORLD.rank:
            print(json.dumps(figures), flush=True)
