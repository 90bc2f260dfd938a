"""Starts the checks of on_ranks.py, and some jobs that must end, on real MPI ranks."""

import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from benchmarks.launch import OFFLINE, ONE_THREAD, UNSHARE, python_on_ranks
from ritz_solvers import InputError
from ritz_solvers.spread.ranges import grid_for

HERE = Path(__file__).parent
CHECKS = [
    "-m",
    "pytest",
    "-q",
    "-x",
    "-p",
    "no:cacheprovider",
    "--noconftest",
    HERE / "on_ranks.py",
]


def run(*command, **variables):
    own = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST")}
    own |= ONE_THREAD | {"MPIEXEC_TIMEOUT": "850"} | variables
    done = subprocess.run(command, env=own, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    return done.returncode, done.stdout.decode()


def assert_all_pass(count, code, output):
    assert code == 0, output
    assert len(re.findall(r"\d+ passed", output)) == count, output


@pytest.mark.timeout(900)
@pytest.mark.parametrize("count", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (3, 4))])
def test_the_checks_pass(count):
    assert_all_pass(count, *run(*OFFLINE, *python_on_ranks(count), *CHECKS))


@pytest.mark.slow
def test_the_matvecs_are_the_same_between_hosts_over_tcp():
    launcher = "-launcher", "rsh", "-launcher-exec", str(HERE / "hosts.sh"), "-iface", "switch"
    python = python_on_ranks(2, *launcher, "-hosts", "10.9.0.2,10.9.0.3")
    hosts = *UNSHARE, "--mount", HERE / "hosts.sh", "--with-hosts"
    code, output = run(*hosts, *python, *CHECKS, "-k", "same_matvecs")
    assert_all_pass(2, code, output)
    assert int(re.search(r"bytes through the switch: (\d+)", output)[1]) > 10**6


FAILING = """
import os, signal, numpy as np
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator
from ritz_solvers import Solver

comm, calls = MPI.COMM_WORLD, []

def multiply(x):
    calls.append(None)
    if comm.rank and len(calls) == 30:
        {}
    return x * np.arange(1, 501)

try:
    Solver(LinearOperator((500, 500), multiply, dtype=float), comm=comm).solve(np.ones((500, 3)))
except ZeroDivisionError:
    print("caught", flush=True)
else:
    print("solved", flush=True)
"""


@pytest.mark.parametrize("fault", ["1 / 0", "os.kill(os.getpid(), signal.SIGKILL)"])
def test_the_job_ends_if_one_rank_fails(fault):
    code, output = run(*OFFLINE, *python_on_ranks(2), "-c", FAILING.format(fault))
    assert code != 0
    assert "solved" not in output
    assert ("caught" in output) == (fault == "1 / 0")


def test_the_example_runs():
    code, output = run(*OFFLINE, *python_on_ranks(2), HERE.parents[1] / "examples/mpi_rows.py")
    assert code == 0, output
    assert "converged: True" in output


@pytest.mark.parametrize(
    ("shape", "count", "block"),
    [
        ((16, 16, 16, 32), 2, [16, 16, 16, 16]),
        ((64, 64, 64, 128), 512, [16, 16, 16, 16]),
        ((8, 8, 8, 24), 3, [8, 8, 8, 8]),
        ((3, 3, 3, 5), 5, [1, 3, 3, 3]),
    ],
)
def test_a_server_cuts_a_lattice_into_even_blocks_of_little_surface(shape, count, block):
    assert sorted(np.divide(shape, grid_for(shape, count))) == block
    with pytest.raises(InputError, match="cannot be cut into 131 blocks"):
        grid_for(shape, 131)
