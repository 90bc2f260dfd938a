"""`ritz serve --mpi`, on real ranks. They are slow to start, so the tests are long."""

import os
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import grpc
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from numpy.testing import assert_allclose

import ritz
from benchmarks.launch import OFFLINE, mpiexec
from raw import outcome_of, sound_requests
from ritz import gallery
from ritz.canonical import canonical
from ritz_proto.arrays import messages
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_proto.v1.ritz_pb2_grpc import RitzStub
from ritz_server.resources.spreading import RANKS_SHARE
from ritz_solvers.operators import as_operator
from servers import failed_start
from support import B_STAR, RITZ, T, eventually, is_gone, laplacian, residual, run_ritz

SPREAD = "--spread-above", "8K"
DR, PROJ = {"method": "gmres-dr", "m": 25, "k": 10}, {"method": "gmres-proj", "m": 15}

ORDER = np.random.default_rng(0).permutation(12**3)
SHUFFLED = sp.csr_array(gallery.convection_diffusion(12))[ORDER][:, ORDER]
DIRAC = ritz.WilsonDirac(gallery.gauge_field((4, 4, 4, 8), sweeps=4), 0.14)


def residual_of(A, x, b):
    if isinstance(A, ritz.WilsonDirac):
        as_operator(A).apply(np.ascontiguousarray(x.T), Ax := np.empty(x.T.shape, complex))
        return (np.linalg.norm(b - Ax.T, axis=0) / np.linalg.norm(b, axis=0)).max()
    return residual(A, x, b)


def solved(matrix, A, count=1, seed=0, **options):
    B = gallery.right_hand_sides(A, count, seed)
    result = matrix.solve(B, **options)
    assert residual_of(A, result.x, B) <= 1e-8
    return result


def spread(server):
    return [event["matrix"] for event in server.events("spread")]


def resident_bytes(server):
    """A metric, from inside the server's network namespace."""
    inside = ["nsenter", "-t", str(server.process.pid), "-n"]
    if os.geteuid() != 0:
        inside += ["-U", "--preserve-credentials"]
    request = f"exec 3<>/dev/tcp/127.0.0.1/{server.http_port}; echo $'GET /metrics HTTP/1.0\\n' >&3"
    text = subprocess.check_output([*inside, "bash", "-c", f"{request}; cat <&3"], text=True)
    return sum(map(float, re.findall(r"^ritz_memory_bytes{.*} (.*)", text, re.MULTILINE)))


def first_rank_budget(server):
    """The bytes for matrices on the first of two ranks. They vary with the process's own size."""
    with grpc.insecure_channel(server.address) as channel:
        limits = RitzStub(channel).GetCapabilities(pb.GetCapabilitiesRequest()).limits
    return limits.max_basis_bytes / (2 * RANKS_SHARE)


def check_the_calls(server, client):
    with grpc.insecure_channel(server.address) as channel:
        for rpc, requests in sound_requests(laplacian(20, 2)).items():
            assert outcome_of(channel, rpc, requests)[0] == "OK", rpc
    assert client.solve(T, B_STAR).method == "direct"
    assert len(spread(server)) == 1

    A, matrix = SHUFFLED, client.matrix(SHUFFLED)
    cold, warm = solved(matrix, A), solved(matrix, A, 40, seed=1)
    assert (cold.cache_hit, warm.cache_hit, matrix.info().solves) == (False, True, 41)
    assert matrix.info().plans[0].preconditioner == "amg"
    assert resident_bytes(server) > A.data.nbytes / 2

    b = np.zeros(A.shape[0], complex)
    b[-1] = 1j
    assert residual(A, matrix.solve(sp.csc_array(b[:, None]), x0=b[:, None]).x[:, 0], b) <= 1e-8
    assert residual(A.T, matrix.solve(b, adjoint=True).x, b) <= 1e-8
    shifted = matrix.solve(b, shifts=[0, -5]).x[1]
    assert residual(A + 5 * sp.eye_array(len(b)), shifted, b) <= 1e-8

    solved(matrix, A, **DR)
    assert solved(client.matrix(1.001 * A, like=matrix), 1.001 * A, **PROJ).cache_hit
    matrix.refine(k=4, tol=1e-6)
    values, vectors = matrix.eigenvectors()
    assert_allclose(A @ vectors[:, :3], (vectors * values)[:, :3], atol=1e-4 * abs(values[0]))

    P = client.matrix(B := A + sp.eye_array(len(b)), preconditioner_matrix=sp.eye_array(len(b)))
    plain, hinted = (solved(P, B, method="gmres", preconditioner=M) for M in ("none", "ilu0"))
    assert hinted.matvecs == pytest.approx(plain.matvecs, abs=2)

    lattice = client.matrix(DIRAC)
    assert solved(lattice, DIRAC, **DR).matvecs > solved(lattice, DIRAC, seed=1, **PROJ).matvecs
    lattice.refine(k=4, tol=1e-4)
    values, vectors = lattice.eigenvectors()
    assert residual_of(DIRAC, vectors[:, :1], (vectors * values)[:, :1]) < 1e-3

    for info in client.matrices():
        client.matrix(info.fingerprint).forget()
    eventually(lambda: not resident_bytes(server))


