"""64 clients and 50 matrices for ten minutes, on a server whose memory fits ten of them."""

import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import ritz
from benchmarks.common import new_columns, server, server_process, table
from ritz import gallery

CLIENTS, MATRICES, FITTING, MB = 64, 50, 10, 1 << 20


def main(seconds: float = 600) -> None:
    matrices = [gallery.convection_diffusion(28, speed=10 + i) for i in range(MATRICES)]
    start, each = _sizes(matrices[0])
    budget = start + FITTING * each * 3 // 2  # two thirds of the rest are for matrices
    os.environ["RITZ_MEMORY"] = str(budget)
    with server(2) as owner:
        names = [owner.matrix(A).fingerprint for A in matrices]
        process, samples, over = server_process(), [], threading.Event()
        began = time.monotonic()
        with ThreadPoolExecutor(CLIENTS) as pool:
            users = [
                pool.submit(_user, owner.address, matrices, names, i, over) for i in range(CLIENTS)
            ]
            while (now := time.monotonic() - began) < seconds and not any(u.done() for u in users):
                samples.append((now, process.memory_info().rss / MB))
                time.sleep(0.1)
            over.set()
            calls = np.array([call for user in users for call in user.result()])
    del os.environ["RITZ_MEMORY"]
    calls[:, 0] -= began
    print(f"\n`--memory` {budget // MB} MiB: {start // MB} for the process, and room for {FITTING}")
    print(f"matrices of {each / MB:.0f} MiB. The largest residual, recomputed by the clients, of")
    print(f"{calls[:, 2].sum():.0f} columns: {calls[:, 3].max():.3e}.\n")
    headings = ["minutes", "calls", "p50, s", "p90", "p99", "longest", "mean MiB", "peak MiB"]
    edges = np.linspace(0, seconds, 6)
    print(table(headings, (_row(calls, np.array(samples), *edges[i : i + 2]) for i in range(5))))


def _sizes(A: Any) -> tuple[int, int]:
    """Of a new server's process, and of a matrix with its work once it is well used."""
    with server(2) as client:
        start, matrix = server_process().memory_info().rss, client.matrix(A)
        for count in (1, 16):
            matrix.solve(new_columns(A, count))
        return start, matrix.info().nbytes


def _user(
    address: str, matrices: list[Any], names: list[str], seed: int, over: threading.Event
) -> list[tuple[float, ...]]:
    """Calls with no pause, on any matrix, of one column or, one time in five, of eight."""
    rng, calls = np.random.default_rng(seed), []
    with ritz.connect(address) as client:
        handles: dict[int, ritz.Matrix] = {}
        while not over.is_set():
            A = matrices[i := rng.integers(MATRICES)]
            B = rng.standard_normal((8 if rng.random() < 0.2 else 1, A.shape[0])).T
            start = time.monotonic()
            handles[i] = handles.get(i) or client.matrix(names[i])
            result = handles[i].solve(B)
            end = time.monotonic()
            residual = (np.linalg.norm(B - A @ result.x, axis=0) / np.linalg.norm(B, axis=0)).max()
            assert residual <= 1.0001e-8
            calls.append((end, end - start, B.shape[1], residual))
    return calls


def _row(calls: np.ndarray, samples: np.ndarray, start: float, stop: float) -> list[object]:
    times, memory = (
        rows[(start <= rows[:, 0]) & (rows[:, 0] < stop), 1] for rows in (calls, samples)
    )
    percentiles = (f"{value:.2f}" for value in np.percentile(times, [50, 90, 99, 100]))
    span = f"{start / 60:g} to {stop / 60:g}"
    return [span, len(times), *percentiles, f"{memory.mean():.0f}", f"{memory.max():.0f}"]


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
