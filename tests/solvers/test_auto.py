import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import ritz
from ritz import gallery
from ritz_solvers import Solver
from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.planner import tuning
from support import data_file, residual

BARE = {"preconditioner": "none"}
PUBLIC = [
    "add20",
    "bayer10",
    "cage11",
    "conf5.0-00l4x4-1000",
    "e05r0000",
    "jpwh_991",
    "memplus",
    "orsirr_1",
    "raefsky2",
    "sherman1",
    "sherman4",
    "sherman5",
    "utm3060",
    "young1c",
]


def public(name):
    return ritz.read_matrix(data_file(f"matrices/{name}.mtx.gz"))


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_matrix_solves_with_default_options(name):
    A = public(name)
    solver = Solver(A)
    for B in np.split(gallery.right_hand_sides(A, 4), [1], axis=1):
        result = solver.solve(B)
        assert residual(A, result.x, B) <= 1e-8
    assert result.cache_hit


def test_the_hopeless_public_matrix_says_so():
    A = public("lnsp3937")
    b = gallery.right_hand_sides(A, 1)
    result = Solver(A).solve(b)
    assert result.columns[0].status.name == "STAGNATED"
    assert 1e-8 < result.residual < 1e-2


@pytest.mark.parametrize("size", [1e8, 1e100])
def test_a_badly_scaled_but_harmless_matrix(size):
    assert Solver(np.diag([1 / size, 1, size])).solve(np.ones(3)).converged


def test_a_singular_but_consistent_system():
    L = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(30, 30)).tolil()
    L[0, 0] = L[-1, -1] = 1
    A = sp.kronsum(L, L).tocsr()
    solver, B = Solver(A), A @ gallery.right_hand_sides(A, 4)
    assert not solver.solve(np.ones(900)).converged
    assert residual(A, solver.solve(B).x, B) <= 1e-8


def test_prepare_grows_the_subspace_while_that_pays():
    A = gallery.helmholtz(16, wavelengths=2)
    solver, (first, before, after) = Solver(A), gallery.right_hand_sides(A, 3).T
    solver.solve(first, **BARE)
    unprepared = solver.solve(before, **BARE)
    solver.prepare("none")
    assert solver.space.k > 40
    assert solver.solve(after, **BARE).matvecs < 0.7 * unprepared.matvecs


def test_a_backlog_pays_for_tuning_and_a_few_columns_do_not():
    A = gallery.helmholtz(16, wavelengths=2)
    solver = Solver(A)
    solver.solve(gallery.right_hand_sides(A, 3), **BARE)
    assert len(solver.choices) == 1
    assert solver.solve(gallery.right_hand_sides(A, 128, seed=1), **BARE).converged
    assert len(solver.choices) > 1


def test_the_planner_stays_within_its_memory():
    A, budget = gallery.helmholtz(16, wavelengths=2), 12 << 20
    solver, B = Solver(A, memory=budget), gallery.right_hand_sides(A, 5)
    tracemalloc.start()
    try:
        solver.prepare()
        assert solver.solve(B).converged
        assert tracemalloc.get_traced_memory()[1] <= budget
    finally:
        tracemalloc.stop()


def test_gmres_dr_at_first_sight_and_gmres_proj_after():
    A = gallery.bidiagonal()
    solver = Solver(A)
    cold, warm = (solver.solve(b, **BARE) for b in gallery.right_hand_sides(A, 2).T)
    assert (cold.method, cold.cache_hit) == ("gmres-dr", False)
    assert (warm.method, warm.cache_hit) == ("gmres-proj", True)
    assert warm.matvecs < 0.6 * cold.matvecs


@pytest.mark.parametrize(
    "early", [{"rtol": 0.3}, {"rtol": 0.03}, {"max_matvecs": 90}, {"max_matvecs": 2}]
)
def test_a_poor_subspace_is_never_final(early):
    A = gallery.bidiagonal()
    B = gallery.right_hand_sides(A, 4)
    solver = Solver(A)
    solver.solve(B[:, 0], **early, **BARE)
    second, _, last = (solver.solve(b, **BARE) for b in B.T[1:])
    assert second.method.endswith("gmres-dr")
    assert last.matvecs < 0.7 * Solver(A).solve(B[:, 3], **BARE).matvecs


def test_auto_notices_a_related_right_hand_side():
    A = gallery.bidiagonal()
    b, noise = gallery.right_hand_sides(A, 2).T
    costs = {}
    for related in (None, False):
        solver = Solver(A)
        solver.solve(b, **BARE)
        costs[related] = solver.solve(b + 1e-6 * noise, related=related, **BARE).matvecs
    assert costs[None] < costs[False] / 2


def test_auto_outgrows_sizes_at_which_gmres_dr_stagnates():
    A, b = public("sherman5"), ritz.read_vectors(data_file("rhs/sherman5_b.mtx.gz"))
    assert not Solver(A).solve(b, method="gmres-dr", m=25, k=10, max_matvecs=6000).converged
    result = Solver(A).solve(b, m=5, k=10, max_matvecs=6000, **BARE)
    assert residual(A, result.x, b) <= 1e-8


@pytest.mark.parametrize("name", ["add20", "e05r0000", "jpwh_991", "sherman5", "young1c"])
def test_a_stored_subspace_never_costs_many_more_matvecs(name):
    A = public(name)
    first, *others = gallery.right_hand_sides(A, 4).T
    cold = np.mean([Solver(A).solve(b, **BARE).matvecs for b in others])
    solver = Solver(A)
    solver.solve(first, **BARE)
    warm = [solver.solve(b, **BARE) for b in others]
    assert all(result.converged and result.matvecs <= 1.1 * cold for result in warm)


def test_a_plan_whose_subspace_was_replaced_can_be_prepared_again():
    A = gallery.bidiagonal()
    solver = Solver(A)
    solver.prepare("none")
    solver.solve(np.ones(2000), method="gmres-dr", m=20, k=2)
    solver.prepare("none")
    assert solver.space.k >= 20


def test_tuning_does_not_overwrite_a_subspace_that_was_refined_meanwhile(monkeypatch):
    solver, grow = Solver(gallery.bidiagonal()), tuning.continue_gmres_dr
    solver.solve(np.ones(2000), **BARE)
    monkeypatch.setattr(tuning, "continue_gmres_dr", lambda *a: solver.refine(k=100) or grow(*a))
    where = solver._A, solver._cache, "none"
    tuning.take_step(*where, tuning.choose_step(*where, lambda _: True), Cancellation())
    assert solver.space.k == 100
