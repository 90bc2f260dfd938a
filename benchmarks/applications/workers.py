"""Runs each measurement in a process of its own, pinned to its cores."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.common import on_cores
from benchmarks.launch import OFFLINE, ONE_THREAD

from . import catalogue

Figures = dict[str, Any]

_ROOT = Path(__file__).parents[2]
_PACKAGE_FOLDERS = ("cache", "client", "proto", "server", "solvers")
_STOP_SECONDS = 60
_OPEN_MPI = ["mpiexec.openmpi", "--allow-run-as-root", "--bind-to", "none"]


def python_path(checkout: Path) -> str:
    """The PYTHONPATH that gives the client and the server of a checkout."""
    return os.pathsep.join(str(checkout / folder) for folder in _PACKAGE_FOLDERS)


@dataclass(frozen=True)
class Workers:
    """Starts workers. `python` has the builders and MKL; `timeout` is for each process."""

    python: str
    timeout: float

    def build(self, stem: Path) -> None:
        """Assemble a system, unless its files are there."""
        if not catalogue.exists(stem):
            print(f"building {stem}", file=sys.stderr, flush=True)
            command = [self.python, "-m", f"{__package__}.build", stem.parent, stem.name]
            if subprocess.run(command, cwd=_ROOT).returncode:
                sys.exit(f"{stem.name} could not be built: does {self.python} have the builders?")

    def direct(self, stem: Path, solver: str, low_rank: float = 0.0) -> Figures:
        """Measure "mumps" or "pardiso". `low_rank` is the threshold of MUMPS's compression."""
        return self._run([self.python], "direct_worker", [stem, solver, low_rank or ""])

    def hypre(self, stem: Path, limit: float, ranks: int = 1) -> Figures:
        """Measure PETSc with hypre, which gives up a solve of more than `limit` seconds."""
        launcher = [*_OPEN_MPI, "-n", str(ranks)] if ranks > 1 else []
        python = [*OFFLINE, *launcher, "/usr/bin/python3"]
        return self._run(python, "hypre_worker", [stem, limit], ranks)

    def ritz(self, *arguments: object, cores: int = 1, checkout: Path = _ROOT) -> Figures:
        """Run a job of ritz_worker.py, with the client and the server of a checkout."""
        path = python_path(checkout)
        return self._run([sys.executable], "ritz_worker", [*arguments], cores, PYTHONPATH=path)

    def _run(
        self, python: list[str], module: str, arguments: list[Any], cores: int = 1, **variables: str
    ) -> Figures:
        """Return all that a worker has reported, with a `failure` if it did not finish."""
        words, figures = [str(argument) for argument in arguments], {}
        with on_cores(cores):
            worker = subprocess.Popen(
                [*python, "-m", f"{__package__}.{module}", *words],
                cwd=_ROOT,
                env=os.environ | ONE_THREAD | variables,
                stdout=subprocess.PIPE,
                text=True,
            )
        try:
            output = worker.communicate(timeout=self.timeout)[0]
            failure = "failed" if worker.returncode else ""
        except subprocess.TimeoutExpired:
            # An interrupted client stops its server, and waits for it.
            worker.send_signal(signal.SIGINT if module == "ritz_worker" else signal.SIGKILL)
            with suppress(subprocess.TimeoutExpired):
                worker.wait(_STOP_SECONDS)
            worker.kill()
            output, failure = worker.communicate()[0], f"over {self.timeout:g} s"
        for line in output.splitlines():
            figures |= json.loads(line) if line.startswith("{") else {}
        figures |= {"failure": failure} if failure else {}
        print(module, *words, json.dumps(figures), file=sys.stderr, flush=True)
        return figures
