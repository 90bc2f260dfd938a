"""`client.solve` with a new small matrix on each call, as in a Newton loop, against `spsolve`."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import mean, median

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import ritz
from benchmarks.common import server_process, table, timed

N, CALLS, LONG_RUN, STARTS = 500, 100, 20_000, 3

_rng = np.random.default_rng(0)


def _band(n: int, width: int = 1) -> sp.sparray:
    offsets = range(-width, width + 1)
    return sp.diags_array(
        [-1.0 if i else 2 * width for i in offsets], offsets=offsets, shape=(n, n)
    )


def _grid(*sides: int) -> sp.sparray:
    first, *rest = sides
    return sp.kronsum(_band(first), _grid(*rest)) if rest else _band(first)


def _random(per_row: int, diagonal: float) -> sp.sparray:
    return sp.random_array((N, N), density=per_row / N, rng=0) + diagonal * sp.eye_array(N)


def _saddle_point() -> sp.sparray:
    C = sp.kron(sp.eye_array(100), [[1, -1, 0.5, 0]])
    return sp.block_array([[_grid(20, 20), C.T], [C, None]])


def _bordered() -> sp.sparray:
    border = np.full((1, N - 1), 0.01)
    return sp.block_array([[[[1]], border], [border.T, _band(N - 1)]])


def _shuffled(A: sp.sparray) -> sp.sparray:
    order = np.random.default_rng(0).permutation(A.shape[0])
    return A.tocsr()[order][:, order]


PATTERNS: dict[str, Callable[[], sp.sparray]] = {
    "tridiagonal": lambda: _band(N),
    "band of 21": lambda: _band(N, 10),
    "2-D stencil": lambda: _grid(20, 25),
    "2-D stencil, shuffled": lambda: _shuffled(_grid(20, 25)),
    "2-D stencil, complex": lambda: _grid(20, 25) - (1 + 0.1j) * sp.eye_array(N),
    "2-D stencil, 4 unknowns a node": lambda: sp.kron(_grid(5, 25), np.eye(4) + 0.1),
    "3-D stencil": lambda: _grid(5, 10, 10),
    "3-D stencil, 27 points": lambda: sp.kron(_band(5), sp.kron(_band(10), _band(10)), "csr"),
    "saddle point": _saddle_point,
    "bordered": _bordered,
    "random, 3 a row": lambda: _random(2, 3),
    "random, 6 a row": lambda: _random(5, 5),
    "random, 6 a row, weak diagonal": lambda: _random(5, 0.1),
    "random, 26 a row": lambda: _random(25, 5),
}


def _jacobians(name: str, count: int) -> Iterator[tuple[sp.csc_array, np.ndarray]]:
    """Systems of one pattern, in which every value is new."""
    pattern = sp.csc_array(PATTERNS[name]())
    pattern.eliminate_zeros()
    for _ in range(count):
        J = pattern.copy()
        J.data *= _rng.uniform(0.99, 1.01, J.nnz)
        yield J, _rng.standard_normal(N)


def _checked_time(client: ritz.Client, J: sp.csc_array, b: np.ndarray) -> float:
    seconds, result = timed(client.solve, J, b)
    assert np.linalg.norm(b - J @ result.x) <= 1.01e-8 * np.linalg.norm(b)
    return seconds


def _compared(client: ritz.Client, name: str) -> list[str]:
    """The median and mean ms of Ritz, the median of SciPy, and the ratio of the medians."""
    systems = list(_jacobians(name, CALLS))
    ours = [1e3 * _checked_time(client, J, b) for J, b in systems]
    theirs = 1e3 * median(timed(spsolve, J, b)[0] for J, b in systems)
    figures = median(ours), mean(ours), theirs, median(ours) / theirs
    return [f"{figure:.2f}" for figure in figures]


def _after(count: int) -> list[object]:
    """Run a loop on a new server, and measure its last calls, its memory, its store and a start."""
    name = "tridiagonal"
    with tempfile.TemporaryDirectory(prefix="ritz-bench-") as folder:
        with ritz.local(folder) as client:
            for J, b in _jacobians(name, count - CALLS):
                _checked_time(client, J, b)
            times, memory = _compared(client, name), server_process().memory_info().rss
        files = [path for path in (Path(folder) / "store").rglob("*") if path.is_file()]
        disk, starts = sum(path.stat().st_blocks * 512 for path in files), []
        for _ in range(STARTS):
            seconds, client = timed(ritz.local, folder)
            with client:
                starts.append(seconds + _checked_time(client, *next(_jacobians(name, 1))))
    sizes = f"{memory / 2**20:.0f}", len(files), f"{disk / 2**20:.1f}"
    return [f"{count:,}", *times, *sizes, f"{median(starts):.2f}"]


def main() -> None:
    times = ["median ms", "mean ms", "`spsolve` ms", "ratio"]
    with tempfile.TemporaryDirectory(prefix="ritz-bench-") as folder, ritz.local(folder) as client:
        rows = []
        for name in PATTERNS:
            _checked_time(client, *next(_jacobians(name, 1)))  # this may load kernels
            rows.append([name, *_compared(client, name)])
    print(f"\n`client.solve` with a new matrix of order {N} in each of {CALLS} calls.\n")
    print(table(["pattern", *times], rows))
    print(f"\nThe last {CALLS} calls of a loop of tridiagonal matrices, and what it leaves.\n")
    left = ["server MiB", "files", "store MiB", "s to restart and solve"]
    print(table(["matrices", *times, *left], [_after(CALLS), _after(LONG_RUN)]))