def abandon_an_upload(server, channel, A):
    """Cancel an upload after its header, and see that its draft is removed."""
    over = threading.Event()

    def header_alone():
        yield pb.UploadMatrixRequest(header=A.header)
        over.wait()

    def drafts():
        return list(server.data.glob("store/*/*/matrix/*/values"))

    upload = RitzStub(channel).UploadMatrix.future(header_alone())
    eventually(drafts)
    upload.cancel()
    over.set()
    eventually(lambda: not drafts())


def check_the_refusals(server, client):
    good = canonical(laplacian(20, 2), copy=True)

    def changed(name, at, value):
        (array := getattr(good, name).copy())[at] = value
        return replace(good, **{name: array})

    with grpc.insecure_channel(server.address) as channel:
        for sent, header, words in [
            (changed("values", -1, np.nan), None, "NaN or infinity at row 399, column 399"),
            (changed("values", 7, 0), None, "stores a zero"),
            (changed("indices", 9, 400), None, "400 is out of range"),
            (changed("indices", 1, 0), None, "unsorted or repeated"),
            (changed("indptr", 300, -5), None, "decreases at row 299"),
            (changed("indptr", -1, 10**9), None, "must run from 0"),
            (replace(good, near_null=np.full((1, 400), np.inf)), None, "near_null holds"),
            (replace(good, preconditioner_matrix=changed("values", 0, 0)), None, "in precond"),
            (changed("values", 0, 9), good.header, "fingerprint is"),
            (replace(good, values=good.values[:-1]), good.header, "truncated"),
        ]:
            requests = messages(pb.UploadMatrixRequest, header or sent.header, sent.payload)
            assert words in outcome_of(channel, "UploadMatrix", requests)[1]
        assert not client.matrices()
        assert not list(server.data.glob("store/*/*/matrix/*/values"))

        abandon_an_upload(server, channel, good)
        matrix, b = client.matrix(laplacian(20, 2)), np.ones((2, 400))
        b[1, 399] = np.inf
        batch = pb.Batch(
            fingerprint=matrix.fingerprint, rows=400, columns=2, scalar="SCALAR_FLOAT64"
        )
        reason, words = outcome_of(channel, "Solve", messages(pb.SolveRequest, batch, [b]))
        assert (reason, "at row 399, column 1" in words) == ("INVALID_VECTOR", True)
    with pytest.raises(ritz.InvalidInputError, match="use schwarz"):
        matrix.solve(b[0], preconditioner="lu")
    with pytest.raises(ritz.InvalidInputError, match="symmetry does not hold"):
        client.matrix(SHUFFLED, symmetry=np.ones(SHUFFLED.shape[0]))
    with pytest.raises(ritz.InvalidInputError, match="1 or -1"):
        client.matrix(laplacian(20, 2), symmetry=np.r_[np.ones(399), 2])
    assert matrix.solve(b[0]).converged


def check_stopping(server, client):
    hard, b = client.matrix(laplacian(200_000, 1)), np.ones(200_000)
    with pytest.warns(ritz.ConvergenceWarning, match="ran out of time"):
        assert hard.solve(b, timeout=0.5, method="gmres").matvecs

    def while_it_runs(_):
        assert hard.info().n == len(b)
        assert client.solve(2 * T, B_STAR).converged
        with pytest.warns(ritz.ConvergenceWarning, match="ran out of time"):
            assert not client.matrix(SHUFFLED).solve(np.ones(12**3), timeout=0.2).matvecs
        raise InterruptedError

    with pytest.raises(InterruptedError):
        hard.solve(b, method="gmres", max_matvecs=10**9, progress=while_it_runs)
    assert solved(client.matrix(SHUFFLED), SHUFFLED).converged
    eventually(lambda: max(rank.cpu_percent(0.3) for rank in server.ranks()) < 30)


def test_two_ranks_serve_every_call_and_outlast_bad_ones(serve_on):
    server = serve_on(2, *SPREAD, "--threads", "1", "--http", "127.0.0.1:0")
    with server.connect() as client:
        check_the_calls(server, client)
        check_the_refusals(server, client)
        check_stopping(server, client)


