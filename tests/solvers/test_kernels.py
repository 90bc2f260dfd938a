import threading
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ritz_solvers import Solver
from ritz_solvers.base import threads as thread_module
from ritz_solvers.base.threads import core_released, split
from ritz_solvers.kernels import dense
from ritz_solvers.kernels.givens import eliminate, solve_by_rotations
from ritz_solvers.krylov.steps.least_squares import LeastSquares
from ritz_solvers.operators import CsrOperator, as_operator
from ritz_solvers.runtime.cores import Cores
from support import eventually, random_array, random_matrix

dtypes = pytest.mark.parametrize("dtype", [np.float64, np.complex128])
shapes = given(count=st.integers(0, 9), n=st.sampled_from([1, 3, 4, 17, 2048, 2051, 5000]))


@pytest.fixture(params=[1, 3], ids=["serial", "threaded"], scope="module", autouse=True)
def threads(request):
    with pytest.MonkeyPatch.context() as patch, Cores(request.param).hold():
        if request.param > 1:
            patch.setattr(thread_module, "GRAIN", 8)
            patch.setattr(dense, "GRAIN", 8)
        yield


def basis_and_vector(count, n, dtype):
    rng = np.random.default_rng([count, n])
    return random_array(rng, (count, n), dtype), random_array(rng, n, dtype)


@dtypes
@given(n=st.integers(1, 60), density=st.floats(0, 1), columns=st.integers(0, 9))
def test_sparse_matvec(dtype, n, density, columns):
    rng = np.random.default_rng(n)
    A = sp.random_array((n, n), density=density, dtype=dtype, rng=rng, format="csr")
    x = random_array(rng, (columns, n) if columns else n, dtype)
    out = np.full_like(x, np.nan)
    as_operator(A).apply(x, out)
    assert_allclose(out, x @ A.toarray().T, atol=1e-12)


@dtypes
@shapes
def test_inner_products(dtype, count, n):
    V, w = basis_and_vector(count, n, dtype)
    assert_allclose(dense.inner_products(V, w), V.conj() @ w, atol=1e-10)


@dtypes
@shapes
def test_add_combination(dtype, count, n):
    V, w = basis_and_vector(count, n, dtype)
    c = random_array(np.random.default_rng(0), count, dtype)
    expected = w + c @ V
    dense.add_combination(V, c, w)
    assert_allclose(w, expected, atol=1e-12)


@dtypes
@shapes
def test_vector_updates(dtype, count, n):
    (u, v, (a, b, c, *_)), w = basis_and_vector(3, n + 2, dtype)
    assert_allclose(dense.dot(u, w), np.vdot(u, w), atol=1e-10)
    expected = w + a * u
    assert_allclose(dense.add_multiple(w, a, u), np.linalg.norm(expected))
    assert_allclose(w, expected, atol=1e-12)
    dense.combine(w, a, b, u, c, v)
    assert_allclose(w, a * expected + b * u + c * v, atol=1e-12)


@dtypes
@shapes
def test_project_out(dtype, count, n):
    V, w = basis_and_vector(min(count, n - 1), n, dtype)
    V = np.ascontiguousarray(np.linalg.qr(V.T)[0].T)
    before = w.copy()
    h, beta, original = dense.project_out(V, w)
    assert_allclose(h, V.conj() @ before, atol=1e-12)
    assert_allclose(h @ V + beta * w, before, atol=1e-12)
    assert_allclose([original, np.linalg.norm(w)], [np.linalg.norm(before), 1])


@dtypes
@shapes
def test_block_operations(dtype, count, n):
    rng = np.random.default_rng(n)
    V, W = random_array(rng, (count + 3, n), dtype), random_array(rng, (3, n), dtype)
    C = random_array(rng, (len(V), 3), dtype)
    assert_allclose(dense.block_inner_products(V, W), V.conj() @ W.T, atol=1e-10)
    combinations, expected = C.T @ V, W + C.T @ V
    dense.add_combinations(V, C, W)
    assert_allclose(W, expected, atol=1e-12)
    dense.recombine(V, C)
    assert_allclose(V[:3], combinations, atol=1e-12)


@dtypes
@pytest.mark.parametrize("scale", [0, 1e-300, 1e-170, 1, 1e170, 1e300])
def test_norm_at_any_scale(dtype, scale):
    w = basis_and_vector(0, 100, dtype)[1]
    assert_allclose(dense.norm(w * scale), np.linalg.norm(w) * scale, rtol=1e-14)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_norm_shows_values_that_are_not_finite(bad):
    assert not np.isfinite(dense.norm(np.array([1, bad])))
    assert not np.isfinite(dense.norm(np.array([bad])))


@dtypes
@given(frontier=st.integers(1, 4), start=st.integers(0, 3))
def test_residual_recurrence_follows_least_squares(dtype, frontier, start):
    rng = np.random.default_rng([frontier, start])
    H = np.triu(random_array(rng, (8 + frontier, 8), dtype), -frontier)
    c = np.zeros((len(H), 2), dtype)
    c[: start + frontier] = random_array(rng, (start + frontier, 2), dtype)
    problem = LeastSquares(H[: start + frontier, :start], c)
    for j in range(start, 8):
        norms = np.empty(2)
        eliminate(problem.N, problem.t, j, j + frontier, H[: j + 1 + frontier, j].copy(), norms)
        d = np.linalg.lstsq(H[:, : j + 1], c)[0]
        assert_allclose(solve_by_rotations(H.T[: j + 1].copy(), c)[0], d, atol=1e-9)
        assert_allclose(norms, np.linalg.norm(c - H[:, : j + 1] @ d, axis=0), atol=1e-11)


@dtypes
@pytest.mark.parametrize("method", ["gmres", "gmres-dr", "gmres-proj"])
def test_iterations_allocate_nothing_of_length_n(dtype, method):
    n, growth = 200_000, []

    class Watched(CsrOperator):
        def apply(self, x, out):
            super().apply(x, out)
            current, peak = tracemalloc.get_traced_memory()
            growth.append(peak - current)
            tracemalloc.reset_peak()

    solver = Solver(Watched.from_matrix(random_matrix(n, dtype)))
    b = random_array(np.random.default_rng(0), n, dtype)
    solver.solve(b, method="gmres-dr", m=8, k=3, max_matvecs=20)
    growth.clear()
    tracemalloc.start()
    try:
        solver.solve(b, method=method, m=8, k=3, max_matvecs=40)
    finally:
        tracemalloc.stop()
    assert len(growth) == 40
    assert max(growth[1:-1]) < n * 8 / 2  # the ends see the basis come and go


def test_kernels_borrow_only_idle_cores():
    pool, entered, leave = Cores(2), threading.Event(), threading.Event()

    def other_solve():
        with pool.hold():
            entered.set()
            leave.wait()

    with pool.hold():
        assert split(lambda *_: 1, 100, 1 << 40) == 2
        thread = threading.Thread(target=other_solve)
        thread.start()
        entered.wait()
        assert split(lambda *_: 1, 100, 1 << 40) == 1
        leave.set()
        thread.join()


def test_a_waiting_solve_lets_another_use_its_core():
    pool, ran = Cores(1), []

    def other_solve():
        with pool.hold():
            ran.append(True)

    with pool.hold():
        thread = threading.Thread(target=other_solve)
        thread.start()
        eventually(lambda: pool._queues)  # it is waiting for the core
        assert not ran
        with core_released():
            eventually(lambda: ran)
    thread.join()
