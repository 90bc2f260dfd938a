import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from grid import ADJOINT_METHODS, BLOCK_METHODS, DEFLATED_METHODS, NAMED_METHODS
from ritz import gallery
from ritz_solvers import InputError, Solver
from support import assert_sound, random_matrix, residual

dtypes = pytest.mark.parametrize("dtype", [np.float64, np.complex128])


def counting(A):
    calls = []
    forward, adjoint = (lambda x, M=M: calls.append(1) or M @ x for M in (A, A.conj().T))
    return sla.LinearOperator(A.shape, forward, adjoint, dtype=A.dtype), calls


@dtypes
@pytest.mark.parametrize("method", NAMED_METHODS)
def test_every_method_solves_counts_its_matvecs_and_reports_itself(dtype, method):
    A = random_matrix(300, dtype)
    operator, calls = counting(A)
    solver = Solver(operator)
    for B in np.split(gallery.right_hand_sides(A, 6), 2, axis=1):
        calls.clear()
        result = solver.solve(B, method=method)
        assert (result.converged, result.matvecs, result.x.dtype) == (True, len(calls), dtype)
        assert residual(A, result.x, B) <= 1e-8
    assert result.method == method
    assert result.cache_hit == (method in DEFLATED_METHODS)


@dtypes
@pytest.mark.parametrize("method", ["gmres-e", "gmres-deflation", "bicgstab-lr", "block-qmr-lr"])
@pytest.mark.parametrize("factor", [1, -1])
def test_deflation_pays_whichever_way_the_spectrum_points(dtype, method, factor):
    A = gallery.bidiagonal(1000) * (factor if dtype is np.float64 else 1j * factor)
    first, b = gallery.right_hand_sides(A, 2).T
    solver = Solver(A)
    solver.solve(first, method=method, space_rtol=1e-12)
    plain = solver.solve(b, method="block-qmr" if "qmr" in method else "bicgstab")
    assert solver.solve(b, method=method).matvecs < 0.6 * plain.matvecs


@dtypes
def test_bicgstab_follows_scipys(dtype):
    A = random_matrix(300, dtype) + sp.eye_array(300)
    b, theirs = gallery.right_hand_sides(A, 1)[:, 0], []
    sla.bicgstab(A, b, maxiter=8, callback=lambda x: theirs.append(residual(A, x, b)))
    assert_allclose(Solver(A).solve(b, method="bicgstab").columns[0].history[2:17:2], theirs, 1e-6)


def test_qmr_follows_scipys():
    A = random_matrix(300)
    b, theirs = gallery.right_hand_sides(A, 1)[:, 0], []
    sla.qmr(A, b, maxiter=10, callback=lambda x: theirs.append(residual(A, x, b)))
    ours = Solver(A).solve(b, method="block-qmr").columns[0].history
    assert_allclose(ours[1:20:2], theirs, 1e-6)


def test_qmr_recovers_from_a_serious_breakdown():
    A, b = np.roll(np.eye(5), 1, axis=0), np.eye(5)[0]  # A b and A^H b are orthogonal
    assert residual(A, Solver(A).solve(b, method="block-qmr").x, b) <= 1e-8


@dtypes
@pytest.mark.parametrize("method", BLOCK_METHODS)
def test_dependent_columns_cost_no_more_than_their_checks(dtype, method):
    A = random_matrix(400, dtype)
    B = gallery.right_hand_sides(A, 3)
    solver = Solver(A)
    solver.solve(B[:, 2], method=method, m=60, k=10)
    independent = solver.solve(B[:, :2], method=method, m=60, k=10)
    block = B[:, :2] @ [[1, 0, 1, 2, 0, 1e-9], [0, 1, 1, -3, 0, 0]]
    result = solver.solve(block, method=method, m=60, k=10)
    assert result.converged
    assert result.matvecs <= 1.3 * independent.matvecs


@pytest.mark.parametrize("method", ["block-gmres-dr", "block-gmres-proj"])
def test_a_converged_column_leaves_the_block(method):
    A = gallery.bidiagonal(500)
    b, other = gallery.right_hand_sides(A, 2).T
    solver = Solver(A)
    solver.solve(other, method="gmres-dr")
    options = {"method": method, "m": 40, "rtol": 0, "atol": 1e-8}
    alone = solver.solve(b, **options).matvecs
    assert solver.solve(np.column_stack([b, 1e-9 * other]), **options).matvecs < 1.2 * alone


@dtypes
def test_block_and_single_subspaces_serve_each_other(dtype):
    A = gallery.bidiagonal(300).astype(dtype)
    B = gallery.right_hand_sides(A, 8)
    for builder, first, p in ("block-gmres-dr", B[:, :4], 4), ("gmres-dr", B[:, 0], 1):
        solver = Solver(A)
        solver.solve(first, method=builder, k=12)
        assert len(solver.space.V) == solver.space.k + p
        assert_sound(A, solver.space)
        plain = solver.solve(B[:, 4:], method="bicgstab").matvecs
        for method in ("gmres-proj", "block-gmres-proj"):
            result = solver.solve(B[:, 4:], method=method)
            assert (result.method, result.converged) == (method, True)
            assert result.matvecs < 0.8 * plain


@dtypes
@pytest.mark.parametrize("method", BLOCK_METHODS)
@given(n=st.integers(1, 25), p=st.integers(1, 9), block_size=st.integers(1, 9))
def test_blocks_of_any_shape(dtype, method, n, p, block_size):
    A = random_matrix(25, dtype, seed=p)[:n, :n]
    B = gallery.right_hand_sides(A, p)
    result = Solver(A).solve(B, method=method, block_size=block_size)
    assert residual(A, result.x, B) <= 1e-8


def test_a_tighter_first_solve_gives_a_better_subspace_even_below_rounding():
    A, errors = gallery.bidiagonal(), []
    for space_rtol in (None, 1e-12, 1e-25):
        solver = Solver(A)
        b = gallery.right_hand_sides(A, 1)
        assert solver.solve(b, method="gmres-dr", m=25, k=10, space_rtol=space_rtol).converged
        assert solver.space.H.shape == (11, 10)
        errors.append(solver.space.ritz_pairs[2][3])
    assert errors[0] > 10 * errors[1] > 100 * errors[2]


@pytest.mark.parametrize("method", ADJOINT_METHODS)
def test_an_operator_without_an_adjoint_is_refused_by_methods_that_need_one(method):
    operator = sla.LinearOperator((50, 50), random_matrix(50).dot, dtype=float)
    with pytest.raises(InputError, match="rmatvec"):
        Solver(operator).solve(np.ones((50, 2)), method=method, block_size=1)


def test_a_declared_symmetry_is_verified_for_an_operator_too():
    A, signs = gallery.wilson((2, 2, 2, 2), 0.12), np.tile(np.repeat([1, -1], 6), 16)
    operator = sla.LinearOperator(A.shape, A.dot, dtype=complex)  # no adjoint is needed
    result = Solver(operator, symmetry=signs).solve(np.eye(192, 2), method="bicgstab-lr")
    assert (result.converged, result.columns[1].method) == (True, "bicgstab-lr")
    with pytest.raises(InputError, match="does not hold"):
        Solver(operator, symmetry=np.ones(192))