@pytest.mark.slow
def test_a_store_from_four_ranks_serves_two_and_an_ordinary_server(
    serve_on, start_server, redis_url, tmp_path
):
    shared = "--redis", redis_url, "--store", tmp_path / "store"
    systems = gallery.bidiagonal(), SHUFFLED, DIRAC
    with (four := serve_on(4, *SPREAD, *shared, data="four")).connect() as client:
        cold = [solved(client.matrix(A), A, **DR).matvecs for A in systems]
        warm = [solved(client.matrix(A), A, seed=1, **PROJ).matvecs for A in systems]
        name = client.matrix(SHUFFLED).fingerprint
    four.stop()
    assert len(spread(four)) == 3
    assert all(later < first for first, later in zip(cold, warm, strict=True))

    slot = zarr.open(tmp_path / "store", mode="r")[f"default/{name}/space-none-right"]
    V, H = (slot[max(slot.group_keys())][array][:] for array in "VH")
    assert_allclose(SHUFFLED @ V[: H.shape[1]].T, V.T @ H, atol=1e-8 * abs(H).max())

    two, ordinary = serve_on(2, *SPREAD, *shared, data="two"), start_server(*shared, data="one")
    for server in two, ordinary:
        with server.connect() as client:
            for A, matvecs in zip(systems, warm, strict=True):
                result = solved(client.matrix(A), A, seed=1, **PROJ)
                assert (result.cache_hit, result.method) == (True, "gmres-proj")
                assert result.matvecs == pytest.approx(matvecs, rel=0.02)

    with ordinary.connect() as one, two.connect() as other:
        k = one.matrix(DIRAC).refine(k=16, tol=1e-2).k
        eventually(lambda: len(other.matrix(DIRAC).eigenvectors()[0]) == k)
        one.matrix(SHUFFLED).forget()
        with pytest.raises(ritz.NotFoundError):
            other.matrix(name)
        matrix = other.matrix(SHUFFLED)
        (chunk,) = (tmp_path / "store/default" / name).glob("matrix/*/values/c.0")
        chunk.write_bytes(bytes(chunk.stat().st_size))
        assert solved(matrix, SHUFFLED).converged  # the client uploads it again


def memory(process, field):
    with open(f"/proc/{process.pid}/status") as status:  # noqa: PTH123
        return next(int(line.split()[1]) for line in status if line.startswith(field)) << 10


def peaks_above_idle(processes, work):
    for process in processes:
        with open(f"/proc/{process.pid}/clear_refs", "w") as file:  # noqa: PTH123
            file.write("5")
    idle = [memory(process, "VmRSS") for process in processes]
    work()
    return [memory(p, "VmHWM") - before for p, before in zip(processes, idle, strict=True)]


@pytest.mark.slow
def test_four_ranks_solve_what_one_server_refuses(serve_on, start_server):
    line = sp.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(100, 100))
    A = sp.csr_array(28 * sp.eye_array(100**3) - sp.kron(sp.kron(line, line), line))
    budget = "--memory", "640M", "--threads", "1", "--no-idle-work"

    def two_clients(server):
        for seed in 0, 1:
            with server.connect() as client:
                assert solved(client.matrix(A), A, seed=seed).cache_hit == seed

    small = start_server(*budget, data="small", prefix=[])
    with small.connect() as client, pytest.raises(ritz.LimitError, match="the matrix's size"):
        client.matrix(A)
    small.stop()
    ranks = serve_on(4, *budget)
    spread_peaks = peaks_above_idle(ranks.ranks(), lambda: two_clients(ranks))
    ranks.stop()
    smaller = start_server("--memory", "400M")  # on the same store
    with smaller.connect() as client, pytest.raises(ritz.LimitError, match="has stored it"):
        client.matrix(A)
    large = start_server(*budget, "--memory", "8G", data="large", prefix=[])
    (whole,) = peaks_above_idle([large.process], lambda: two_clients(large))
    print("MiB:", [peak >> 20 for peak in spread_peaks], "and alone", whole >> 20)
    assert max(spread_peaks) <= 0.35 * whole


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_a_rank_may_be_killed_at_any_moment(serve_on, start_server):
    server, rng, kills = serve_on(2, *SPREAD), np.random.default_rng(14), 20
    answered, acknowledged, is_over = threading.Semaphore(0), [], threading.Event()

    def kill_and_restart():
        try:
            for _ in range(kills):
                while answered.acquire(blocking=False):
                    pass
                assert answered.acquire(timeout=120)
                ranks = server.ranks()
                threading.Event().wait(rng.uniform(0, 0.3))
                ranks[rng.integers(2)].kill()
                assert server.process.wait(30) != 0
                eventually(lambda: all(map(is_gone, ranks)))  # noqa: B023
                server.start()
        finally:
            is_over.set()

    with server.connect(timeout=120) as client, ThreadPoolExecutor(1) as pool:
        killing = pool.submit(kill_and_restart)
        while not is_over.is_set():  # so that uploads, solves and saves are all hit
            A = SHUFFLED + len(acknowledged) * sp.eye_array(12**3)
            acknowledged.append((matrix := client.matrix(A)).fingerprint)
            blocks, done = [gallery.right_hand_sides(A, 2, seed) for seed in range(4)], []
            stream = matrix.stream(blocks, progress=lambda event: done.append(event.done), **DR)  # noqa: B023
            for block, result in zip(blocks, stream, strict=True):
                assert residual(A, result.x, block) <= 1e-8
                answered.release()
            assert sum(done) == 8
        killing.result()
    server.stop()

    with (ordinary := start_server()).connect() as client:
        assert {info.fingerprint for info in client.matrices()} == set(acknowledged)
        spaces = [client.matrix(name).info().spaces for name in acknowledged]
    assert sum(map(len, spaces)) >= len(acknowledged) - kills
    assert "dropping a record" not in ordinary.log.read_text()


