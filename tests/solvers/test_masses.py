"""Real shifts of a Dirac operator, each solved as the operator of another mass."""

import numpy as np
import pytest

import ritz
from ritz import gallery
from ritz_solvers import Solver
from ritz_solvers.adaptive import factory
from ritz_solvers.operators import as_operator
from ritz_solvers.planner import separate_shifts
from ritz_solvers.planner.selection import Selection

MASSES = [-0.05, 0.01, 0.0, -0.05]


@pytest.fixture(autouse=True)
def small_lattices_count(monkeypatch):
    monkeypatch.setattr(separate_shifts, "_TRIVIAL", 0)


def worst(dirac, x, B, shifts, adjoint=False):
    A, norms = as_operator(dirac), []
    for shift, X in zip(shifts, x, strict=True):
        X = np.ascontiguousarray(X.T)
        (A.adjoint() if adjoint else A).apply(X, AX := np.empty_like(X))
        norms += [np.linalg.norm(B.T - AX + shift * X, axis=1) / np.linalg.norm(B, axis=0)]
    return np.max(norms)


@pytest.mark.parametrize("terms", [{}, {"clover": 1.0}, {"clover": 1.0, "twisted_mass": 0.1}])
@pytest.mark.parametrize("adjoint", [False, True])
def test_each_mass_of_a_dirac_operator_is_reduced_and_batched(terms, adjoint):
    dirac = ritz.WilsonDirac(gallery.gauge_field((4, 4, 4, 4)), 0.135, **terms)
    solver, B = Solver(dirac), np.eye(dirac.shape[0], 24)
    result = solver.solve(B, shifts=MASSES, adjoint=adjoint)
    assert worst(dirac, result.x, B, MASSES, adjoint) <= 1e-8
    assert not any(name.endswith("-sh") for name in result.columns[-1].methods)


def test_masses_share_the_links_and_the_coarse_space_of_the_lightest(monkeypatch):
    monkeypatch.setattr(factory, "_FEWEST_AGGREGATES", 1)
    monkeypatch.setattr(Selection, "_loses_to_multigrid", lambda self, *_: self._has_multigrid)
    dirac = ritz.WilsonDirac(gallery.gauge_field((8, 4, 4, 4)), 0.15)
    result = (solver := Solver(dirac)).solve(B := np.eye(dirac.shape[0], 24), shifts=MASSES)
    assert worst(dirac, result.x, B, MASSES) <= 1e-8
    systems = solver._cache.shifted.systems.values()
    assert len({id(each.cache.preconditioners["amg"].basis) for each in systems}) == 1
    assert len({id(each.A.stencil._links) for each in systems}) == 1


def test_only_a_later_call_is_a_hit_and_a_repeated_mass_takes_no_matvecs():
    dirac = ritz.WilsonDirac(gallery.gauge_field((4, 4, 4, 8)), 0.15)
    solver, B = Solver(dirac), np.eye(dirac.shape[0], 24)
    assert not solver.solve(B[:, :12], shifts=MASSES).cache_hit
    later = solver.solve(B[:, 12:], shifts=MASSES)
    assert later.cache_hit
    assert worst(dirac, later.x, B[:, 12:], MASSES) <= 1e-8
    assert not any(column.matvecs for column in later.columns[-12:])


def test_complex_shifts_of_a_dirac_operator_stay_together():
    dirac, shifts = ritz.WilsonDirac(gallery.gauge_field((4, 4, 4, 4)), 0.135), [0, 0.1j]
    result = Solver(dirac).solve(B := np.eye(dirac.shape[0], 8), shifts=shifts)
    assert worst(dirac, result.x, B, shifts) <= 1e-8
    assert result.columns[-1].methods[0].endswith("-sh")


def test_a_subspace_that_many_columns_improve_stays_orthonormal():
    dirac = ritz.WilsonDirac(gallery.gauge_field((4, 4, 4, 8), beta=6.0), 0.1875)
    result = (solver := Solver(dirac)).solve(B := np.eye(dirac.shape[0], 4), max_matvecs=400)
    assert worst(dirac, [result.x], B, [0]) <= 1e-8
    V = solver._cache.right_subspace("none").V
    assert abs(V.conj() @ V.T - np.eye(len(V))).max() < 1e-9
