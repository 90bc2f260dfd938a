"""A factorisation on a shared server: its memory, its core, its end, and its record."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.sparse as sp

import faults
import ritz
from ritz import gallery
from support import B_STAR, T, eventually, laplacian, plane_flow, residual

LU = {"preconditioner": "lu"}
CUBE = laplacian(16, 3)
ONES = np.ones(16**3)


def slots(server):
    return sorted(path.parent.name for path in server.data.glob("store/*/*/*/0*"))


def peak_memory(server):
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) << 10


def test_a_named_factorisation_is_solved_inside_the_budget_or_refused_with_both_sizes(start_server):
    server, A = start_server("--memory", "1G", "--threads", "1", prefix=[]), laplacian(40, 3)
    with server.connect() as client:
        b = np.ones(A.shape[0])
        assert residual(A, client.solve(A, b, **LU).x, b) <= 1e-8
        with pytest.raises(ritz.LimitError, match=r"lu needs [\d,]+ bytes.*leaves [\d,]+"):
            client.solve(laplacian(24, 4), np.ones(24**4), **LU)
        assert client.solve(T, B_STAR).converged
    assert peak_memory(server) < 1 << 30


@pytest.fixture
def stuck(start_server):
    """A one-core server, a client, and its solve, whose factorisation never ends."""
    flags = "--threads", "1", "--drain", "0.2"
    server, events = start_server(*flags, fault=faults.endless_factorisation), []
    with server.connect(timeout=0.1) as client:
        future = client.matrix(CUBE).submit(ONES, progress=events.append, **LU)
        eventually(lambda: any(event.activity.startswith("factorising, ") for event in events))
        yield server, client, future
        future.cancel()


def test_a_factorisation_shows_progress_shares_its_core_and_can_be_cancelled(stuck):
    server, client, future = stuck
    assert client.solve(T, B_STAR).converged
    assert not future.done()
    future.cancel()
    eventually(server.is_idle)


def test_a_factorisation_ends_with_the_server(stuck):
    server, _, future = stuck
    server.stop()
    assert isinstance(future.exception(), ritz.UnavailableError)


@pytest.mark.parametrize("method", ["auto", "gmres"])
def test_a_timeout_ends_a_factorisation(start_server, method):
    server = start_server(fault=faults.endless_factorisation)
    with server.connect() as client:
        with pytest.warns(ritz.ConvergenceWarning):
            result = client.solve(CUBE, ONES, timeout=0.5, method=method, **LU)
        assert result.columns[0].status is ritz.Status.TIMEOUT
        assert not client.matrix(CUBE).prepare(timeout=0.3, **LU).plans
        eventually(server.is_idle)


def test_cancelling_during_nested_dissection_ends_its_process(start_server):
    server, A = start_server("--no-idle-work"), laplacian(56, 3)
    before = set(psutil.Process(server.process.pid).children())

    def children():
        return set(psutil.Process(server.process.pid).children()) - before

    with server.connect() as client:
        future = client.matrix(A).submit(np.ones(A.shape[0]), **LU)
        eventually(children, 60)
        future.cancel()
        eventually(lambda: not children())
        eventually(server.is_idle)


def test_an_idle_factorisation_gives_way_to_users(start_server):
    server = start_server("--threads", "1", fault=faults.endless_factorisation)
    A = plane_flow()
    with server.connect() as client:
        matrix, (first, b) = client.matrix(A), gallery.right_hand_sides(A, 2).T
        matrix.solve(first)
        eventually(lambda: matrix.info().plans[0].activity.startswith("factorising"), 60)
        assert residual(A, matrix.solve(b).x, b) <= 1e-8
        eventually(lambda: matrix.info().plans[0].activity.startswith("factorising"))


def test_the_preconditioner_that_loses_leaves_the_store(start_server):
    server = start_server(fault=faults.hasty)
    A = plane_flow()
    with server.connect() as client:
        matrix = client.matrix(A)
        assert matrix.solve(np.ones(A.shape[0])).method == "gmres-dr"
        eventually(lambda: "preconditioner-amg" in slots(server) or matrix.info().plans[0].prepared)
        info = matrix.prepare()
    assert (info.plans[0].preconditioner, info.spaces) == ("lu", ())
    assert "lu taken (LU in " in str(info)
    server.stop()
    assert not [slot for slot in slots(server) if "amg" in slot]


def test_factors_serve_a_restart_a_replica_the_adjoint_and_the_next_matrix_of_the_pattern(
    start_server, redis_url, tmp_path
):
    A = sp.csr_array(gallery.convection_diffusion(12) * (1 + 0.2j))
    B, flags = gallery.right_hand_sides(A, 3), ("--redis", redis_url, "--store", tmp_path / "store")
    first, second = start_server(*flags, data="first"), start_server(*flags, data="second")
    with first.connect() as client:
        fingerprint = (matrix := client.matrix(A)).fingerprint
        assert not matrix.solve(B[:, 0]).cache_hit
    eventually(lambda: list(tmp_path.glob("store/*/*/plan-auto/0*")))
    first.stop()
    (record,) = tmp_path.glob("store/*/*/preconditioner-lu/0*")
    first.start()
    for server in second, first:
        with server.connect() as client:
            for adjoint, M in (False, A), (True, A.conj().T):
                result = client.matrix(fingerprint).solve(B, adjoint=adjoint)
                assert (result.method, result.cache_hit) == ("direct", True)
                assert residual(M, result.x, B) <= 1e-8
    assert list(tmp_path.glob("store/*/*/*preconditioner-lu/0*")) == [record]
    with second.connect() as client:
        assert residual(2 * A, (matrix := client.matrix(2 * A)).solve(B).x, B) <= 1e-8
        assert matrix.info().plans[0].choices[0].detail == "reused"


def test_factorisations_that_do_not_fit_together_take_turns(start_server):
    server = start_server("--threads", "2", fault=partial(faults.with_budget, 40 << 20, 8 << 20))

    def solve(scale):
        A, b = scale * laplacian(26, 3), np.ones(26**3)
        with server.connect() as client:
            return residual(A, client.solve(A, b, method="gmres", m=3, **LU).x, b)

    with ThreadPoolExecutor() as pool:
        assert max(pool.map(solve, [1, 2, 3])) <= 1e-8
