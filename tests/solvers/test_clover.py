"""The clover term and the twisted mass, against matrices assembled from their definition."""

from itertools import permutations

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose

import ritz
from ritz import gallery
from ritz.gallery.qcd import GAMMA, hopping
from ritz_solvers import Solver
from ritz_solvers.operators import as_operator
from support import random_array, residual

KAPPA = 0.11
TERMS = [(1.5, 0.0), (0.0, 0.3), (1.5, -0.3)]


def loop(links, steps):
    """The product of the links along a path from each site. A step is (direction, 1 or -1)."""
    offset, product = np.zeros(4, int), np.eye(3)
    for mu, sign in steps:
        offset[mu] -= sign < 0
        U = np.roll(links[mu], -offset, (0, 1, 2, 3))
        product = product @ (U if sign > 0 else U.conj().swapaxes(-1, -2))
        offset[mu] += sign > 0
    return product.reshape(-1, 3, 3)


def leaves(links, mu, nu):
    square = [(mu, 1), (nu, 1), (mu, -1), (nu, -1)]
    return sum(loop(links, square[i:] + square[:i]) for i in range(4))


def assembled(links, kappa, clover, twisted_mass):
    gamma5 = GAMMA[0] @ GAMMA[1] @ GAMMA[2] @ GAMMA[3]
    assert_allclose(gamma5, np.diag([1, 1, -1, -1]))
    blocks = np.kron(np.eye(4) + 2j * kappa * twisted_mass * gamma5, np.eye(3))
    for mu, nu in permutations(range(4), 2):
        sigma = 0.5j * (GAMMA[mu] @ GAMMA[nu] - GAMMA[nu] @ GAMMA[mu])
        F = (leaves(links, mu, nu) - leaves(links, nu, mu)) / 8
        blocks = blocks + 0.5j * kappa * clover * np.kron(sigma[None], F)
    return sp.csr_array(sp.block_diag(blocks)) - kappa * hopping(links)


@pytest.fixture(scope="module")
def links():
    return gallery.gauge_field((2, 4, 4, 4), sweeps=5)


@pytest.mark.parametrize("shape", [(2, 4, 6, 2), (3, 2, 1, 5)])
@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize(("dtype", "L"), [(complex, 1), (complex, 2), ("c8", 4), ("c8", 8)])
def test_the_stencil_and_its_adjoint_equal_the_definition(shape, terms, dtype, L):
    rng = np.random.default_rng(0)
    links = random_array(rng, (4, *shape, 3, 3), complex) / 2
    stencil = as_operator(ritz.WilsonDirac(links, KAPPA, *terms))
    A = assembled(links, KAPPA, *terms)
    x = random_array(rng, (stencil.n, L), complex).astype(dtype)
    for operator, matrix in (stencil, A), (stencil.adjoint(), A.conj().T):
        operator.apply_lanes(x, out := np.full_like(x, np.nan))
        assert_allclose(out, matrix @ x, atol=200 * np.finfo(dtype).eps)
    assert (stencil.signs is None) == bool(terms[1])


@pytest.mark.parametrize("terms", TERMS)
def test_the_operator_is_gauge_covariant(links, terms):
    rng = np.random.default_rng(0)
    g = np.linalg.qr(random_array(rng, links.shape[1:], complex))[0]
    moved = np.array(
        [g @ links[mu] @ np.roll(g, -1, mu).conj().swapaxes(-1, -2) for mu in range(4)]
    )

    def rotated(v):
        return np.einsum("nab,nsb->nsa", g.reshape(-1, 3, 3), v.reshape(-1, 4, 3)).ravel()

    b = random_array(rng, links[0].size // 9 * 12, complex)
    x, y = (
        Solver(ritz.WilsonDirac(field, KAPPA, *terms)).solve(source, rtol=1e-12).x
        for field, source in ((links, b), (moved, rotated(b)))
    )
    assert_allclose(y, rotated(x), atol=1e-9)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("method", ["auto", "gmres-proj", "bicgstab-lr", "block-qmr"])
@pytest.mark.parametrize("adjoint", [False, True])
def test_even_odd_reduction_is_invisible(links, terms, method, adjoint):
    A, dirac = assembled(links, KAPPA, *terms), ritz.WilsonDirac(links, KAPPA, *terms)
    B, solver = random_array(np.random.default_rng(0), (A.shape[0], 3), complex), Solver(dirac)
    assert as_operator(dirac).system.reduces
    for columns in B[:, 0], B[:, 1:]:
        x = solver.solve(columns, method=method, adjoint=adjoint).x
        assert residual(A.conj().T if adjoint else A, x, columns) <= 1e-8


def test_a_singular_site_term_is_not_reduced(links):
    unit = assembled(links, KAPPA, 1.0, 0.0)[12:24, 12:24].toarray() - np.eye(12)
    clover = -1 / np.linalg.eigvalsh(unit)[0]
    assert not as_operator(ritz.WilsonDirac(links, KAPPA, clover)).system.reduces


def test_the_clover_operator_turns_singular_near_the_published_kappa():
    """kappa_c = 0.1352 at beta = 6.0 and c_sw = 1.769: Luescher et al., hep-lat/9609035."""
    field, kappas, lowest = gallery.gauge_field((8, 8, 8, 8)), [0.130, 0.133], []
    for kappa in kappas:
        solver = Solver(ritz.WilsonDirac(field, kappa, 1.769))
        solver.refine(k=6, tol=1e-2)
        lowest.append(solver.space.ritz_pairs[0].real.min())
    assert np.polyfit(lowest, kappas, 1)[1] == pytest.approx(0.1352, abs=0.001)


def test_the_terms_reach_the_server_and_the_store(links, tmp_path):
    b, fingerprints = np.eye(links[0].size // 9 * 12)[0], {}
    with ritz.local(tmp_path) as client:
        for terms in (0.0, 0.0), *TERMS:
            fingerprints[terms] = client.matrix(ritz.WilsonDirac(links, KAPPA, *terms)).fingerprint
    with ritz.local(tmp_path) as client:
        for terms, fingerprint in fingerprints.items():
            x = client.matrix(fingerprint).solve(b).x
            assert_allclose(x, spla.spsolve(assembled(links, KAPPA, *terms), b), atol=1e-7)


@pytest.mark.parametrize("name", ["clover", "twisted_mass"])
@pytest.mark.parametrize("value", [np.nan, 1j, "periodic"])
def test_a_bad_coefficient_is_named(links, name, value):
    with pytest.raises(ritz.InvalidInputError, match=name):
        ritz.WilsonDirac(links, KAPPA, **{name: value})
