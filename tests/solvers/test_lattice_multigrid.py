"""Adaptive multigrid for the Dirac operators: its coarse level, its convergence, and its reuse."""

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose

import ritz
from ritz import gallery
from ritz_solvers import InputError, Solver
from ritz_solvers.adaptive import LatticeAmg, factory, learning
from ritz_solvers.adaptive.galerkin import galerkin
from ritz_solvers.base.arrays import Scratch
from ritz_solvers.base.stepwise import completed
from ritz_solvers.errors import MemoryLimitError
from ritz_solvers.kernels import registers
from ritz_solvers.operators import as_operator
from support import random_array

STEPS = 1 + LatticeAmg().smoothing_steps  # the matvecs of one iteration


@pytest.fixture(scope="module")
def small():
    return gallery.gauge_field((4, 4, 4, 8), sweeps=20)


@pytest.fixture(scope="module")
def large():
    return gallery.gauge_field((8, 8, 8, 8))


@pytest.fixture
def smoothings(monkeypatch):
    """A list that grows by one whenever a basis is learned from nothing."""
    calls, original = [], learning.smoothed_basis
    monkeypatch.setattr(learning, "smoothed_basis", lambda *a: calls.append(1) or original(*a))
    return calls


def checked(solver, dirac, count=1, *, adjoint=False, **options):
    A = as_operator(dirac)
    B = random_array(np.random.default_rng(count), (count, dirac.shape[0]), complex)
    result = solver.solve(B.T, adjoint=adjoint, related=False, **options)
    (A.adjoint() if adjoint else A).apply(np.ascontiguousarray(result.x.T), AX := np.empty_like(B))
    assert (np.linalg.norm(B - AX, axis=1) <= 1e-8 * np.linalg.norm(B, axis=1)).all()
    return result


@pytest.mark.parametrize("shape", [(2, 2, 6, 8), (3, 1, 7, 12)])
def test_the_coarse_operator_is_the_galerkin_product(shape):
    rng = np.random.default_rng(0)
    links = random_array(rng, (4, *shape, 3, 3), complex) / 2
    A = as_operator(ritz.WilsonDirac(links, 0.1, 1.0, 0.2))
    basis = completed(learning.smoothed_basis(A.system.A, np.array([0.5]), 24, 1))
    count, eye = basis.aggregates.count, np.eye(len(basis.test_vectors), dtype=complex)
    basis.prolongation().apply(eye, P := np.full((A.n, len(eye)), np.nan, complex))
    assert_allclose(P.conj().T @ P, eye, atol=1e-5)

    diagonal, hops = completed(galerkin(A.stencil, basis))
    coarse = np.zeros((count, 48, count, 48), complex)
    for box, neighbours in enumerate(basis.aggregates.neighbours):
        coarse[box, :, box] = diagonal[box]
        for direction, other in enumerate(neighbours):
            coarse[box, :, other] += hops[box, :, direction]
    A.apply_lanes(P, AP := np.empty_like(P))
    assert_allclose(coarse.reshape(eye.shape), P.conj().T @ AP, atol=1e-5)


@pytest.mark.parametrize("terms", [(0.15,), (0.13, 1.769), (0.15, 0.0, 0.02), (0.13, 1.769, 0.02)])
@pytest.mark.parametrize("even_odd", [True, False])
def test_every_operator_and_its_adjoint_is_solved(small, terms, even_odd):
    solver = Solver(dirac := ritz.WilsonDirac(small, *terms, even_odd=even_odd))
    for count, adjoint in (1, False), (3, False), (9, False), (2, True):
        result = checked(solver, dirac, count, adjoint=adjoint, preconditioner="amg")
        assert result.matvecs < 35 * STEPS * count


@pytest.mark.parametrize("method", ["gmres", "gmres-dr", "gmres-proj"])
def test_the_flexible_methods_take_it_and_the_others_say_why_not(small, method):
    solver = Solver(dirac := ritz.WilsonDirac(small, 0.15))
    assert checked(solver, dirac, 2, method=method, preconditioner="amg").converged
    with pytest.raises(InputError, match="flexible method: auto, gmres"):
        checked(solver, dirac, method="bicgstab", preconditioner="amg")


