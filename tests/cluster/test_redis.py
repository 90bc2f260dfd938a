"""A Redis that answers with errors, evicts keys, fails over or is a cluster; the embedded one."""

import itertools
import shutil
import socket
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import pytest
import redis

from outages import FLAGS, SUBSPACE, assert_not_saving, assert_saving_again, watchful
from peers import Peer, free_port, program
from ritz_cache.cache import Cache
from ritz_cache.embedded import embedded_redis
from ritz_cache.names import Key
from ritz_cache.storage.index import Index
from ritz_cache.storage.store import Store
from ritz_solvers.operators import as_operator
from servers import failed_start
from support import eventually, random_matrix

A, b = random_matrix(200), np.ones(200)
DEFLATED = {"method": "gmres-dr", "preconditioner": "none"}
KEYS = [Key("default", f"{i}" * 64) for i in range(4)]


@pytest.fixture
def start_redis(stack, tmp_path):
    """Starts Redis servers. Ask for it before `start_server`, so that they outlive those."""

    def start(*flags):
        (folder := tmp_path / f"redis-{(port := free_port())}").mkdir()
        usual = "--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", folder
        peer = stack.enter_context(closing(Peer(port, program("redis-server"), *usual, *flags)))
        peer.url = f"redis://127.0.0.1:{port}"
        peer.client = stack.enter_context(redis.Redis.from_url(peer.url))
        peer.run = lambda command: peer.client.execute_command(*command.split())
        return peer

    return start


@pytest.fixture
def dead_port():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield bound.getsockname()[1]


def stored_slots(server, matrix):
    return Store(server.data / "store").latest(Key("default", matrix.fingerprint))


# The command that causes each error reply, the one that ends it, and what the server must say.
FAILURES = {
    "READONLY": ("REPLICAOF 127.0.0.1 {port}", "REPLICAOF NO ONE", "address of the primary"),
    "OOM": ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0", "raise its maxmemory"),
    "NOPERM": ("ACL SETUSER default -eval", "ACL SETUSER default +eval", "its user needs"),
    "NOREPLICAS": (
        "CONFIG SET min-replicas-to-write 1",
        "CONFIG SET min-replicas-to-write 0",
        "Not enough good replicas",
    ),
}


@pytest.mark.parametrize("reply", FAILURES)
def test_an_error_reply_is_reported_and_the_work_is_saved_afterwards(
    start_redis, start_server, dead_port, tmp_path, reply
):
    (cause, cure, words), index = FAILURES[reply], start_redis()
    server = start_server("--redis", index.url, *FLAGS, fault=watchful)
    with server.connect() as client:
        matrix, unwanted = client.matrix(A), client.matrix(random_matrix(30))
        index.run(cause.format(port=dead_port))
        assert_not_saving(server, words)
        assert server.metric("ritz_index_up") == 0
        assert words in failed_start(tmp_path, "--redis", index.url)

        assert matrix.solve(b, **DEFLATED).converged
        new = client.matrix(random_matrix(40))
        unwanted.forget()
        eventually(lambda: server.metric("ritz_failed_saves_total"))
        index.run(cure)
        assert_saving_again(server)
        eventually(lambda: SUBSPACE in stored_slots(server, matrix))
        listed = {info.fingerprint for info in client.matrices()}
        assert listed == {matrix.fingerprint, new.fingerprint}


def test_after_a_failover_the_name_is_looked_up_again(start_redis, dead_port, tmp_path):
    """The name is a link to a socket. The old primary stays up, and keeps its connections."""
    with tempfile.TemporaryDirectory() as folder:  # a socket needs a short path
        old, new = (start_redis("--unixsocket", f"{folder}/{name}") for name in ("old", "new"))
        (name := Path(folder, "primary")).symlink_to("old")
        with closing(Cache(tmp_path / "store", f"unix://{name}", budget=1 << 30)) as cache:
            cache.add(KEYS[0], as_operator(A))
            old.run(f"REPLICAOF 127.0.0.1 {dead_port}")
            cache.add(KEYS[1], as_operator(A))
            assert "replica" in cache.why_not_saving
            name.unlink()
            name.symlink_to("new")
            eventually(lambda: new.client.scard(f"ritz:{cache.id}:matrices:default") == 2)
            assert cache.why_not_saving is None


