"""The systems by name, their files, and the measurements that all workers share.

Every interpreter that the benchmark uses imports this, so it needs only NumPy and SciPy.
"""

from __future__ import annotations

import json
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

SOURCES = 100
GROUPS = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 36), (36, 68), (68, 100)]  # columns of each call
RTOL = 1e-8

LARGE = ["elasticity", "oseen", "photonics", "resistivity", "induction", "seismic"]
PACKAGED = [*LARGE, "grid"]
UNSTRUCTURED = ["diffusion", "transport", "darcy", "cavity", "rubber"]

Problem = tuple[Any, Any]  # a sparse matrix, and its right-hand sides as columns


def exists(stem: Path) -> bool:
    """Whether both files of a system are there."""
    return all(Path(f"{stem}{ending}").exists() for ending in (".npz", "-b.npz"))


def write(stem: Path, problem: Problem) -> None:
    """Write STEM.npz and STEM-b.npz. The second appears last, and whole."""
    matrix = sp.csr_array(problem[0])
    matrix.sum_duplicates()
    stem.parent.mkdir(parents=True, exist_ok=True)
    sp.save_npz(f"{stem}.npz", matrix, compressed=False)
    sources = sp.csc_array(problem[1]).astype(matrix.dtype)
    sp.save_npz(f"{stem}-partial.npz", sources, compressed=False)
    Path(f"{stem}-partial.npz").replace(f"{stem}-b.npz")


def read(stem: Path | str) -> tuple[sp.csr_array, sp.csc_array]:
    """Read the matrix and the right-hand sides that `write` wrote."""
    return sp.csr_array(sp.load_npz(f"{stem}.npz")), sp.csc_array(sp.load_npz(f"{stem}-b.npz"))


def dense_columns(sources: sp.csc_array, first: int, last: int) -> np.ndarray:
    """Return columns as a column-major array, with all its pages in memory."""
    block = np.empty((sources.shape[0], last - first), sources.dtype, order="F")
    return sources[:, first:last].toarray(out=block)


def worst_residual(matrix: sp.csr_array, b: np.ndarray, x: np.ndarray) -> float:
    """Return the largest relative residual, a column at a time so as to need little memory."""
    pairs = zip(b.reshape(len(b), -1).T, x.reshape(len(x), -1).T, strict=True)
    norms = [np.linalg.norm(rhs - matrix @ answer) / np.linalg.norm(rhs) for rhs, answer in pairs]
    return float(np.nan_to_num(np.max(norms), nan=np.inf, posinf=np.inf))


def timed(action: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """Return the seconds that a call takes, and its outcome."""
    start = time.perf_counter()
    outcome = action(*arguments, **options)
    return time.perf_counter() - start, outcome


def memory(field: str, process: int | str = "self") -> int:
    """Return a process's resident bytes: "VmRSS" now, or "VmHWM" at their peak."""
    status = Path(f"/proc/{process}/status").read_text()
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", status)[0])


def reset_peak(process: int | str = "self") -> int:
    """Restart the record of a process's peak memory, and return its resident bytes."""
    Path(f"/proc/{process}/clear_refs").write_text("5")
    return memory("VmRSS", process)


def report(**figures: Any) -> None:
    """Pass figures from a worker to the benchmark, at once, so that they outlast a time-out."""
    print(json.dumps(figures), flush=True)
