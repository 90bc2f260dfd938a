"""Inputs that are known to break Krylov solvers, for every method, with and without a server."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.testing import assert_allclose, assert_array_equal

from grid import EVERY_METHOD
from ritz import gallery
from ritz_solvers import Solver
from support import B_STAR, X_STAR, T, random_matrix, residual

pytestmark = pytest.mark.filterwarnings("ignore::ritz.ConvergenceWarning")

# These matrices are so small that `auto` would factorise them all, so it also runs without.
every_method = pytest.mark.parametrize("method", [*EVERY_METHOD, "auto, bare"])


class Named:
    """A matrix whose `solve` understands the extra name."""

    def __init__(self, matrix):
        self.matrix = matrix

    def solve(self, b, method="auto", **options):
        bare = {"preconditioner": "none"} if method == "auto, bare" else {}
        return self.matrix.solve(b, method=method.removesuffix(", bare"), **bare, **options)


@pytest.fixture(params=["in-process", "service"])
def fresh(request):
    """Gives something with `solve`, for a matrix of which nothing is stored."""
    if request.param == "in-process":
        return lambda A: Named(Solver(A))
    client = request.getfixturevalue("client")

    def matrix(A):
        client.matrix(A).forget()
        return Named(client.matrix(A))

    return matrix


def stored_values(named):
    matrix = named.matrix
    if isinstance(matrix, Solver):
        return [matrix.space.ritz_pairs[0]] if matrix.space else []
    return [space.ritz_values for space in matrix.info().spaces]


@every_method
def test_zero_right_hand_side(fresh, method):
    matrix = fresh(T)
    for _ in ("cold", "warm"):
        before = stored_values(matrix)
        for x0 in (None, X_STAR):
            result = matrix.solve(np.zeros(3), x0=x0, method=method)
            assert (result.converged, result.residual, result.matvecs) == (True, 0, 0)
            assert_array_equal(result.x, 0)
        assert_array_equal(stored_values(matrix), before)
        matrix.solve(B_STAR, method="gmres-dr")


@every_method
def test_initial_guess(fresh, method):
    exact = fresh(T).solve(B_STAR, x0=X_STAR, method=method)
    assert (exact.converged, exact.matvecs) == (True, 1)
    assert_array_equal(exact.x, X_STAR)
    for x0 in ([1, 0, 0], [1e308, -1e308, 1e308]):
        assert_allclose(fresh(T).solve(B_STAR, x0=x0, method=method).x, X_STAR, rtol=1e-7)


@every_method
def test_early_invariant_subspace_and_k_above_n(fresh, method):
    matrix = fresh(2 * np.eye(3))
    for b in np.array([1, 1j, 2 - 1j]), np.array([1, 0, 0]):
        assert_allclose(matrix.solve(b, method=method, m=25, k=10).x, b / 2, atol=1e-14)


def test_stagnation_with_a_singular_hessenberg_matrix(fresh):
    shift, e = np.roll(np.eye(8), 1, axis=0), np.eye(8)
    stuck = fresh(shift).solve(e[0], method="gmres", m=3)
    assert (stuck.columns[0].status.name, stuck.residual) == ("STAGNATED", 1)
    assert_allclose(fresh(shift).solve(e[0], method="gmres", m=8).x, e[7], atol=1e-14)
    assert_allclose(fresh(shift).solve(e[0], m=1, k=1).x, e[7], atol=1e-8)


@every_method
def test_stagnation_is_reported_truthfully(fresh, method):
    shift, b = np.roll(np.eye(8), 1, axis=0), np.eye(8)[0]
    matrix = fresh(shift)
    for _ in ("cold", "warm"):
        result = matrix.solve(b, method=method, m=3, k=1)
        assert_allclose(result.residual, residual(shift, result.x, b), atol=1e-14)
        assert result.converged == (result.residual <= 1e-8)


@every_method
@pytest.mark.parametrize("c", [1e-20, 1e-170, 1e170])
def test_scale_of_b(fresh, method, c):
    plain, scaled = (fresh(T).solve(s * B_STAR, method=method) for s in (1, c))
    assert_allclose(scaled.x / c, X_STAR, rtol=1e-7)
    assert (scaled.converged, scaled.matvecs) == (True, plain.matvecs)


@every_method
@pytest.mark.parametrize("c", [1e-200, 1e-50, 1e50, 1e200])
def test_scale_of_the_matrix(fresh, method, c):
    A = random_matrix(100)
    B = gallery.right_hand_sides(A, 3)
    plain, scaled = (fresh(s * A).solve(B, method=method) for s in (1, c))
    assert scaled.converged
    assert residual(A, scaled.x * c, B) <= 1.001e-8
    assert scaled.matvecs <= 1.25 * plain.matvecs


@every_method
@pytest.mark.parametrize("c", [1e-200, 1e200])
def test_a_solution_beyond_double_precision_is_not_converged(fresh, method, c):
    result = fresh(T / c).solve(B_STAR * c, method=method)
    assert not result.converged
    assert np.isfinite(result.x).all()


@every_method
def test_singular_matrix(fresh, method):
    A = np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 2]])
    matrix = fresh(A)
    for _ in ("cold", "warm"):
        b = np.array([1.0, 0, 2])
        result = matrix.solve(b, method=method)
        assert not result.converged
        assert 0.3162 <= result.residual <= 1
        assert_allclose(result.residual, residual(A, result.x, b))
        b = np.array([1.0, -1, 2])
        assert residual(A, matrix.solve(b, method=method).x, b) <= 1e-8


@every_method
def test_zero_matrix(fresh, method):
    result = fresh(sp.csr_array((3, 3))).solve(B_STAR, method=method)
    assert (result.converged, result.residual) == (False, 1)
    assert_array_equal(result.x, 0)


@every_method
def test_rank_deficient_block(fresh, method):
    B = np.column_stack([B_STAR, B_STAR, np.zeros(3), 1e-12 * B_STAR, [1, 0, 0]])
    result = fresh(T).solve(B, method=method)
    assert result.converged
    assert (np.linalg.norm(B - T @ result.x, axis=0) <= 1e-8 * np.linalg.norm(B, axis=0)).all()


@every_method
@pytest.mark.parametrize("dtype", [float, complex])
def test_complex_arithmetic(fresh, method, dtype):
    result = fresh(np.diag([1, 2]).astype(dtype)).solve([1, 1j], method=method)
    assert_allclose(result.x, [1, 0.5j], atol=1e-14)


@every_method
def test_integer_input(fresh, method):
    result = fresh(T.astype(int)).solve([1, 0, 0], method=method)
    assert_allclose(result.x, [0.28125, -0.125, 0.0625], rtol=1e-7)


@every_method
def test_rotation_on_which_two_sided_methods_break_down(fresh, method):
    assert_allclose(fresh([[0, 1], [-1, 0]]).solve([1, 0], method=method).x, [0, 1], atol=1e-8)


@every_method
def test_same_pattern_other_values(client, method):
    Named(client.matrix(T)).solve(B_STAR, method=method)
    result = Named(client.matrix(T + np.eye(3))).solve([7, 17, 27], method=method)
    assert_allclose(result.x, X_STAR, rtol=1e-7)
    assert not result.cache_hit


@every_method
def test_an_updated_residual_that_drifts_is_corrected(method):
    A, calls = random_matrix(200), []

    def matvec(x):  # the first matvecs are a little wrong, so the recurrence is too
        calls.append(1)
        return A @ x * (1 + 1e-4 * (len(calls) < 15))

    b = gallery.right_hand_sides(A, 1)
    operator = sla.LinearOperator(A.shape, matvec, rmatvec=lambda x: A.T @ x, dtype=float)
    result = Named(Solver(operator)).solve(b, method=method)
    assert result.converged
    assert residual(A, result.x, b) <= 1e-8


@every_method
def test_a_tolerance_below_rounding_is_not_claimed(fresh, method):
    A = random_matrix(200)
    b = gallery.right_hand_sides(A, 1)
    result = fresh(A).solve(b, method=method, rtol=1e-19)
    assert result.columns[0].status.name == "STAGNATED"
    assert 1e-19 < result.residual < 1e-14
    assert residual(A, result.x, b) < 1e-14


@every_method
def test_the_residual_is_that_of_the_system_as_given(fresh, method):
    """With rows this uneven, any scaled or preconditioned residual is far from the true one."""
    A = sp.diags_array(np.geomspace(1e-3, 1e3, 30)) @ random_matrix(30)
    b = np.ones(30)
    result = fresh(A).solve(b, method=method, rtol=1e-4)
    assert_allclose(result.residual, residual(A, result.x, b), rtol=1e-3, atol=1e-10)
    assert result.converged == (result.residual <= 1e-4)


@every_method
def test_a_conjugate_pair_at_the_cut(fresh, method):
    A = scipy.linalg.block_diag(*([[a, a / 2], [-a / 2, a]] for a in np.geomspace(0.1, 50, 40)))
    matrix = fresh(A)
    for b in gallery.right_hand_sides(A, 2).T:
        result = matrix.solve(b, method=method, m=20, k=5)
        assert result.x.dtype == np.float64
        assert residual(A, result.x, b) <= 1e-8


@every_method
def test_a_complex_b_meets_a_real_matrix_with_a_stored_subspace(fresh, method):
    A = random_matrix(300)
    first, real, imaginary = gallery.right_hand_sides(A, 3).T
    matrix = fresh(A)
    matrix.solve(first, method="gmres-dr")
    for b in (real + 1j * imaginary, 1j * imaginary, real + 1e-12j * imaginary):
        result = matrix.solve(b, method=method)
        assert result.converged
        assert_allclose(result.residual, residual(A, result.x, b), rtol=1e-3, atol=1e-15)
        assert result.residual <= 1e-8
    assert matrix.solve(first, method=method).x.dtype == np.float64


@every_method
@pytest.mark.parametrize("limit", [1, 2, 13, 47])
def test_a_work_limit_inside_a_cycle_loses_no_progress(fresh, method, limit):
    A = random_matrix(300)
    b = gallery.right_hand_sides(A, 1)
    result = fresh(A).solve(
        b, method=method.replace("auto, bare", "auto"), max_matvecs=limit, preconditioner="none"
    )
    column = result.columns[0]
    assert (column.status.name, len(column.history)) == ("MAX_MATVECS", column.matvecs + 1)
    assert column.matvecs <= limit
    assert_allclose(result.residual, residual(A, result.x, b))
    assert result.residual <= column.history.min() * (1 + 1e-5)
    assert limit < 10 or result.residual < 0.8
