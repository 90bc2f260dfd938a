"""The time and memory of reading large files, against SciPy's and NumPy's compiled readers."""

import gzip
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

import ritz
from benchmarks.applications.catalogue import memory
from benchmarks.common import table, timed

ORDER, ENTRIES, LINES = 1_000_000, 10_000_000, 200_000
ROUNDS = 3

Reader = Callable[[Path], Any]


def mmread(path: Path) -> Any:
    return scipy.io.mmread(path, spmatrix=False)


def mmread_to_csr(path: Path) -> Any:
    return mmread(path).tocsr()


def refusal(path: Path) -> None:
    with suppress(ritz.InvalidInputError):
        ritz.read_matrix(path)
        raise AssertionError(f"{path.name} was read")


def _measure_here(reader: Reader, path: Path) -> tuple[float, float, float]:
    before, cpu = memory("VmRSS"), time.process_time()
    seconds, _ = timed(reader, path)
    return seconds, time.process_time() - cpu, (memory("VmHWM") - before) / 2**20


def measure(path: Path, *readers: Reader) -> np.ndarray:
    """Each reader's least elapsed seconds, processor seconds and peak MiB, in new processes."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        rounds = [
            [pool.submit(_measure_here, reader, path).result() for reader in readers]
            for _ in range(ROUNDS)
        ]
    least: np.ndarray = np.min(rounds, axis=0)
    return least


def compared(name: str, path: Path, ours: Reader, peers: dict[str, Reader]) -> list[list[str]]:
    own, *others = measure(path, ours, *peers.values())
    return [
        [name, peer]
        + [f"{a:.3g} / {b:.3g} = {a / b:.2f}" for a, b in zip(own, theirs, strict=True)]
        for peer, theirs in zip(peers, others, strict=True)
    ]


def matrix_rows(path: Path) -> list[list[str]]:
    rng = np.random.default_rng(0)
    places = rng.integers(ORDER, size=(2, ENTRIES), dtype=np.int32)
    unordered = sp.coo_array((rng.standard_normal(ENTRIES), tuple(places)), (ORDER, ORDER))
    A, rows = unordered.tocsr(), []
    forms = {"by rows": A, "by columns": A.tocsc(), "in no order": unordered}
    for name, form in forms.items():
        scipy.io.mmwrite(path, form, symmetry="general")
        assert (ritz.read_matrix(path) != A).nnz == 0
        peers: dict[str, Reader] = {"`mmread`": mmread, "`mmread`, `tocsr`": mmread_to_csr}
        rows += compared(f"Matrix Market, {name}", path, ritz.read_matrix, peers)
    return rows


def table_rows(path: Path) -> list[list[str]]:
    rows = []
    for name, columns, form in ("1 column", 1, "%.18e"), ("4 short columns", 4, "%.6g"):
        B = np.random.default_rng(0).standard_normal((LINES, columns))
        np.savetxt(path, B, form, ",")
        loadtxt = partial(np.loadtxt, delimiter=",")
        assert np.array_equal(ritz.read_vectors(path), loadtxt(path))
        rows += compared(f"CSV, {name}", path, ritz.read_vectors, {"`loadtxt`": loadtxt})
    return rows


def refusal_rows(path: Path) -> list[list[str]]:
    banner = b"%%MatrixMarket matrix coordinate real general\n"
    padding = gzip.compress(b"1 1 1.0\n" * (1 << 17)) * 512
    files = {
        "500 million rows and one entry": banner + b"500000000 500000000 1\n1 1 1.0\n",
        "declares one entry, and unpacks to 512 MiB": gzip.compress(banner + b"2 2 1\n") + padding,
        "a table that unpacks to 512 MiB": padding,
    }
    rows = []
    for name, content in files.items():
        path.write_bytes(content)
        rows.append([name, *(f"{figure:.2g}" for figure in measure(path, refusal)[0])])
    return rows


def main() -> None:
    figures = ["elapsed s", "processor s", "peak MiB"]
    with tempfile.TemporaryDirectory(prefix="ritz-bench-") as folder:
        print(f"\nReading {ENTRIES:,} entries or {LINES:,} lines: Ritz / peer, best of {ROUNDS}.\n")
        rows = matrix_rows(Path(folder) / "A.mtx") + table_rows(Path(folder) / "B.csv")
        print(table(["file", "peer", *figures], rows))
        print("\nRefusing a file.\n")
        print(table(["file", *figures], refusal_rows(Path(folder) / "refused")))