def test_iterations_hardly_grow_towards_the_critical_mass(large):
    counts = []
    for kappa in 0.145, 0.157:
        solver = Solver(dirac := ritz.WilsonDirac(large, kappa))
        counts.append(checked(solver, dirac, preconditioner="amg").matvecs / STEPS)
    assert counts[1] < min(2 * counts[0], 22)


@pytest.mark.parametrize(("kappa", "chosen"), [(0.12, "none"), (0.157, "amg")])
def test_auto_takes_it_only_where_it_pays(large, monkeypatch, kappa, chosen):
    monkeypatch.setattr(factory, "_FEWEST_AGGREGATES", 1)
    solver = Solver(dirac := ritz.WilsonDirac(large, kappa))
    checked(solver, dirac, 48)
    assert solver._cache.plans["auto"].config.preconditioner == chosen


def test_auto_does_without_it_if_its_set_up_fails(large, monkeypatch):
    monkeypatch.setattr(factory, "_FEWEST_AGGREGATES", 1)
    monkeypatch.setattr(LatticeAmg, "set_up_steps", 0)
    monkeypatch.setattr(learning, "smoother", lambda *_: 1 / 0)
    solver = Solver(dirac := ritz.WilsonDirac(large, 0.157))
    checked(solver, dirac, 2)
    assert any("amg cannot be set up" in reason for reason in solver.reasons)


def test_a_basis_serves_other_masses_but_no_other_field(small, smoothings):
    first = Solver(dirac := ritz.WilsonDirac(small, 0.15))
    checked(first, dirac, preconditioner="amg")
    for links, kappa, learned in (small, 0.14, 1), (small, 0.155, 1), (small.conj(), 0.15, 2):
        dirac = ritz.WilsonDirac(links, kappa)
        assert checked(Solver(dirac, like=first), dirac, preconditioner="amg").matvecs < 25 * STEPS
        assert len(smoothings) == learned


def test_it_is_stored_and_a_server_finds_the_basis_of_another_mass(small, tmp_path):
    b = np.eye(1, small[0].size // 9 * 12)[0]
    fingerprints, hits = [], []
    for kappa in 0.15, 0.15, 0.14:
        with ritz.local(tmp_path) as client:
            matrix = client.matrix(ritz.WilsonDirac(small, kappa))
            hits.append(matrix.solve(b := np.roll(b, 1), preconditioner="amg").cache_hit)
            fingerprints.append(matrix.fingerprint)
    assert hits == [False, True, False]
    store = zarr.open(tmp_path / "store", mode="r")
    slots = (store[f"default/{each}/preconditioner-amg"] for each in fingerprints[1:])
    assert np.array_equal(*(slot[max(slot.group_keys())]["basis"][:] for slot in slots))


def test_a_tiny_lattice_or_budget_is_refused(small):
    with pytest.raises(InputError, match="at least 8 sites"):
        Solver(ritz.WilsonDirac(small[:, :1, :1, :1, :2], 0.1)).solve(
            np.ones(24), preconditioner="amg"
        )
    with pytest.raises(MemoryLimitError, match="amg needs"):
        Solver(ritz.WilsonDirac(small, 0.1), memory=10**6).solve(
            np.ones(6144), preconditioner="amg"
        )


@pytest.mark.parametrize("floats", [8, 16])
def test_the_cycle_is_the_same_for_each_register_width(small, monkeypatch, floats):
    monkeypatch.setattr(registers, "widest", lambda dtype: (np.float32(0),) * floats)
    A = as_operator(ritz.WilsonDirac(small, 0.12, 1.769)).system.A
    M = completed(LatticeAmg().build(A))
    x = random_array(np.random.default_rng(0), (A.n, 8), np.complex64)
    M.apply(x, together := np.empty_like(x), Scratch())
    M.apply(x[:, :1].astype(complex), alone := np.empty((A.n, 1), complex), Scratch())
    assert_allclose(together[:, :1], alone, atol=1e-2 * abs(alone).max())
