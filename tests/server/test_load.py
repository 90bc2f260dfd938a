"""Fairness, back-pressure, limits, eviction, draining, and the metrics that show them."""

import queue
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import grpc
import numpy as np
import psutil
import pytest

import faults
import ritz
from raw import outcome_of, sound_requests
from ritz import gallery
from ritz_proto.arrays import messages
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_proto.v1.ritz_pb2_grpc import RitzStub
from ritz_server.access import tokens
from support import B_STAR, T, eventually, random_matrix, residual, run_ritz

HTTP = ("--http", "127.0.0.1:0", "--no-idle-work")
BARE = {"preconditioner": "none", "related": False}
MB = 1 << 20


def endless(fingerprint, n, sent):
    """A batch of more columns than anyone could hold."""
    header = pb.Batch(fingerprint=fingerprint, rows=n, columns=10**9, scalar=pb.SCALAR_FLOAT64)
    for message in messages(pb.SolveRequest, header, (np.ones(n) for _ in range(10**9))):
        sent.append(len(message.data))
        yield message


@pytest.mark.parametrize("method", ["auto", "gmres"])
@pytest.mark.parametrize("same_matrix", [True, False])
def test_a_thousand_columns_in_many_streams_do_not_starve_one(
    start_server, tmp_path, method, same_matrix
):
    heavy, light = (tokens.create(tmp_path / "tokens", user, "team")[0] for user in "ab")
    server = start_server("--tokens", tmp_path / "tokens", "--threads", "1", *HTTP)
    A, done = gallery.helmholtz(12, wavelengths=1), []
    own = A if same_matrix else random_matrix(300)
    B, options = gallery.right_hand_sides(A, 50), {"method": method, **BARE}
    with (
        ThreadPoolExecutor(20) as pool,
        server.connect(heavy) as many,
        server.connect(light) as one,
    ):
        matrix, mine = many.matrix(A), one.matrix(own)
        matrix.solve(B[:, 0], **options)
        mine.solve(np.ones(own.shape[0]), **options)
        counting = options | {"progress": lambda event: event.done and done.append(1)}
        heavy_calls = [pool.submit(matrix.solve, B, **counting) for _ in range(20)]
        eventually(lambda: len(done) > 16, 60)
        before = len(done)
        assert mine.solve(np.arange(own.shape[0]), **options).converged
        assert len(done) - before < 200  # first come, first served would take over 600
        assert all(call.result().converged for call in heavy_calls)


def test_a_client_that_does_not_read_holds_no_core_and_little_memory(start_server):
    server, sent, n = start_server("--threads", "1", *HTTP), [], 20_000
    with server.connect() as client, grpc.insecure_channel(server.address) as channel:
        matrix, process = client.matrix(gallery.bidiagonal(n)), psutil.Process(server.process.pid)
        matrix.solve(np.ones(n))
        before = process.memory_info().rss
        call = RitzStub(channel).Solve(endless(matrix.fingerprint, n, sent))

        def has_stopped():
            count = len(sent)
            return count > 2 and server.is_idle() and server.is_idle() and len(sent) == count

        eventually(has_stopped)
        assert max(sum(sent), process.memory_info().rss - before) < 150 * MB
        assert matrix.solve(np.arange(n)).converged
        count = len(sent)
        # The server reads on once the client does.
        eventually(lambda: [next(call) for _ in range(9)] and len(sent) > count)
        call.cancel()