def test_a_cluster_is_used_through_any_node_even_after_its_slots_have_moved(
    start_redis, start_server, tmp_path
):
    nodes = [start_redis("--cluster-enabled", "yes", "--cluster-port", free_port()) for _ in "ab"]
    owner, other = nodes
    assert "hash slot" in failed_start(tmp_path, "--redis", owner.url)
    owner.run("CLUSTER ADDSLOTSRANGE 0 16383")
    other.run(f"CLUSTER MEET 127.0.0.1 {owner.port} {owner.client.config_get()['cluster-port']}")
    eventually(lambda: all(n.client.cluster("INFO")["cluster_state"] == "ok" for n in nodes))
    server = start_server("--redis", other.url, *FLAGS, fault=watchful)
    with server.connect() as client:
        matrix = client.matrix(A)
        matrix.solve(b, **DEFLATED)
        eventually(lambda: SUBSPACE in stored_slots(server, matrix))
        slot = owner.run(f"CLUSTER KEYSLOT {Store(server.data / 'store').id}")
        other.run(f"CLUSTER SETSLOT {slot} IMPORTING {owner.run('CLUSTER MYID').decode()}")
        other.run(f"CLUSTER SETSLOT {slot} NODE {other.run('CLUSTER MYID').decode()}")
        eventually(lambda: other.client.keys("*:built"))
        matrix.pin()
        assert [info.pinned for info in client.matrices()] == [True]


@pytest.mark.parametrize("evicted", ["matrices:*", "records:*", "usage:*", "*:default*", "fence"])
def test_evicted_keys_lose_no_matrix_and_no_pin(redis_url, tmp_path, evicted):
    with (
        closing(Cache(tmp_path, redis_url, budget=1 << 30, storage=260_000)) as cache,
        redis.Redis.from_url(redis_url) as index,
    ):
        for key in KEYS[:2]:
            cache.add(key, as_operator(A))
        cache.pin(KEYS[0], True)
        index.delete(*index.keys(f"ritz:{cache.id}:{evicted}"))
        cache.add(KEYS[2], as_operator(A))
        assert {s.key for s in cache.summaries("default")} == set(KEYS[:3])
        index.delete(*index.keys(f"ritz:{cache.id}:{evicted}"))
        cache.add(KEYS[3], as_operator(A))
        assert {s.key for s in cache.summaries("default")} == {KEYS[0], KEYS[2], KEYS[3]}


def test_a_redis_that_evicts_gets_a_warning_and_is_coped_with(start_redis, start_server):
    index = start_redis("--maxmemory", "4mb", "--maxmemory-policy", "allkeys-lru")
    server = start_server("--redis", index.url, *FLAGS, fault=watchful)
    assert "set maxmemory-policy to noeviction" in server.log.read_text()
    names = itertools.count()
    with server.connect() as client:
        matrix = client.matrix(A)
        eventually(
            lambda: (
                index.client.mset({f"other:{next(names)}": bytes(10_000) for _ in range(20)})
                and not index.client.keys("*:matrices:*")
            )
        )
        assert [info.fingerprint for info in client.matrices()] == [matrix.fingerprint]
        matrix.solve(b, **DEFLATED)
        eventually(lambda: SUBSPACE in stored_slots(server, matrix))


def test_200_threads_have_a_connection_each(redis_url):
    together = threading.Barrier(200)

    def hold_a_connection(_):
        with index._redis() as client, client.client() as own:
            together.wait(20)
            return own.ping()

    with closing(Index(redis_url, "id")) as index, ThreadPoolExecutor(200) as pool:
        assert all(pool.map(hold_a_connection, range(200)))


def valkey_of(server):
    children = psutil.Process(server.process.pid).children(recursive=True)
    return next(child for child in children if "valkey" in child.name())


@pytest.mark.parametrize("loss", ["socket", "folder", "process"])
def test_the_embedded_index_comes_back(start_server, loss):
    server = start_server(*FLAGS, fault=watchful)
    with server.connect() as client:
        matrix, valkey = client.matrix(A), valkey_of(server)
        folder = Path(valkey.cwd())
        if loss == "socket":
            (folder / "index").unlink()
        elif loss == "folder":
            shutil.rmtree(folder)
        else:
            valkey.kill()
        eventually(lambda: "started again" in server.log.read_text())
        matrix.solve(b, **DEFLATED)
        eventually(lambda: SUBSPACE in stored_slots(server, matrix))
        assert [info.fingerprint for info in client.matrices()] == [matrix.fingerprint]
    server.stop()
    assert not folder.exists()


def test_systemd_leaves_the_embedded_index_alone(monkeypatch, tmp_path):
    with tempfile.TemporaryDirectory() as parent:
        monkeypatch.setenv("TMPDIR", parent)
        (rules := tmp_path / "rules.conf").write_text(f"e {parent} - - - 0\n")
        Path(parent, "old").touch()
        with embedded_redis():
            (folder,) = Path(parent).glob("ritz-index-*")
            subprocess.run([program("systemd-tmpfiles"), "--clean", rules], check=True)
            assert {*Path(parent).rglob("*")} == {folder, folder / "index", folder / "log"}
