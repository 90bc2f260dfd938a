import numpy as np
import pytest

import ritz
from ritz import gallery
from ritz_solvers import Solver
from support import data_file, residual


def test_gmres_dr_at_first_sight_and_gmres_proj_after():
    A = gallery.bidiagonal()
    solver = Solver(A)
    cold, warm = (solver.solve(b) for b in gallery.right_hand_sides(A, 2).T)
    assert (cold.method, cold.cache_hit) == ("gmres-dr", False)
    assert (warm.method, warm.cache_hit) == ("gmres-proj", True)
    assert warm.matvecs < 0.6 * cold.matvecs


@pytest.mark.parametrize("early", [{"rtol": 0.3}, {"rtol": 0.03}, {"max_matvecs": 90}])
def test_a_poor_space_is_never_final(early):
    A = gallery.bidiagonal()
    B = gallery.right_hand_sides(A, 4)
    solver = Solver(A)
    solver.solve(B[:, 0], **early)
    second, _, last = (solver.solve(b) for b in B.T[1:])
    assert second.method.endswith("gmres-dr")
    assert last.matvecs < 0.7 * Solver(A).solve(B[:, 3]).matvecs


def test_auto_notices_a_related_right_hand_side():
    A = gallery.bidiagonal()
    b, noise = gallery.right_hand_sides(A, 2).T
    costs = {}
    for related in (None, False):
        solver = Solver(A)
        solver.solve(b)
        costs[related] = solver.solve(b + 1e-6 * noise, related=related).matvecs
    assert costs[None] < costs[False] / 2


def test_auto_outgrows_sizes_at_which_gmres_dr_stagnates():
    A = ritz.read_matrix(data_file("matrices/sherman5.mtx.gz"))
    b = ritz.read_vectors(data_file("rhs/sherman5_b.mtx.gz"))
    assert not Solver(A).solve(b, method="gmres-dr", m=25, k=10, max_matvecs=6000).converged
    result = Solver(A).solve(b, m=5, k=10, max_matvecs=6000)
    assert residual(A, result.x, b) <= 1e-8


@pytest.mark.parametrize("name", ["add20", "e05r0000", "jpwh_991", "sherman1", "young1c"])
def test_a_stored_space_never_makes_a_solve_much_slower(name):
    A = ritz.read_matrix(data_file(f"matrices/{name}.mtx.gz"))
    B = gallery.right_hand_sides(A, 5)
    cold = np.mean([Solver(A).solve(b).matvecs for b in B.T[1:]])
    warm = Solver(A).solve(B)
    assert warm.converged
    assert max(column.matvecs for column in warm.columns[1:]) <= 1.1 * cold