@pytest.mark.parametrize("who", ["reader", "uploader"])
def test_a_stalled_client_loses_memory_that_others_wait_for(start_server, who):
    server, n = start_server(*HTTP, fault=partial(faults.with_budget, 8 * MB, MB // 4)), 20_000
    more, A = queue.SimpleQueue(), gallery.bidiagonal(n)
    with server.connect() as client, grpc.insecure_channel(server.address) as channel:
        matrix = client.matrix(A)
        if who == "reader":
            call = RitzStub(channel).Solve(endless(matrix.fingerprint, n, []))
            eventually(lambda: server.metric("ritz_columns_total") and server.is_idle())
        else:
            more.put(sound_requests(gallery.bidiagonal(10 * n))["UploadMatrix"][0])
            call = RitzStub(channel).UploadMatrix.future(iter(more.get, None))
            eventually(lambda: server.metric("ritz_open_calls") and server.is_idle())
        assert residual(A, matrix.solve(np.ones(n)).x, np.ones(n)) <= 1e-8
        assert server.metric("ritz_calls_total", outcome="TRY_AGAIN") == 1
        call.cancel()
        more.put(None)


@pytest.mark.parametrize("vectors", [MB, 100 * MB])
def test_the_timeout_holds_while_columns_wait_for_memory(start_server, vectors):
    server, n = start_server(*HTTP, fault=partial(faults.with_budget, 80 * MB, vectors)), 200_000
    with ThreadPoolExecutor() as pool, server.connect() as other, server.connect() as client:
        small, events = client.matrix(gallery.bidiagonal(n // 4)), []
        pool.submit(other.solve, gallery.bidiagonal(n), np.ones(n), progress=events.append, **BARE)
        eventually(lambda: events)
        with pytest.warns(ritz.ConvergenceWarning, match="ran out of time"):
            result = small.solve(np.outer(np.ones(n // 4), [1, 0]), timeout=0.2)
    assert [(c.status.name, c.residual) for c in result.columns] == [
        ("TIMEOUT", 1),
        ("CONVERGED", 0),
    ]
    assert not result.x.any()


def test_idle_streams_hold_no_thread_and_their_number_is_limited(start_server):
    server, never = start_server("--max-streams", "50", *HTTP), queue.SimpleQueue()
    threads = psutil.Process(server.process.pid).num_threads
    with ExitStack() as stack:
        channel, before = stack.enter_context(grpc.insecure_channel(server.address)), threads()
        for _ in range(50):
            stack.callback(RitzStub(channel).Solve(iter(never.get, None)).cancel)
            stack.callback(never.put, None)
        eventually(lambda: server.metric("ritz_open_calls") == 50)
        assert threads() < before + 10
        assert server.is_idle()
        reason, message = outcome_of(channel, "ListMatrices", [b""])
        assert (reason, "--max-streams" in message) == ("LIMIT_EXCEEDED", True)
        assert stack.enter_context(server.connect()).solve(T, B_STAR).converged


def test_a_lattice_needs_room_in_the_store_for_its_links_alone(start_server):
    dirac = ritz.WilsonDirac(gallery.gauge_field((4, 4, 4, 8), sweeps=1), 0.1)
    with start_server("--storage", str(2 * dirac.links.nbytes)).connect() as client:
        assert client.matrix(dirac).shape == dirac.shape


def test_the_published_limits_are_the_ones_that_refuse_a_header(start_server):
    server = start_server("--memory", "1G", "--storage", "100M")
    with server.connect() as client, grpc.insecure_channel(server.address) as channel:
        limits = RitzStub(channel).GetCapabilities(pb.GetCapabilitiesRequest()).limits
        assert (limits.max_memory_bytes, limits.max_storage_bytes) == (1 << 30, 100 * MB)
        assert 400 * MB < limits.max_matrix_bytes == limits.max_basis_bytes < 1 << 30
        for limit, flag in [(limits.max_matrix_bytes, "memory"), (100 * MB, "storage")]:
            csr = pb.CsrHeader(
                rows=10**5, columns=10**5, entries=limit // 12, scalar=pb.SCALAR_FLOAT64
            )
            header = pb.UploadMatrixRequest(header={"fingerprint": "0" * 64, "csr": csr})
            reason, message = outcome_of(channel, "UploadMatrix", [header])
            assert reason == "LIMIT_EXCEEDED"
            assert f"--{flag} or RITZ_{flag.upper()} sets" in message
        name = client.matrix(gallery.bidiagonal(10**5)).fingerprint
        too_much = limits.max_subspace + 1
        for options in [
            {"m": too_much},
            {"k": too_much},
            {"m": 2000},
            {"method": "block-qmr", "block_size": 257},
        ]:
            batch = pb.Batch(fingerprint=name, rows=10**5, columns=999, scalar=1, options=options)
            assert (
                outcome_of(channel, "Solve", [pb.SolveRequest(header=batch)])[0] == "LIMIT_EXCEEDED"
            )


def test_the_store_evicts_the_least_recently_used_but_never_a_pinned_matrix(start_server):
    server = start_server("--storage", "450K", *HTTP)  # room for three
    matrices = [random_matrix(1000, seed=seed) for seed in range(5)]
    with server.connect() as client:
        pinned, used, unused = (client.matrix(A) for A in matrices[:3])
        assert run_ritz("pin", pinned.fingerprint[:8], "--server", server.address).returncode == 0
        server.stop()
        server.start()
        used.solve(np.zeros(1000))
        new = client.matrix(matrices[3])
        stored = {info.fingerprint: info.pinned for info in client.matrices()}
        assert stored == {pinned.fingerprint: True, used.fingerprint: False, new.fingerprint: False}
        assert 350_000 < server.metric("ritz_stored_bytes", tenant="default") <= 450 * 1024
        used.pin()
        new.pin()
        with pytest.raises(ritz.LimitError, match="unpin or forget"):
            client.matrix(matrices[4])
        assert pinned.solve(np.ones(1000)).converged  # though its work finds no room
        new.unpin()
        assert unused.solve(np.zeros(1000)).converged  # its handle uploads it again
        assert new.fingerprint not in [info.fingerprint for info in client.matrices()]


def test_many_busy_matrices_take_turns_in_a_small_memory(start_server):
    server = start_server(*HTTP, fault=partial(faults.with_budget, 6 * MB, MB))
    matrices, sizes = [gallery.convection_diffusion(14, speed=5 + i) for i in range(12)], []

    def use(i):
        A, B = matrices[i % 12], gallery.right_hand_sides(matrices[0], 3, seed=i)
        with server.connect() as client:
            result = client.solve(A, B, preconditioner="ilu0")
        sizes.append(server.metric("ritz_memory_bytes"))
        return residual(A, result.x, B), result.cache_hit

    with ThreadPoolExecutor(12) as pool:
        cold, warm = (np.array(list(pool.map(use, range(i, i + 12)))) for i in (0, 12))
    assert max(cold[:, 0].max(), warm[:, 0].max()) <= 1e-8
    assert warm[:, 1].all()  # nothing was lost by eviction
    assert max(sizes) <= 6 * MB


def test_sigterm_lets_a_running_solve_finish_and_takes_no_new_one(start_server, barrier):
    server = start_server("--drain", "1000", *HTTP, fault=barrier.at_end_of_cycle)
    with ThreadPoolExecutor() as pool, server.connect(timeout=0.1) as client:
        small, A = client.matrix(T), gallery.bidiagonal()
        small.solve(B_STAR)
        assert server.get("/ready") == (200, "ok\n")
        barrier.close()
        running = pool.submit(client.solve, A, b := np.ones(A.shape[0]), **BARE)
        eventually(barrier.is_reached)
        server.process.terminate()
        eventually(lambda: server.get("/ready") == (503, "stopping\n"))
        with pytest.raises(ritz.UnavailableError):
            small.solve(B_STAR)  # although its stream is open
        barrier.open()
        assert residual(A, running.result().x, b) <= 1e-8
    assert server.process.wait(60) == 0


def test_a_stopping_server_waits_for_the_handlers_of_cancelled_calls(start_server):
    server = start_server(fault=faults.slow_to_unwind)
    with server.connect() as client:
        client.solve(T, B_STAR)  # its stream stays open, until the server cancels it
        server.stop()
    calls = [event["rpc"] for event in server.events() if "outcome" in event]
    assert calls[-1] == "Solve"


def test_what_outlasts_the_drain_is_cut_off(start_server):
    server, n, events = start_server("--drain", "0.2"), 200_000, []
    with ThreadPoolExecutor() as pool, server.connect(timeout=0.1) as client:
        running = pool.submit(
            client.solve, gallery.bidiagonal(n), np.ones(n), progress=events.append, **BARE
        )
        eventually(lambda: events)
        server.stop()
        assert isinstance(running.exception(), ritz.UnavailableError)


def test_the_metrics_count_by_tenant(start_server, tmp_path):
    secrets = {name: tokens.create(tmp_path / "tokens", "u", name)[0] for name in ("one", "two")}
    server, A = start_server("--tokens", tmp_path / "tokens", *HTTP), gallery.bidiagonal()
    B, start = gallery.right_hand_sides(A, 3), time.monotonic()
    with server.connect(secrets["one"]) as one, server.connect(secrets["two"]) as two:
        results = [one.solve(A, b, **BARE) for b in B.T]
        two.solve(T, B_STAR)
    metric = partial(server.metric, tenant="one")
    eventually(lambda: server.metric("ritz_solve_seconds_count") == 4)
    assert (
        metric("ritz_columns_total", status="converged") == metric("ritz_queue_seconds_count") == 3
    )
    assert metric("ritz_products_total") == sum(result.matvecs for result in results)
    assert metric("ritz_cache_hits_total") == 2
    assert (
        0
        < metric("ritz_queue_seconds_sum") + metric("ritz_solve_seconds_sum")
        < time.monotonic() - start
    )
    assert B.nbytes < metric("ritz_transferred_bytes_total", direction="out") < 2 * B.nbytes
    assert metric("ritz_transferred_bytes_total", direction="in") > B.nbytes + A.data.nbytes
    assert metric("ritz_memory_bytes") > server.metric("ritz_memory_bytes", tenant="two") > 0
    assert (server.get("/live")[0], server.get("/other")[0]) == (200, 404)
