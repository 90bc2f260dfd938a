"""Refining and downloading subspaces, symmetries, and the Wilson operator, through the service."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import ritz
from ritz import gallery
from ritz_solvers.operators import as_operator
from support import eventually, random_matrix, residual

A = gallery.bidiagonal()
B = gallery.right_hand_sides(A, 4)
LINKS = gallery.gauge_field((2, 4, 2, 4))
WILSON = gallery.wilson((2, 4, 2, 4), 0.13)
GAMMA5 = np.tile(np.repeat([1, -1], 6), 64)


def eigen_residuals(matrix, stored, side):
    values, Y = stored.eigenvectors(side)
    product = (
        matrix @ Y - Y * values if side == "right" else matrix.conj().T @ Y - Y * values.conj()
    )
    return values, np.linalg.norm(product, axis=0)


@pytest.mark.parametrize("first", [None, "gmres-dr", "block-gmres-dr"])
def test_refine_builds_improves_and_enlarges(client, first):
    matrix = client.matrix(A)
    if first:
        matrix.solve(B[:, :2], method=first, k=10, rtol=1e-3)
    matvecs = []
    for k in (10, 30):
        space = matrix.refine(k, tol=1e-6)
        assert_allclose(space.ritz_values, [0.1, *range(1, k)], rtol=1e-5)
        assert (space.residual_norms <= 1.01e-6 * abs(space.ritz_values)).all()
        matvecs.append(matrix.solve(B[:, 3], method="gmres-proj").matvecs)
    assert matvecs[1] < 0.8 * matvecs[0]
    assert matrix.refine(tol=1e-5).matvecs == space.matvecs  # nothing was left to do


def test_a_refinement_that_is_cut_short_leaves_no_worse_a_subspace(client):
    matrix = client.matrix(A)
    matrix.solve(B[:, :2], method="block-gmres-dr", k=10)
    before = matrix.info().spaces[0]
    assert_allclose(matrix.refine(max_matvecs=5, tol=1e-9).ritz_values, before.ritz_values)


def test_refine_reports_progress_and_can_be_interrupted(client, shared_server):
    def interrupt(event):
        raise KeyboardInterrupt(event.matvecs)

    with pytest.raises(KeyboardInterrupt, match=r"[1-9]"):
        client.matrix(gallery.bidiagonal(200_000)).refine(progress=interrupt)
    eventually(shared_server.is_idle, 5)


@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.parametrize("kind", ["real", "complex", "wilson", "symmetry"])
def test_downloaded_vectors_have_the_residuals_that_info_gives(client, side, kind):
    matrix = {"real": A, "complex": random_matrix(300, complex)}.get(kind, WILSON)
    given = ritz.WilsonDirac(LINKS, 0.13) if kind == "wilson" else matrix
    stored = client.matrix(given, symmetry=GAMMA5 if kind == "symmetry" else None)
    with pytest.raises(ritz.NotFoundError, match=f"no {side} vectors"):
        stored.eigenvectors(side)
    space = stored.refine(6, side=side)
    values, norms = eigen_residuals(matrix, stored, side)
    assert_allclose(values, space.ritz_values)
    assert_allclose(norms, space.residual_norms, rtol=1e-3, atol=1e-10)
    assert (norms < 1e-3 * abs(values)).all()


def test_left_vectors_operators_and_symmetries_are_stored_and_reused(start_server):
    server = start_server()
    problems = [
        (A, A, None),
        (ritz.WilsonDirac(LINKS, 0.13), WILSON, None),
        (WILSON, WILSON, GAMMA5),
    ]
    fingerprints = []
    with server.connect() as client:
        for given, matrix, symmetry in problems:
            stored = client.matrix(given, symmetry=symmetry)
            assert stored.solve(np.ones(matrix.shape[0]), method="bicgstab-lr").method == "gmres-dr"
            fingerprints.append(stored.fingerprint)
    server.stop()
    server.start()
    with server.connect() as client:
        for fingerprint, (_, matrix, _) in zip(fingerprints, problems, strict=True):
            stored, b = client.matrix(fingerprint), gallery.right_hand_sides(matrix, 1)
            before = [(space.side, space.matvecs) for space in stored.info().spaces]
            result = stored.solve(b, method="bicgstab-lr")
            assert (result.method, result.cache_hit) == ("bicgstab-lr", True)
            assert residual(matrix, result.x, b) <= 1e-8
            assert [(space.side, space.matvecs) for space in stored.info().spaces] == before
            assert len(before) == (2 if matrix is A else 1)  # a symmetry makes left vectors free


def test_only_the_links_are_stored(client, shared_server):
    info = client.matrix(ritz.WilsonDirac(LINKS, 0.13)).info()
    assert (info.kind, info.n) == ("wilson", 768)
    files = [path for path in (shared_server.data / "store").rglob("*") if path.is_file()]
    assert sum(path.stat().st_size for path in files) < 1.2 * LINKS.nbytes


def test_each_parameter_makes_another_operator(client):
    variants = [
        ritz.WilsonDirac(LINKS, 0.13),
        ritz.WilsonDirac(LINKS, 0.131),
        ritz.WilsonDirac(LINKS.conj(), 0.13),
        ritz.WilsonDirac(LINKS.reshape(4, 4, 2, 2, 4, 3, 3), 0.13),
        ritz.WilsonDirac(LINKS, 0.13, boundary="periodic"),
        ritz.WilsonDirac(LINKS, 0.13, even_odd=False),
    ]
    fingerprints = [client.matrix(dirac).fingerprint for dirac in variants]
    assert len(set(fingerprints)) == len(variants)
    same = ritz.WilsonDirac(np.asfortranarray(LINKS), 0.13, boundary=[1, 1, 1, -1])
    assert client.matrix(same).fingerprint == fingerprints[0]


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda c: ritz.WilsonDirac(LINKS[0], 0.1), "shape"),
        (lambda c: ritz.WilsonDirac(LINKS * np.nan, 0.1), "NaN or infinity in the links"),
        (lambda c: ritz.WilsonDirac(LINKS, np.inf), "kappa"),
        (lambda c: ritz.WilsonDirac(LINKS, 1j), "kappa"),
        (lambda c: ritz.WilsonDirac(LINKS, 0.1, boundary="open"), "boundary"),
        (lambda c: c.solve(ritz.WilsonDirac(LINKS, 0.1), np.ones(384)), "768 rows"),
        (lambda c: c.matrix(WILSON, symmetry=np.ones(768)), "does not hold.* at row"),
        (lambda c: c.matrix(WILSON, symmetry=GAMMA5 * 2), "1 or -1"),
        (lambda c: c.matrix(WILSON, symmetry=GAMMA5[1:]), "768 values"),
        (lambda c: c.matrix(A).refine(0), "k must"),
        (lambda c: c.matrix(A).refine(tol=-1), "tol must"),
        (lambda c: c.matrix(A).refine(side="up"), "right, left"),
        (lambda c: c.matrix(A).eigenvectors("up"), "right, left"),
    ],
)
def test_bad_input_gets_a_clear_error(client, action, words):
    with pytest.raises(ritz.InvalidInputError, match=words):
        action(client)


def test_an_equilibrated_subspace_is_fetched_by_the_name_that_it_is_listed_under(client):
    A = sp.diags_array(np.r_[1e12, np.ones(1999)]) @ gallery.bidiagonal()
    matrix = client.matrix(A)
    matrix.solve(np.ones(2000), preconditioner="jacobi")
    (listed,) = matrix.info().spaces
    assert listed.preconditioner == "jacobi-equilibrated"
    assert len(matrix.eigenvectors(preconditioner=listed.preconditioner)[0]) == listed.k


def test_a_preconditioned_lattice_subspace_comes_on_all_sites(client):
    dirac = ritz.WilsonDirac(ritz.gallery.gauge_field((4, 4, 4, 4), sweeps=2), 0.14)
    (matrix := client.matrix(dirac)).refine(k=4, preconditioner="polynomial")
    _, Y = matrix.eigenvectors(preconditioner="polynomial")
    is_odd = np.indices((4,) * 4).sum(axis=0).ravel().repeat(12) % 2 == 1
    assert np.linalg.norm(Y[~is_odd], axis=0) == pytest.approx(1)
    as_operator(dirac).apply(Y.T.copy(), AY := np.empty(Y.T.shape, complex))
    assert abs(AY[:, is_odd]).max() < 1e-12
