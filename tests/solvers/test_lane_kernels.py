import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ritz
from ritz import gallery
from ritz_solvers.base import threads as thread_module
from ritz_solvers.kernels import factor, lanes, sweep
from ritz_solvers.operators import as_operator
from ritz_solvers.operators.csr_factor import BACKWARD, FORWARD, CsrFactor
from ritz_solvers.runtime.cores import Cores
from support import random_array

dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
columns = st.sampled_from([1, 2, 9, 17])


@pytest.fixture(params=[1, 3], ids=["serial", "threaded"], scope="module", autouse=True)
def threads(request):
    with pytest.MonkeyPatch.context() as patch, Cores(request.param).hold():
        patch.setattr(thread_module, "GRAIN", 8)
        yield


def assert_close(actual, expected, dtype):
    assert_allclose(
        actual, expected, atol=300 * np.finfo(dtype).eps * np.abs(expected).max(initial=1)
    )


@dtypes
@given(n=st.integers(1, 40), count=columns)
def test_matvecs_and_triangular_solves(dtype, n, count):
    rng, wide = np.random.default_rng(n), np.result_type(dtype, float)
    A = sp.random_array((n, n), density=0.3, dtype=wide, rng=rng).toarray() + (n + 2) * np.eye(n)
    x, b = random_array(rng, (2, n, lanes.width_for(count, np.dtype(dtype))), dtype)
    out = np.full_like(x, np.nan)
    CsrFactor.of(A)(x, out, b=b)
    assert_close(out, A @ x + b, dtype)
    for order, triangle in (FORWARD, np.tril(A)), (BACKWARD, np.triu(A)):
        solve = CsrFactor.solving(sp.csr_array(A), order, A.diagonal())
        for solving, matrix in (solve, triangle), (solve.adjoint(), triangle.conj().T):
            solving.apply(x, out)
            assert_close(out, np.linalg.solve(matrix, x), dtype)


@dtypes
@given(n=st.sampled_from([1, 5, 256, 700]), j=st.integers(1, 9), count=columns)
def test_vector_operations(dtype, n, j, count):
    rng, L = np.random.default_rng(j), lanes.width_for(count, np.dtype(dtype))
    V, w = random_array(rng, (j, n, L), dtype), random_array(rng, (n, L), dtype)
    assert_close(lanes.inner_products(V, w), np.einsum("jnl,nl->jl", V.conj(), w), dtype)
    s, *c = random_array(rng, (j + 1, L), np.result_type(dtype, float))
    expected = s * w + np.einsum("jnl,jl->nl", V, c)
    assert_close(lanes.combine(w, s, V, np.array(c)), np.linalg.norm(expected, axis=0), dtype)
    assert_close(w, expected, dtype)


@dtypes
@pytest.mark.parametrize("n", [7, 640])
def test_lanes_are_filled_read_and_cleared(dtype, n):
    rows, which = random_array(np.random.default_rng(0), (2, n), dtype), np.array([5, 2])
    w, back = np.full((n, 8), np.nan, dtype), np.empty((2, n), dtype)
    lanes.interleave(rows, which, w, False)
    lanes.clear(w, [0, 1, 3, 4, 6, 7])
    lanes.interleave(back, which, w, True)
    assert_array_equal([w[:, which].T, back], [rows, rows])
    assert np.count_nonzero(w) == rows.size


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("L", [1, 4, 12])
def test_the_stencil_on_interleaved_columns(dtype, L):
    A = gallery.wilson((2, 2, 2, 4), 0.12)
    stencil = as_operator(ritz.WilsonDirac(gallery.gauge_field((2, 2, 2, 4)), 0.12))
    x = random_array(np.random.default_rng(0), (stencil.n, L), dtype)
    out = np.empty_like(x)
    stencil.apply_lanes(x, out)
    assert_close(out, A @ x, dtype)


@given(n=st.integers(1, 30))
def test_ilu0_agrees_with_the_matrix_on_its_pattern(n):
    A = (sp.random_array((n, n), density=0.2, rng=n) + 3 * sp.eye_array(n)).tocsr().sorted_indices()
    LU = A.copy()
    assert factor.ilu0(LU.indptr.astype(np.int64), LU.indices, LU.data) == -1
    product = (sp.tril(LU, -1) + sp.eye_array(n)) @ sp.triu(LU)
    assert_allclose(product.toarray()[A.nonzero()], A.data)


@dtypes
def test_sweeps_that_prefetch_give_the_same_results(dtype):
    rng, n = np.random.default_rng(0), 70_000
    A = sp.random_array((n, n), density=3 / n, dtype=np.result_type(dtype, float), rng=rng)
    A = sp.csr_array(A + 20 * sp.eye_array(n))
    x = random_array(rng, (n, 32), dtype)
    assert x.nbytes > sweep.BEYOND_CACHE
    CsrFactor.of(A).apply(x, out := np.empty_like(x))
    assert_close(out, A @ x, dtype)
    for order, triangle in (FORWARD, sp.tril(A)), (BACKWARD, sp.triu(A)):
        CsrFactor.solving(A, order, A.diagonal()).apply(x, out)
        assert_close(triangle @ out, x, dtype)
