"""The factorisation by rows, and the solve with it that a small new matrix gets."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from benchmarks.newton import PATTERNS
from ritz_solvers import Options, Status
from ritz_solvers.base.arrays import Scratch
from ritz_solvers.operators import CsrOperator
from ritz_solvers.planner.small import solve_small
from ritz_solvers.preconditioners.row_lu import factorised_by_rows
from support import B_STAR, X_STAR, T, laplacian, random_array, residual


def solved(A, B, X0=None, **options):
    B = np.atleast_2d(B)
    solve = solve_small(CsrOperator.from_matrix(A), B, X0, Options(**options))
    return solve and solve.columns


@given(st.integers(1, 60), st.floats(0, 0.3), st.sampled_from([float, complex]), st.integers(0, 99))
def test_the_factors_invert_a_matrix_that_needs_pivoting(n, density, dtype, seed):
    rng = np.random.default_rng(seed)
    dense = random_array(rng, (n, n), dtype) * (rng.random((n, n)) < density)
    dense[np.arange(n), rng.permutation(n)] += 10
    M, x = factorised_by_rows(CsrOperator.from_matrix(dense)), random_array(rng, (n, 1), dtype)
    M.apply(dense @ x, out := np.empty_like(x), Scratch())
    assert_allclose(out, x, atol=1e-12 * np.linalg.cond(dense))


@pytest.mark.parametrize("name", [name for name in PATTERNS if "random" not in name])
def test_a_usual_pattern_takes_one_matvec(name):
    A = PATTERNS[name]()
    (column,) = solved(A, b := np.cos(np.arange(A.shape[0])))
    assert (column.status, column.matvecs) == (Status.CONVERGED, 1)
    assert residual(A, column.x, b) <= 1e-8


@pytest.mark.parametrize("scale", [1, 1e-170, 1e170, 1j])
def test_the_scale_of_b_does_not_matter(scale):
    (column,) = solved(T, scale * B_STAR)
    assert_allclose(column.x / scale, X_STAR)


def test_zero_and_an_exact_guess_need_no_substitution():
    zero, guessed = solved(T, [0 * B_STAR, B_STAR], np.array([X_STAR, X_STAR]))
    assert (zero.x.tolist(), zero.matvecs) == ([0, 0, 0], 0)
    assert (guessed.x.tolist(), guessed.matvecs) == (X_STAR.tolist(), 1)


def test_unknowns_and_equations_may_have_any_units():
    x, units = np.cos(np.arange(400)), np.tile([1, 1e12], 200)
    A = sp.diags_array(units[::-1]) @ sp.kron(laplacian(200, 1), [[2, 1], [-1, 2]]) * units
    (column,) = solved(A, A @ (x / units))
    assert_allclose(column.x * units, x, atol=1e-9)


def test_boundary_values_by_a_penalty_leave_the_interior_right():
    penalty = np.where(np.arange(400) < 20, 1e30, 0)
    A, b = laplacian(20, 2) + sp.diags_array(penalty), penalty + 1 / 400
    (column,) = solved(A, b)
    assert_allclose(column.x, np.linalg.solve(A.toarray(), b), rtol=1e-9)


@pytest.mark.parametrize(
    ("A", "b", "options"),
    [
        (np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 2]]), [1.0, -1, 2], {}),
        (np.array([[1.0, 1], [0, 0]]), [1.0, 0], {}),
        (np.array([[1.0, 0], [1, 0]]), [1.0, 1], {}),
        (T, [1, np.nan, 0], {}),
        (1e-300 * T, 1e300 * B_STAR, {}),
        (laplacian(9, 2), np.cos(np.arange(81)), {"rtol": 1e-30}),
        (laplacian(20, 3), np.ones(8000), {}),
    ],
    ids=["singular", "empty row", "empty column", "NaN", "overflow", "unattainable", "much fill"],
)
def test_what_is_doubtful_or_costly_is_left_to_the_planner(A, b, options):
    assert solved(A, b, **options) is None
