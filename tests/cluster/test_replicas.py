"""Several servers with one Redis and one store."""

import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import faults
import ritz
from ritz import gallery
from ritz_cache.names import Key, new_version
from ritz_cache.storage import chunks
from ritz_cache.storage.store import Store
from ritz_solvers.runtime import cores
from support import eventually, laplacian, random_matrix, residual, run_ritz

A = gallery.bidiagonal()
B = gallery.right_hand_sides(A, 16)
BARE = {"preconditioner": "none"}


@pytest.fixture(params=["folder", "s3"])
def store(request, tmp_path):
    if request.param == "s3":
        request.getfixturevalue("s3")
        return "s3://bucket/ritz"
    return str(tmp_path / "shared")


def test_arrays_of_many_chunks_come_back(store, monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK_BYTES", 1000)
    key, arrays = Key("default", "a" * 64), {"long": np.arange(1001.0), "wide": B[:131].T}
    record = Store(store).write(key, "slot", new_version(1), arrays, {})
    np.testing.assert_equal(Store(store).read(key, "slot", record.version), arrays)


def test_16_clients_of_two_servers_store_one_matrix_and_build_once(
    debian_redis, store, start_server
):
    flags = ["--redis", debian_redis.url, "--store", store]
    servers = [start_server(*flags, data=name) for name in "ab"]

    def solve(i):
        with servers[i % 2].connect() as client:
            return client.solve(A, B[:, i], method="gmres-proj")

    with ThreadPoolExecutor(16) as pool:
        results = list(pool.map(solve, range(16)))
    assert sorted(r.method for r in results) == ["gmres-dr"] + ["gmres-proj"] * 15
    assert residual(A, np.column_stack([r.x for r in results]), B) <= 1e-8
    for server in servers:
        server.stop()
    (key,) = Store(store).keys("default")
    slots = [slot for slot, _ in Store(store).versions(key) if slot != "transient"]
    assert slots == ["matrix", "solutions", "space-none-right"]

    debian_redis.client.flushall()
    with start_server(*flags, data="c").connect() as client:
        matrix = client.matrix(key.fingerprint)
        assert matrix.solve(B[:, 0], method="gmres-proj").cache_hit
        matrix.forget()
    assert Store(store).keys("default") == []


def pausing_briefly_with(barrier):
    faults.endless_factorisation()
    barrier.at_subspace_growth()
    cores._LONGEST_PAUSE_SECONDS = 0.2


@pytest.mark.slow
def test_prepare_takes_over_from_idle_tuning_that_is_paused_on_a_busy_replica(
    redis_url, start_server, barrier, tmp_path
):
    flags, events = ["--redis", redis_url, "--store", tmp_path / "shared", "--threads", "1"], []
    busy = start_server(*flags, data="a", fault=partial(pausing_briefly_with, barrier))
    other = start_server(*flags, "--no-idle-work", data="b")
    barrier.close()
    with busy.connect() as first, other.connect() as second:
        matrix = first.matrix(gallery.helmholtz(16, wavelengths=2))
        matrix.solve(np.ones(16**3), **BARE)
        eventually(barrier.is_reached, 60)  # the tuning step has its lease now
        endless = first.matrix(laplacian(16, 3)).submit(
            np.ones(16**3), preconditioner="lu", progress=events.append
        )
        eventually(lambda: any(event.activity.startswith("factorising") for event in events))
        barrier.open()
        (plan,) = second.matrix(matrix.fingerprint).prepare(timeout=300, **BARE).plans
        assert (plan.prepared, endless.done()) == (True, False)
        endless.cancel()


def test_without_s3_uploads_are_refused_and_matrices_in_memory_go_on(
    debian_redis, s3, start_server, tmp_path
):
    flags = ["--redis", debian_redis.url, "--listen", "127.0.0.1:0", "--store"]
    done = run_ritz("serve", "--data", tmp_path, *flags, "s3://no-such-bucket")
    assert (done.returncode, "the store cannot be used" in done.stderr) == (2, True), done.stderr
    server = start_server(*flags, "s3://bucket")
    with server.connect() as client:
        matrix = client.matrix(A)
        s3.close()
        with pytest.raises(ritz.ServerError, match="storage failed"):
            client.matrix(random_matrix(50))
        assert residual(A, matrix.solve(B[:, :2], **BARE).x, B[:, :2]) <= 1e-8
    server.kill()


@pytest.mark.parametrize("failure", ["down", "paused", "flushed", "restarted from an old snapshot"])
def test_streams_go_on_without_redis_and_the_index_comes_back(debian_redis, start_server, failure):
    flags = ["--redis", debian_redis.url, "--http", "127.0.0.1:0", "--no-idle-work"]
    server = start_server(*flags, fault=faults.hasty)
    index, other = debian_redis.client, random_matrix(50)
    with server.connect() as client:
        matrix, gone = client.matrix(A), client.matrix(random_matrix(60))
        index.save()
        gone.forget()
        stream = matrix.stream(B.T[:4], method="gmres-proj")
        results = [next(stream)]
        eventually(
            lambda: any(
                index.hexists(name, "space-none-right") for name in index.keys("*:records:*")
            )
        )
        if failure == "flushed":
            index.flushall()
        elif failure == "paused":
            debian_redis.process.send_signal(signal.SIGSTOP)
        else:
            debian_redis.close()
        if failure == "down":
            eventually(lambda: not server.metric("ritz_index_up"))
            assert server.get("/ready?saving=optional")[0] == 200
        results += stream
        assert client.solve(other, np.ones(50), **BARE).converged
        names = {matrix.fingerprint, client.matrix(other).fingerprint}
        assert {info.fingerprint for info in client.matrices()} == names
        assert residual(A, np.column_stack([r.x for r in results]), B[:, :4]) <= 1e-8

        if failure == "paused":
            debian_redis.process.send_signal(signal.SIGCONT)
        elif failure != "flushed":
            if failure == "down":
                (server.data.parent / "dump.rdb").unlink()
            debian_redis.start()
        store = Store(server.data / "store")
        prefix = f"ritz:{store.id}"
        eventually(
            lambda: {n.decode() for n in index.smembers(f"{prefix}:matrices:default")} == names
        )
        for name in names:  # what was built in the meantime too
            eventually(
                partial(index.hexists, f"{prefix}:records:default/{name}", "space-none-right")
            )
            assert "space-none-right" in store.latest(Key("default", name))


def test_a_wrong_redis_password_is_a_clear_refusal(debian_redis, tmp_path):
    url = debian_redis.url.replace("horse", "mule")
    done = run_ritz("serve", "--data", tmp_path, "--listen", "127.0.0.1:0", RITZ_REDIS=url)
    assert (done.returncode, "password" in done.stderr, "mule" in done.stderr) == (2, True, False)
