"""Matrices that drift, shifts and adjoints, through the service."""

import numpy as np
import pytest
import scipy.sparse as sp

import ritz
from ritz import gallery
from ritz_server.access import tokens
from support import B_STAR, T, data_file, residual

BARE = {"preconditioner": "none"}

A = gallery.helmholtz(14, wavelengths=1.5)
B = gallery.right_hand_sides(A, 4)


def drifted(A, size, seed=1):
    other = A.copy()
    other.data *= 1 + size * np.random.default_rng(seed).standard_normal(A.nnz)
    return other


def cold(client, A, b, **options):
    """From an empty cache, which it leaves empty."""
    result = client.solve(A, b, **options)
    client.matrix(A).forget()
    return result


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize(
    ("names", "most"),
    [
        ([f"fracture_{i}" for i in (400, 401, 402)], 0.55),
        ([f"qcd_L4_b3.55_k0.137_{i}" for i in (1, 2, 3)], 1.15),
    ],
    ids=["fracture", "qcd"],
)
def test_the_public_sequences(client, names, most, named):
    systems, previous = [], None
    for name in names:
        A = ritz.read_matrix(data_file(f"sequences/{name}.mtx.gz"))
        rhs = data_file(f"sequences/{name}_b.mtx.gz")
        b = ritz.read_vectors(rhs) if rhs.exists() else gallery.right_hand_sides(A, 1)[:, 0]
        systems.append((A, b, cold(client, A, b, **BARE).matvecs))
    for A, b, matvecs in systems:
        matrix = client.matrix(A, like=previous if named else None)
        result = matrix.solve(b, **BARE)
        assert residual(A, result.x, b) <= 1e-8
        assert result.matvecs <= (most if previous else 1) * matvecs
        previous = matrix


@pytest.mark.parametrize("method", ["gmres-dr", "gmres-proj"])
def test_a_named_method_starts_only_from_a_named_relative(client, method):
    A, b = gallery.bidiagonal(), gallery.right_hand_sides(gallery.bidiagonal(), 2)
    first = client.matrix(A)
    first.solve(b[:, 0], method=method)
    unnamed = client.solve(drifted(A, 1e-3), b[:, 1], method=method)
    named = client.matrix(drifted(A, 1e-3, 2), like=first.fingerprint).solve(b[:, 1], method=method)
    assert (unnamed.cache_hit, named.cache_hit) == (False, True)
    assert named.matvecs < 0.65 * unnamed.matvecs


def test_the_plan_is_inherited_from_the_store_after_a_restart(start_server):
    server = start_server("--no-idle-work")
    with server.connect() as client:
        matvecs = cold(client, drifted(A, 1e-4), B[:, 0], **BARE).matvecs
        (old,) = client.matrix(A).prepare(**BARE).plans
        server.stop()
        server.start()
        matrix = client.matrix(drifted(A, 1e-4))
        first, later = matrix.solve(B[:, 0], **BARE), matrix.solve(B[:, 1:], **BARE)
        (new,) = matrix.info().plans
    assert (new.m, new.lanes, "related matrix" in new.reasons[-1]) == (old.m, old.lanes, True)
    assert max(first.matvecs, later.matvecs / 3) < 0.9 * matvecs


def test_a_subspace_that_does_not_fit_costs_one_matvec(client):
    A, b = gallery.bidiagonal(), np.ones(2000)
    other = A.copy()
    other.setdiag(A.diagonal()[::-1])
    matvecs = cold(client, other, b, **BARE).matvecs
    client.solve(A, b, **BARE)
    result = client.solve(other, b, **BARE)
    assert (result.matvecs, result.cache_hit) == (matvecs + 1, False)


def test_no_relative_is_found_or_named_across_tenants(start_server, tmp_path):
    secrets = [tokens.create(tmp_path / "tokens", "user", tenant)[0] for tenant in "ab"]
    server = start_server("--tokens", tmp_path / "tokens")
    with server.connect(secrets[0]) as one, server.connect(secrets[1]) as two:
        (theirs := one.matrix(A)).solve(B[:, 0], **BARE)
        with pytest.raises(ritz.NotFoundError):
            two.matrix(drifted(A, 1e-4), like=theirs.fingerprint)
        assert not two.matrix(drifted(A, 1e-4), like=theirs).solve(B[:, 0], **BARE).cache_hit


def test_a_relative_must_be_a_handle_of_the_same_order(client):
    with pytest.raises(ritz.InvalidInputError, match="cannot be like one of order 3"):
        client.matrix(A, like=client.matrix(T))
    with pytest.raises(ritz.InvalidInputError, match=r"client\.matrix"):
        client.matrix(T, like=T)


def test_shifts_add_a_leading_axis_and_their_subspace_is_kept(start_server):
    server, shifts, done = start_server(), [0, -0.5, -0.1j], []
    with server.connect() as client:
        matrix = client.matrix(A)
        one = matrix.solve(B[:, 0], shifts=shifts)
        server.stop()
        server.start()
        again = matrix.solve(B[:, 0], shifts=shifts)
        many = matrix.solve(
            B, shifts=np.array(shifts), progress=lambda e: e.done and done.append(e.column)
        )
        assert [space.side for space in matrix.info().spaces] == ["shifted"]
    assert (one.x.shape, many.x.shape, sorted(done)) == ((3, len(B)), (3, *B.shape), [0, 1, 2, 3])
    assert (one.cache_hit, again.cache_hit, many.labels[5]) == (False, True, "shift -0.5, column 1")
    for i, shift in enumerate(shifts):
        M = A - shift * sp.eye_array(len(B))
        assert residual(M, one.x[i], B[:, 0]) <= 1e-8
        residuals = [residual(M, x, b) for x, b in zip(many.x[i].T, B.T, strict=True)]
        assert [c.residual for c in many.columns[4 * i : 4 * i + 4]] == pytest.approx(
            residuals, rel=1e-3
        )


@pytest.mark.parametrize(
    ("shifts", "error"),
    [
        ([], ritz.InvalidInputError),
        (1, ritz.InvalidInputError),
        (["a"], ritz.InvalidInputError),
        (range(300), ritz.LimitError),
    ],
)
def test_bad_shifts_are_refused(client, shifts, error):
    with pytest.raises(error, match="shifts"):
        client.solve(T, B_STAR, shifts=shifts)


def test_the_adjoint_has_a_plan_of_its_own_that_survives_a_restart(start_server):
    server, options = start_server("--no-idle-work"), {"adjoint": True, "preconditioner": "ilu0"}
    with server.connect() as client:
        matrix = client.matrix(A)
        matrix.prepare(**options)
        before = matrix.solve(B, **options)
        server.stop()
        server.start()
        after = matrix.solve(B, **options)
        assert len(client.matrices()) == 1
    assert (after.cache_hit, after.method) == (True, before.method)
    assert after.matvecs == pytest.approx(before.matvecs, rel=0.1)
    assert residual(A.conj().T, after.x, B) <= 1e-8
