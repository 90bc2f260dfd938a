"""The systems, a server to measure, and output."""

import os
import platform
import re
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import ritz
from ritz import gallery

_SYSTEMS: dict[str, Callable[[], Any]] = {
    "bidiagonal": gallery.bidiagonal,
    "convection": gallery.convection_diffusion,
    "helmholtz": gallery.helmholtz,
    "wilson": gallery.wilson,
}


@cache
def system(name: str) -> Any:
    return _SYSTEMS[name]()


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Processes started inside the block stay on the first `count` cores."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(cores)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


@contextmanager
def server(cores: int = 1) -> Iterator[ritz.Client]:
    """A client of a new server with an empty cache, confined to so many cores."""
    with tempfile.TemporaryDirectory(prefix="ritz-bench-") as folder:
        with on_cores(cores):
            owner = ritz.local(folder, threads=cores)
        with owner:
            yield owner


def timed(action: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    outcome = action(*arguments, **options)
    return time.perf_counter() - start, outcome


def table(headings: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo").read_text()
    model = re.search(r"model name\s*: (.*)", cpuinfo)
    vectors = "AVX-512" if "avx512f" in cpuinfo else "AVX2" if "avx2" in cpuinfo else ""
    name = model[1] if model else platform.machine()
    return f"{name} {vectors}, {os.cpu_count()} cores, Python {platform.python_version()}"
