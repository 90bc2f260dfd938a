"""Servers that are killed or paused at the worst moments, and a store that fails them."""

import random
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import numpy as np
import pytest

import faults
import ritz
from ritz import connection, gallery
from ritz_cache.names import Key
from ritz_cache.storage.store import Store
from support import eventually, random_matrix, residual

# The least number of points to kill a server at, of each kind, in an upload and two builds.
MOMENTS = {"upload": 6, "build": 12, "write": 70, "publish": 6}

SUBSPACE = "space-none-right"


@pytest.mark.parametrize("index", ["embedded", "shared"])
def test_25_kills_lose_no_acknowledged_upload_and_no_published_subspace(
    request, index, tmp_path, monkeypatch
):
    flags = ["--redis", request.getfixturevalue("debian_redis").url] if index == "shared" else []
    monkeypatch.setattr(connection, "_MAX_DISCONNECTIONS", 1)
    rng, ledger, acknowledged = random.Random(index), tmp_path / "ledger", []
    ledger.touch()
    server = request.getfixturevalue("start_server")(*flags, "--no-idle-work")
    server.stop()
    store, b = Store(server.data / "store"), np.ones(300)

    def check(client, fingerprints):
        assert {info.fingerprint for info in client.matrices()} >= set(acknowledged)
        lines = map(str.split, ledger.read_text().splitlines())
        published = {(name, slot): version for name, slot, version in lines}
        for name in fingerprints:
            records = store.latest(key := Key("default", name))
            for slot, record in records.items():
                assert store.read(key, slot, record.version) is not None
            assert not flags or "matrix" in records
            assert flags or len(list(store.versions(key))) == len(records)  # the rest was swept up
            if (name, SUBSPACE) in published:
                assert records[SUBSPACE].version >= published[name, SUBSPACE]
                assert client.matrix(name).eigenvectors()[1].shape[0] == 300

    for number in range(25):
        moment = [*MOMENTS][number % 4]
        server.start(
            partial(faults.signalled_at, moment, rng.randint(1, MOMENTS[moment]), ledger=ledger)
        )
        with server.connect() as client:
            check(client, acknowledged[-1:])
            with suppress(ritz.UnavailableError):
                matrix = client.matrix(random_matrix(300, seed=number))
                acknowledged.append(matrix.fingerprint)
                for k in range(5, 50):  # each subspace replaces the last
                    matrix.solve(b, method="gmres-dr", k=k)
            assert server.process.wait(20) == -signal.SIGKILL
    server.start()
    with server.connect() as client:
        check(client, acknowledged)
    assert 5 < len(acknowledged) < 25
    assert SUBSPACE in ledger.read_text()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.parametrize("method", ["gmres-proj", "auto"])
def test_another_server_takes_over_from_a_dead_or_paused_builder(
    debian_redis, start_server, number, method
):
    flags = ["--redis", debian_redis.url, "--no-idle-work"]
    first = start_server(*flags, fault=partial(faults.signalled_at, "build", 5, number))
    second, A = start_server(*flags, fault=faults.hasty), gallery.bidiagonal()
    B, options = gallery.right_hand_sides(A, 2), {"method": method, "preconditioner": "none"}

    def subspaces():
        return [path.name for path in first.data.glob(f"store/*/*/{SUBSPACE}/0*")]

    with (
        ThreadPoolExecutor() as pool,
        first.connect(timeout=0.1) as late,
        second.connect() as client,
    ):
        delayed = pool.submit(late.solve, A, B[:, 0], k=20, **options)
        # The pattern matches the lease on a "space-" or a "plan-" slot.
        eventually(lambda: debian_redis.client.keys("*:lease:*/[sp][pl]a*"))
        result = client.solve(A, B[:, 1], k=10, **options)
        assert (result.method.endswith("gmres-dr"), result.converged) == (True, True)
        eventually(lambda: subspaces() and not debian_redis.client.keys("*:lease:*"))
        published = subspaces()
        if number == signal.SIGSTOP:
            first.process.send_signal(signal.SIGCONT)
            assert residual(A, delayed.result().x, B[:, 0]) <= 1e-8
            eventually(lambda: late.matrix(A).info().spaces[0].k < 15)  # it takes its successor's
        else:
            assert isinstance(delayed.exception(), ritz.UnavailableError)
    first.stop()
    assert subspaces() == published


@pytest.mark.parametrize("harm", ["flip", "lose"])
@pytest.mark.parametrize("slot", ["matrix", SUBSPACE, "preconditioner-jacobi", "solutions"])
def test_a_damaged_chunk_never_gives_a_wrong_answer(start_server, slot, harm):
    server, A = start_server("--no-idle-work"), gallery.convection_diffusion(10)
    B = gallery.right_hand_sides(A, 2)
    with server.connect() as client:
        matrix = client.matrix(A)
        for name in ("none", "jacobi"):
            matrix.solve(B[:, 0], method="gmres-dr", preconditioner=name)
        server.stop()
        chunks = server.data.glob(f"store/*/*/{slot}/**/c.*")
        chunk = max(chunks, key=lambda path: path.stat().st_size)
        (record,) = server.data.glob(f"store/*/*/{slot}/0*")
        if harm == "flip":
            chunk.write_bytes(chunk.read_bytes()[::-1])
        else:
            chunk.unlink()
        server.start()
        if slot == "matrix":
            with pytest.raises(ritz.NotFoundError, match="damaged"):
                client.matrix(matrix.fingerprint)
        for seed, name in enumerate(("none", "jacobi")):
            B = gallery.right_hand_sides(A, 2, seed)
            result = matrix.solve(B, method="gmres-proj", preconditioner=name, related=True)
            assert residual(A, result.x, B) <= 1e-8
    server.stop()
    assert not record.exists()
    assert len(list(server.data.glob(f"store/*/*/{slot}/0*"))) == 1
