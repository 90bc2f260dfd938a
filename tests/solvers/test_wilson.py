import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import ritz
from grid import EVERY_METHOD
from ritz import gallery
from ritz.gallery.qcd import hopping
from ritz_solvers import Solver
from ritz_solvers.base import threads as thread_module
from ritz_solvers.operators import as_operator
from ritz_solvers.operators.wilson import stencil as wilson
from ritz_solvers.runtime.cores import Cores
from support import random_array, residual

KAPPA = 0.12


def assembled(links, boundary=(1, 1, 1, -1)):
    links = links.copy()
    for mu, factor in enumerate(np.multiply(boundary, (1, 1, 1, -1))):  # `hopping` has the -1
        np.moveaxis(links[mu], mu, 0)[-1] *= factor
    return sp.eye_array(links[0].size // 9 * 12) - KAPPA * hopping(links)


@pytest.fixture(scope="module")
def links():
    return gallery.gauge_field((2, 4, 2, 4), sweeps=5)


@pytest.mark.parametrize("shape", [(2, 4, 6, 2), (3, 2, 1, 5), (1, 1, 1, 1)])
@pytest.mark.parametrize("boundary", [(1, 1, 1, -1), (1, 1, 1, 1), (1j, -1, np.exp(0.3j), 0)])
@pytest.mark.parametrize("threads", [1, 3])
def test_the_stencil_equals_the_assembled_matrix(shape, boundary, threads, monkeypatch):
    monkeypatch.setattr(thread_module, "GRAIN", 8)
    rng = np.random.default_rng(0)
    links = random_array(rng, (4, *shape, 3, 3), complex)
    stencil = as_operator(ritz.WilsonDirac(links, KAPPA, boundary=boundary))
    A = assembled(links, boundary)
    X = random_array(rng, (2, stencil.n), complex)
    out = np.full_like(X, np.nan)
    with Cores(threads).hold():
        for operator, matrix in (stencil, A), (stencil.adjoint(), A.conj().T):
            operator.apply(X, out)
            assert_allclose(out.T, matrix @ X.T, atol=1e-13)
    S = sp.diags_array(stencil.signs.astype(float))
    assert abs(S @ A @ S - A.conj().T).max() < 1e-15


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_even_odd_reduction_is_invisible(links, method):
    A, solver = assembled(links), Solver(ritz.WilsonDirac(links, KAPPA))
    B = np.column_stack([gallery.right_hand_sides(A, 2), np.eye(768)[:, [0, 12]]])  # 12 is odd
    for x0 in (None, B[::-1]):
        result = solver.solve(B, x0=x0, method=method)
        assert result.converged
        assert_allclose(result.residual, residual(A, result.x, B), rtol=1e-4)
        assert result.residual <= 1e-8


def test_even_odd_reduction_is_the_default_and_pays(links):
    b = np.eye(768)[0]
    reduced, whole = (
        Solver(ritz.WilsonDirac(links, KAPPA, **options)).solve(b, method="gmres")
        for options in ({}, {"even_odd": False})
    )
    assert reduced.matvecs < 0.7 * whole.matvecs
    assert_allclose(reduced.x, whole.x, atol=1e-7)


@pytest.mark.parametrize("limit", [None, 1, 2, 3, 10])
def test_every_hop_is_counted_and_within_the_limit(links, monkeypatch, limit):
    sites, hop = [], wilson.hop
    monkeypatch.setattr(wilson, "hop", lambda t, *rest: sites.append(len(t[0])) or hop(t, *rest))
    solver = Solver(ritz.WilsonDirac(links, KAPPA))
    result = solver.solve(np.ones(768), x0=np.ones(768), method="gmres", max_matvecs=limit)
    assert result.matvecs == sum(sites) / 64 <= (limit or 99)


def test_an_odd_source_with_no_hopping_needs_no_iteration(links):
    b = np.eye(768)[12]
    assert_allclose(Solver(ritz.WilsonDirac(links, 0.0)).solve(b).x, b)


def test_the_gauge_field_is_su3_with_the_known_plaquette():
    U = gallery.gauge_field((4, 4, 4, 4), beta=6.0)
    assert_allclose(U @ U.conj().swapaxes(-1, -2) - np.eye(3), 0, atol=1e-12)
    assert_allclose(np.linalg.det(U), 1, atol=1e-12)
    assert gallery.plaquette(U) == pytest.approx(0.594, abs=0.015)
