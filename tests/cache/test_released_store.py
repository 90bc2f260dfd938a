"""A store written by release e9890fa, with every kind of record, is served whole."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from released_store import MATRICES, PRECONDITIONERS, operator, solved_source
from ritz import gallery
from ritz_cache.names import Key
from ritz_cache.storage.store import Store
from support import residual

SLOTS = {
    *("matrix", "symmetry", "like", "pin", "solutions"),
    *("space-none-right", "space-none-left", "space-none-shifted"),
    *("space-ilu0-right", "space-jacobi-right"),
    *(f"preconditioner-{name}" for name in PRECONDITIONERS),
    *("plan-auto", "plan-none", "plan-jacobi", "adjoint-plan-auto", "adjoint-plan-none"),
    *("adjoint-space-ilu0-right", "adjoint-preconditioner-ilu0"),
}
BY_ORDER = {A.shape[0]: name for name, A in MATRICES.items() if name != "like"}


def records_in(store):
    return {
        (key.fingerprint, slot): record
        for key in store.keys("default")
        for slot, record in store.latest(key).items()
    }


@pytest.fixture
def store(tmp_path):
    with tarfile.open(Path(__file__).with_name("store-e9890fa.tar.xz")) as archive:
        archive.extractall(tmp_path / "data", filter="data")
    return Store(tmp_path / "data/store")


@pytest.fixture
def server(store, start_server):
    """Afterwards, no record may have been dropped: each is there still, or has a successor."""
    before = records_in(store)
    server = start_server("--no-idle-work")
    yield server
    server.stop()
    assert [event for event in server.events() if event["level"] != "info"] == []
    after = records_in(store)
    for (fingerprint, slot), record in before.items():
        assert after[fingerprint, slot].version >= record.version
        assert slot != "matrix" or after[fingerprint, slot] == record


@pytest.fixture
def client(server):
    with server.connect() as client:
        yield client


@pytest.fixture
def stored(client, store):
    """Handles by fingerprint alone, which cannot upload a lost matrix again."""
    likes = {fingerprint for fingerprint, slot in records_in(store) if slot == "like"}
    return {
        "like" if info.fingerprint in likes else BY_ORDER[info.n]: client.matrix(info.fingerprint)
        for info in client.matrices()
    }


def solve_from_cache(stored, name, **options):
    A = MATRICES[name]
    b = gallery.right_hand_sides(A, 1)[:, 0]
    result = stored[name].solve(b, **options)
    assert result.cache_hit
    assert residual(A.conj().T if options.get("adjoint") else A, result.x, b) <= 1e-8
    return result


def test_it_has_every_kind_of_record_and_each_passes_its_checksums(store):
    records = records_in(store)
    assert {slot for _, slot in records} == SLOTS
    for (fingerprint, slot), record in records.items():
        assert record.attributes["format_version"] == 1
        arrays = store.read(Key("default", fingerprint), slot, record.version)
        assert sum(array.nbytes for array in arrays.values()) == record.attributes["bytes"]


def test_matrices_pins_and_plans_are_listed(client, stored):
    listed = {info.fingerprint: info for info in client.matrices()}
    assert stored.keys() == MATRICES.keys()
    for name, A in MATRICES.items():
        info = listed[stored[name].fingerprint]
        assert (info.kind, info.dtype) == ("wilson" if name == "wilson" else "csr", A.dtype.name)
        assert (info.pinned, info.past_solutions > 0) == (name == "real", name != "like")
        assert client.matrix(operator(name)).fingerprint == info.fingerprint
    spaces = listed[stored["complex"].fingerprint].spaces
    assert {space.side for space in spaces} == {"right", "left", "shifted"}
    assert ("lu", "direct") in {(p.preconditioner, p.method) for p in stored["direct"].info().plans}
    assert any(plan.prepared for plan in stored["real"].info().plans)


def test_preconditioners_are_used(stored):
    for name in PRECONDITIONERS:
        result = solve_from_cache(stored, "grid", method="gmres", preconditioner=name)
        assert result.matvecs <= {"lu": 4, "amg": 20, "ilut": 20, "ilu0": 30}.get(name, np.inf)
    solve_from_cache(stored, "wilson", method="gmres", preconditioner="polynomial")
    result = solve_from_cache(
        stored, "complex", method="gmres", preconditioner="ilu0", adjoint=True
    )
    assert result.matvecs <= 4  # ILU(0) of a bidiagonal matrix is exact


def test_subspaces_are_used(stored):
    for name in ("real", "complex", "symmetry", "wilson"):
        for method in ("gmres-proj", "bicgstab-lr"):
            assert solve_from_cache(stored, name, method=method).method == method
    for adjoint in (False, True):
        options = {"method": "gmres-proj", "preconditioner": "ilu0", "adjoint": adjoint}
        assert solve_from_cache(stored, "grid", **options).method == "gmres-proj"
    for name in ("real", "complex"):
        A, b, shifts = MATRICES[name], np.ones(MATRICES[name].shape[0]), [0, -0.25]
        result = stored[name].solve(b, method="gmres-proj", shifts=shifts)
        assert result.cache_hit
        for shift, x in zip(shifts, result.x, strict=True):
            assert residual(A - shift * sp.eye_array(len(b)), x, b) <= 1e-8


def test_eigenvectors_are_those_of_the_matrices(stored):
    """The left ones of `symmetry` and `wilson` come from their symmetries."""
    for name in ("real", "complex", "symmetry", "wilson"):
        A = MATRICES[name]
        values, Y = stored[name].eigenvectors()
        assert len(values) >= 3
        assert_allclose(A @ Y[:, :3], Y[:, :3] * values[:3], atol=1e-6)
        values, W = stored[name].eigenvectors("left")
        assert_allclose(A.conj().T @ W[:, :3], W[:, :3] * values[:3].conj(), atol=1e-6)


def test_plans_are_followed(stored):
    for adjoint in (False, True):
        assert solve_from_cache(stored, "direct", adjoint=adjoint).method == "direct"
        for name in ("real", "complex"):
            result = solve_from_cache(stored, name, preconditioner="none", adjoint=adjoint)
            assert "-proj" in result.method
    solve_from_cache(stored, "complex", preconditioner="jacobi")
    solve_from_cache(stored, "wilson")


def test_past_solutions_answer_without_iterating(stored):
    for name in MATRICES.keys() - {"like"}:
        b = 3 * solved_source(name)
        result = stored[name].solve(b, method="gmres", related=True, rtol=1e-6)
        assert result.method == "none"
        assert residual(MATRICES[name], result.x, b) <= 1e-6


def test_a_matrix_starts_from_the_one_that_it_is_like(stored):
    solve_from_cache(stored, "like", preconditioner="none")


def test_new_records_stand_beside_the_old(server, client, stored, store):
    solve_from_cache(stored, "complex", preconditioner="none")  # a relative must be in recent use
    A, b = MATRICES["complex"] * (1 + 2**-10), solved_source("complex")
    result = client.solve(A, b, preconditioner="none")
    assert result.cache_hit  # its pattern is that of a matrix in version 1
    assert residual(A, result.x, b) <= 1e-8
    stored["real"].unpin()
    stored["real"].refine(8)
    server.stop()
    records = store.latest(Key("default", stored["real"].fingerprint))
    versions = [records[slot].attributes["format_version"] for slot in ("matrix", "pin")]
    assert versions == [1, 2]
    server.start()
    assert not any(info.pinned for info in client.matrices())
    assert len(stored["real"].eigenvectors()[0]) >= 8
    solve_from_cache(stored, "real", method="gmres-proj")
