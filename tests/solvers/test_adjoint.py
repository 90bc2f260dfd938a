import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

from grid import EVERY_METHOD, PRECONDITIONERS
from ritz import gallery
from ritz_solvers import Solver
from support import random_matrix, residual


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "options",
    [{"method": name} for name in EVERY_METHOD]
    + [{"preconditioner": name} for name in ["none", *PRECONDITIONERS]],
    ids=str,
)
def test_every_method_and_preconditioner_between_forward_solves(dtype, options):
    A = gallery.convection_diffusion(7) * (1 + 0.3j if dtype is complex else 1)
    solver, B = Solver(A), gallery.right_hand_sides(A, 2)
    for adjoint in (False, True, True, False):
        x = solver.solve(B, adjoint=adjoint, x0=B, **options).x
        assert residual(A.conj().T if adjoint else A, x, B) <= 1e-8


@pytest.mark.parametrize("method", ["auto", "gmres-proj"])
def test_it_uses_the_left_vectors(method):
    A = gallery.bidiagonal()
    b, options = gallery.right_hand_sides(A, 1), {"method": method, "preconditioner": "none"}
    cold, solver = Solver(A).solve(b, adjoint=True, **options), Solver(aslinearoperator(A))
    solver.refine(side="left")
    warm = solver.solve(b, adjoint=True, **options)
    assert warm.cache_hit
    assert warm.matvecs < 0.6 * cold.matvecs


def test_what_it_builds_are_the_left_vectors():
    solver, b = Solver(A := gallery.bidiagonal()), gallery.right_hand_sides(gallery.bidiagonal(), 1)
    solver.solve(b, method="gmres-dr")
    solver.solve(b, method="gmres-dr", adjoint=True, space_rtol=1e-12)
    result = solver.solve(b, method="bicgstab-lr")
    assert result.matvecs < 0.5 * Solver(A).solve(b, method="bicgstab").matvecs


def test_a_factorisation_serves_both_ways():
    solver = Solver(random_matrix(300, complex))
    solver.solve(np.ones(300))
    result = solver.solve(np.ones(300), adjoint=True)
    assert result.method == "direct"
    assert result.cache_hit
    assert solver._cache.adjoint.preconditioners == {}


def test_with_a_symmetry_the_whole_plan_serves():
    A = gallery.wilson((4, 2, 2, 4), kappa=0.15)
    signs, B = np.tile(np.repeat([1, 1, -1, -1], 3), 64), gallery.right_hand_sides(A, 2)
    solver = Solver(A, symmetry=signs)
    solver.solve(B[:, 0], preconditioner="none")
    result = solver.solve(B[:, 1], adjoint=True, x0=B[:, 0], preconditioner="none")
    assert (result.cache_hit, solver._cache.adjoint) == (True, None)
    assert residual(A.conj().T, result.x, B[:, 1]) <= 1e-8