def test_a_start_that_cannot_work_says_why(tmp_path):
    assert "needs --mpi" in failed_start(tmp_path, *SPREAD)
    assert "exclude each other" in failed_start(tmp_path, "--mpi", "--ray", "auto")
    (tmp_path / "tokens").write_text("nonsense")
    serve = *RITZ, "serve", "--mpi", "--data", tmp_path
    for command, words in [
        ([*mpiexec(2), *serve, "--tokens", tmp_path / "tokens"], "tokens"),
        (["env", "SLURM_STEP_NUM_TASKS=3", *serve], "each is alone"),
    ]:
        done = subprocess.run([*OFFLINE, *command], capture_output=True, text=True, timeout=120)
        assert (done.returncode, done.stderr.count("Error: ")) == (2, 1), done.stderr
        assert words in done.stderr


@pytest.mark.slow
def test_matrices_make_way_for_one_another(serve_on):
    server = serve_on(2, "--memory", "450M", "--spread-above", "6M", "--threads", "1")
    spread_ones = [laplacian(60, 3) + shift * sp.eye_array(60**3) for shift in range(1, 7)]
    with server.connect() as client:
        for A in *spread_ones, spread_ones[-1], spread_ones[0]:
            solved(client.matrix(A), A, **DR)
        *loaded, again = spread(server)
        assert (len(loaded), again) == (6, loaded[0])

        whole = laplacian(40, 3)  # its Krylov basis fits only once the spread ones are gone
        m = int(0.85 * first_rank_budget(server)) // (8 * whole.shape[0])
        assert solved(client.matrix(whole), whole, method="gmres", m=m).converged
        assert solved(client.matrix(spread_ones[0]), spread_ones[0], seed=1, **PROJ).cache_hit
        assert spread(server)[7:] == [again]


FAULTY = """
import os, sys
from ritz_server.__main__ import main
from ritz_solvers.planner import named

run = named.run

def faulty(context):
    if context.options.m == 7 or (context.options.m == 8 and os.environ["PMI_RANK"] == "1"):
        raise ZeroDivisionError
    run(context)

named.run = faulty
main(sys.argv[sys.argv.index("serve") + 1 :])
"""


@pytest.mark.slow
def test_an_error_ends_the_job_only_if_one_rank_has_it_alone(serve_on):
    server = serve_on(2, *SPREAD, launcher=[*OFFLINE, *mpiexec(2), sys.executable, "-c", FAULTY])
    with server.connect(timeout=1) as client:
        matrix = client.matrix(SHUFFLED)
        with pytest.raises(ritz.ServerError, match="ZeroDivisionError"):
            solved(matrix, SHUFFLED, 3, method="gmres", m=7)
        assert solved(matrix, SHUFFLED, method="gmres").converged
        with pytest.raises(ritz.UnavailableError):
            solved(matrix, SHUFFLED, method="gmres", m=8)
    assert server.process.wait(30) != 0
    assert "rank 1 has failed alone" in server.log.read_text()
    server.log.write_text("")  # its tracebacks are expected


def test_tenants_are_kept_apart_on_the_ranks(serve_on, tmp_path):
    file = "--tokens", str(tmp_path / "tokens.json")
    tokens = [run_ritz("token", "create", "u", "--tenant", t, *file).stdout.strip() for t in "ab"]
    server = serve_on(2, *SPREAD, *file)
    for token in tokens:
        with server.connect(token=token) as client:
            assert not client.matrices()
            assert not solved(client.matrix(DIRAC), DIRAC, **PROJ).cache_hit
    assert len(spread(server)) == 2
