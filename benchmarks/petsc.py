"""PETSc as a peer, in a process of its own, since Debian's petsc4py needs Debian's Python."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from benchmarks.common import on_cores

_PACKAGES = "python3-petsc4py-real python3-petsc4py-complex python3-scipy libopenblas0-pthread"


@contextmanager
def petsc(A: Any) -> Iterator[Callable[..., dict[str, Any]]]:
    """Gives a function that solves for one random right-hand side; see petsc_worker.py."""
    if not list(Path("/usr/lib/petscdir").glob("petsc*/*-complex")):
        sys.exit(f"This benchmark needs PETSc: apt-get install {_PACKAGES}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "A.npz"
        sp.save_npz(path, sp.csr_matrix(A), compressed=False)
        command = ["/usr/bin/python3", "-P", str(Path(__file__).with_name("petsc_worker.py")), path]
        with on_cores(1):
            worker = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
            )

        def solve(**request: Any) -> dict[str, Any]:
            print(json.dumps(request), file=worker.stdin, flush=True)
            return json.loads(worker.stdout.readline())

        with worker:
            yield solve


def fastest_krylov(peer: Callable[..., dict[str, Any]], iterations: int = 5000) -> str | None:
    """The fastest of the usual configurations that solves the system, if any does."""
    best, seconds = None, float("inf")
    for name in ("bcgs+ilu", "lgmres+ilu", "gmres+ilu", "bcgs+none"):
        run = peer(name=name, iterations=iterations, give_up=1.3 * seconds + 0.05)
        if run["solved"] and run["seconds"] < seconds:
            best, seconds = name, run["seconds"]
    return best
