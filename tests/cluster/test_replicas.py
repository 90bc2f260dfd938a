"""Several servers with one Redis and one store, and HAProxy in front of them."""

import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import faults
import ritz
from peers import Peer, free_port, program
from ritz import gallery
from ritz_cache.names import Key, new_version
from ritz_cache.storage import chunks
from ritz_cache.storage.store import Store
from ritz_server.access import tokens
from support import eventually, random_matrix, residual, run_ritz

A = gallery.bidiagonal()
B = gallery.right_hand_sides(A, 16)
BARE = {"preconditioner": "none"}


@pytest.fixture
def s3(stack, monkeypatch):
    port = free_port()
    keys = {"ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": "dummy-secret", "REGION": "us-east-1"}
    keys |= {"ENDPOINT_URL": f"http://127.0.0.1:{port}"}
    for name, value in keys.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    command = sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port
    peer = stack.enter_context(closing(Peer(port, *command)))
    with closing(HTTPConnection("127.0.0.1", port)) as http:
        http.request("PUT", "/bucket")
        assert http.getresponse().status == 200
    return peer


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
    assert [slot for slot, _ in Store(store).versions(key)] == [
        "matrix",
        "solutions",
        "space-none-right",
    ]

    debian_redis.client.flushall()
    with start_server(*flags, data="c").connect() as client:
        matrix = client.matrix(key.fingerprint)
        assert matrix.solve(B[:, 0], method="gmres-proj").cache_hit
        matrix.forget()
    assert Store(store).keys("default") == []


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
    server, index, other = (
        start_server(*flags, fault=faults.hasty),
        debian_redis.client,
        random_matrix(50),
    )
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
            assert server.get("/ready")[0] == 200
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


@pytest.fixture
def balanced(debian_redis, start_server, stack, tls, tmp_path):
    """Two servers with tokens and TLS, and a client of deploy/haproxy.cfg in front of them."""
    token = tokens.create(tmp_path / "tokens", "user", "team")[0]
    flags = [
        "--redis",
        debian_redis.url,
        "--store",
        tmp_path / "shared",
        "--tokens",
        tmp_path / "tokens",
    ]
    flags += ["--http", "127.0.0.1:0", "--no-idle-work", *tls.flags]
    servers, port = (
        [start_server(*flags, data=name, fault=faults.hasty) for name in "ab"],
        free_port(),
    )
    variables = {"RITZ_BIND": f"127.0.0.1:{port}", "RITZ_TLS_CERT": tls.cert, "RITZ_TLS_CA": tls.ca}
    for name, server in zip(("RITZ_ONE", "RITZ_TWO"), servers, strict=True):
        variables |= {name: server.address, f"{name}_HTTP": server.http_port}
    configuration = Path(__file__).parents[2] / "deploy" / "haproxy.cfg"
    stack.enter_context(
        closing(Peer(port, program("haproxy"), "-db", "-f", configuration, **variables))
    )
    with ritz.connect(f"127.0.0.1:{port}", token, tls=tls.ca) as client:
        yield servers, client


def test_haproxy_sends_each_matrix_to_one_server(balanced):
    servers, client = balanced
    matrices = [client.matrix(random_matrix(40, seed=seed)) for seed in range(12)]

    def home(matrix):
        before = [server.metric("ritz_columns_total") for server in servers]
        assert matrix.solve(np.ones(40)).converged
        return eventually(
            lambda: [i for i in (0, 1) if servers[i].metric("ritz_columns_total") > before[i]]
        )[0]

    homes = list(map(home, matrices))
    assert set(homes) == {0, 1}
    assert list(map(home, reversed(matrices))) == homes[::-1]


def test_refusals_come_through_haproxy_while_the_client_is_still_sending(balanced):
    _, client = balanced
    for n in range(50_000, 50_005):  # each is unknown at first
        assert client.solve(sp.eye_array(n), np.ones((n, 4)), method="gmres").converged
        with pytest.raises(ritz.InvalidInputError, match="unknown method"):
            client.solve(sp.eye_array(n), np.ones((n, 4)), method="cg")


@pytest.mark.parametrize("end", ["kill", "stop"])
def test_when_a_replica_goes_in_mid_stream_every_answer_comes_once_and_in_order(balanced, end):
    servers, client = balanced
    big, answered = gallery.bidiagonal(10_000), []
    blocks = [gallery.right_hand_sides(big, 8, seed) for seed in range(3)]

    def end_the_replica(event):
        answered.extend([event.column] * event.done)
        if event.done and len(answered) == 10:
            getattr(next(s for s in servers if s.metric("ritz_columns_total")), end)()

    stream = client.matrix(big).stream(blocks, progress=end_the_replica, method="gmres-proj")
    for block, result in zip(blocks, stream, strict=True):
        assert residual(big, result.x, block) <= 1e-8
    assert sorted(answered) == sorted([*range(8)] * 3)
    assert (result.method, result.cache_hit) == ("gmres-proj", True)  # on the other's subspace
    assert [server.process.poll() is None for server in servers].count(True) == 1
