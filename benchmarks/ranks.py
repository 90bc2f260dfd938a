"""A server on two MPI ranks of one core each, against one on a single core, and against hypre.

Two cores seldom do twice the work of one: they share memory, or even their arithmetic units. So
each round also runs two single-core servers side by side, which is the most that two ranks can do.
"""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from statistics import median
from typing import Any

import numpy as np
import psutil
import scipy.sparse as sp

import ritz
from benchmarks import lattice
from benchmarks.applications import catalogue
from benchmarks.applications.workers import Workers
from benchmarks.common import SYSTEMS_FOLDER, table, timed
from benchmarks.launch import OFFLINE, mpiexec
from ritz_server.resources import heap

_SPARSE, _LATTICE, _KAPPA, _ROUNDS = "resistivity@2", (16, 16, 16, 32), 0.156, 3


def main() -> None:
    workers = Workers(os.environ.get("RITZ_BENCH_PYTHON") or sys.executable, 1200)
    heap.manage(psutil.virtual_memory().total)  # or the client's page faults would stall the ranks
    workers.build(stem := SYSTEMS_FOLDER / _SPARSE)
    A, B = catalogue.read(stem)
    groups = [B[:, low:high] for low, high in catalogue.GROUPS]
    total, sparse = _compare(A, groups, lambda number: B[:, 32 * (number % 3) :][:, :32])
    hypre = workers.hypre(stem, 60, ranks=2)["hundred"]

    dirac = ritz.WilsonDirac(lattice.gauge_field(_LATTICE), _KAPPA)

    def sources(number: int) -> Any:
        return sp.csc_array(lattice.sources(dirac, number)[:, :8])

    _, wilson = _compare(dirac, [sp.csc_array(lattice.sources(dirac, 0))], sources)
    headings = ["system", "one rank", "two ranks", "gain", "gain, in each round"]
    headings += ["gain of two separate servers", "two ranks / those two"]
    print(f"\nColumns a second: medians of {_ROUNDS} paired rounds.\n")
    print(table(headings, [[_SPARSE, *sparse], ["Wilson", *wilson]]))
    print(f"\n{catalogue.SOURCES} sources of {_SPARSE} on two ranks, with the set-up.\n")
    row = [f"{figure:.3g}" for figure in (total, hypre, hypre / total)]
    print(table(["Ritz, s", "hypre, s", "gain"], [row]))


def _compare(
    A: Any, first_calls: list[Any], sources: Callable[[int], Any]
) -> tuple[float, list[str]]:
    """The two ranks' seconds for the upload and the first calls, and the figures for later ones."""
    cores = sorted(os.sched_getaffinity(0))
    with ExitStack() as stack, ThreadPoolExecutor(2) as pool:
        ranks = stack.enter_context(
            _server([*OFFLINE, *mpiexec(2, "-bind-to", "core")], "--mpi", "--spread-above", "1M")
        )
        total, spread = timed(ranks.matrix, A)
        total += sum(_seconds(spread, B) for B in first_calls)
        clients = [stack.enter_context(_server(["taskset", "-c", str(core)])) for core in cores[:2]]
        whole = [client.matrix(A) for client in clients]
        list(pool.map(lambda matrix: _seconds(matrix, first_calls[-1]), whole))
        rounds = []
        for number in range(1, 1 + _ROUNDS):
            B = sources(number)
            one, two = _warm_seconds(whole[0], B), _warm_seconds(spread, B)
            both = 1 / sum(1 / each for each in pool.map(_warm_seconds, whole, [B] * 2))
            rounds.append([B.shape[1] / one, B.shape[1] / two, one / two, one / both, both / two])
            print(np.round(rounds[-1], 2), file=sys.stderr, flush=True)
    cells = [f"{median(each):.3g}" for each in zip(*rounds, strict=True)]
    gains = np.array(rounds)[:, 2]
    return total, [*cells[:3], f"{gains.min():.2f} to {gains.max():.2f}", *cells[3:]]


def _warm_seconds(matrix: ritz.Matrix, B: Any) -> float:
    """The time of a second call, as a server that has rested has given its memory back."""
    _seconds(matrix, B)
    return _seconds(matrix, B)


def _seconds(matrix: ritz.Matrix, B: Any) -> float:
    seconds, result = timed(matrix.solve, B, related=False)
    assert result.converged
    return seconds


@contextmanager
def _server(prefix: list[str], *flags: str) -> Iterator[ritz.Client]:
    with tempfile.TemporaryDirectory(prefix="ritz-bench-") as folder:
        address = f"unix:{folder}/socket"
        serve = [sys.executable, "-m", "ritz", "serve", "--listen", address, "--data", folder]
        serve += ["--threads=1", "--memory=12G", "--no-idle-work", "--log-level=warning", *flags]
        with subprocess.Popen([*prefix, *serve]) as process:
            try:
                with ritz.connect(address, timeout=300) as client:
                    yield client
            finally:
                process.send_signal(signal.SIGTERM)
