"""What runs while the kernels are not compiled: it must agree with them, and not be timed."""

import copy
from itertools import count

import numba
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ritz_solvers import Solver, Status
from ritz_solvers.base import clock
from ritz_solvers.direct import superlu
from ritz_solvers.kernels import dense, givens, jit, krylov, lanes, registers, sparse, stencil
from ritz_solvers.kernels.compiler import activity, deferral, disk_cache
from ritz_solvers.kernels.compiler.files import KernelFiles
from ritz_solvers.kernels.stand_ins import stand_ins
from ritz_solvers.operators import WilsonOperator
from ritz_solvers.planner import interim
from support import laplacian, random_array, random_matrix, residual

STAND_INS = {each.kernel: each for each in stand_ins()}


def calls(dtype):
    """Kernels with arguments for them, on ranges that start and end inside the vectors."""
    rng, n, real = np.random.default_rng(0), 37, np.finfo(dtype).dtype
    V, (u, w) = random_array(rng, (5, n), dtype), random_array(rng, (2, n), dtype)
    c, (a, b) = random_array(rng, 5, dtype), random_array(rng, 2, dtype)
    yield dense._inner_products, (V, w, 3, 30)
    yield dense._add_combination, (V, c, w, 3, 30)
    yield dense._add_multiple, (w, a, u, 3, 30)
    yield dense._combine, (w, a, b, u, a, V[0], 3, 30)
    for outward in False, True:
        yield lanes.interleave, (V[:2], np.array([3, 1]), V.T.copy(), outward)
    if np.dtype(dtype).kind == "c":
        links = random_array(rng, (4, 2, 2, 2, 2, 3, 3), complex)
        A = WilsonOperator(links, 0.1, np.ones(4), twisted_mass=0.3)
        vectors = random_array(rng, (4, A.n, 8), dtype)
        table, register = A.stencil.table(V.dtype), registers.for_rows_of(vectors[0])
        weights, (x, *others) = (0.1, 1.0, 0.5, 0.7), vectors
        yield stencil._hop, (*table, 0, -1.0, weights, x, None, *others, register, 3, 11)
    if real == np.float32:
        return
    yield dense._dot, (u, w, 3, 30)
    yield dense._weighted_squares, (w, rng.random(n))
    for scale in 0, 1e-170, 1, 1e170:
        yield dense._root, (float(np.vdot(w, w).real) * scale * scale, scale * w)
        yield dense._normalise, (scale * w, c, float(np.vdot(w, w).real) * scale * scale)
    yield givens._inner, (w, c)
    yield givens._rotate, (u, w, a, b)
    yield givens.solve_by_rotations, (V[:, :6].copy(), V[:2, 6:12].T.copy())
    yield krylov._add, (w, 0.5, c)
    A = sp.csr_array(random_array(rng, (n, n), dtype) * (rng.random((n, n)) < 0.05))
    assert not np.diff(A.indptr).all()
    csr = A.indptr.astype(np.uint64), A.indices.astype(np.uint32), A.data
    yield sparse.csr_rows, (*csr, u, w, 3, 30)
    yield sparse._many_vectors, (*csr, V, V + 1, 3, 30)
    yield sparse.largest_in_rows, (A.indptr.astype(np.int64), A.indices, A.data, rng.random(n))


@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32, np.complex64])
def test_a_stand_in_returns_and_writes_what_its_kernel_does(dtype):
    tolerance = 1000 * np.finfo(dtype).eps
    for kernel, arguments in calls(dtype):
        outcomes = []
        for function in kernel, STAND_INS[kernel].function:
            with np.errstate(all="ignore"):
                result = function(*(own := copy.deepcopy(arguments)))
            results = result if isinstance(result, tuple) else [0 if result is None else result]
            outcomes.append([*(each for each in own if each is not None), *results])
        for expected, found in zip(*outcomes, strict=True):
            bound = tolerance * np.abs(expected).max()
            np.testing.assert_allclose(found, expected, atol=bound, err_msg=kernel.__name__)


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Makes a kernel that has a cache of its own, and a stand-in that gives itself away."""
    for module in disk_cache, deferral:
        monkeypatch.setattr(module, "kernel_files", lambda: KernelFiles([], tmp_path))

    def make():
        def twice(x):
            return 2 * x

        kernel = jit.bare_kernel(twice)
        kernel._cache._source = "a test's"
        deferral.begin([deferral.StandIn(kernel, lambda x: "stand-in")])
        return kernel

    yield make
    deferral.end()


def test_a_stand_in_gives_way_once_it_has_cost_as_much_as_compiling(new_kernel, monkeypatch):
    monkeypatch.setattr(clock.time, "thread_time", count().__next__)
    kernel = new_kernel()
    assert [kernel(1) for _ in range(5)] == ["stand-in"] * 3 + [2, 2]
    assert kernel(1.0) == "stand-in"

    with activity.loading_only():  # it is on disk now
        assert new_kernel()(1) == 2


def test_loading_alone_stops_at_a_kernel_that_is_not_on_disk(new_kernel):
    kernel = new_kernel()
    with pytest.raises(activity.NotCompiled), activity.loading_only(), deferral.suspended():
        kernel(1)
    assert not activity.is_compiling()
    deferral.end()
    assert kernel(1) == 2


def test_stopwatches_stand_still_while_a_kernel_is_compiled(monkeypatch):
    now = [1.0]

    def slow_to_compile():
        pass

    @numba.extending.overload(slow_to_compile)
    def _():
        assert activity.is_compiling()
        now[0] += 100
        return lambda: None

    monkeypatch.setattr(clock, "_paused", (0.0, None))
    monkeypatch.setattr(clock.time, "perf_counter", lambda: now[0])
    watch = clock.Stopwatch()
    now[0] += 1
    numba.njit(lambda: slow_to_compile())()
    now[0] += 2
    assert now[0] > 100
    assert watch.seconds == 3


@pytest.fixture
def deferring():
    deferral.begin(stand_ins())
    yield
    deferral.end()


def _penalised():
    return laplacian(20, 2) + sp.diags_array(1e30 * (np.arange(400) < 20))


def _saddle_point():
    B = sp.eye_array(30, 100) - sp.eye_array(30, 100, k=40)
    return sp.block_array([[laplacian(10, 2), B.T], [B, None]])


@pytest.mark.usefixtures("deferring")
@pytest.mark.parametrize("A", [random_matrix(300, complex), _penalised(), _saddle_point()])
def test_a_new_matrix_is_solved_with_no_plan_until_the_kernels_are_there(A):
    solver, x = Solver(A), random_array(np.random.default_rng(0), (3, A.shape[0]), complex)
    first, second = solver.solve(A @ x[0]), solver.solve(A @ x[1])
    assert np.allclose([first.x, second.x], x[:2], rtol=0, atol=1e-9)
    assert [s.columns[0].cache_hit for s in (first, second)] == [False, True]
    assert not solver._cache.plans
    assert solver._cache.interim.nbytes > 12 * A.nnz

    deferral.end()
    assert solver.solve(A @ x[2]).converged
    assert solver._cache.plans
    assert not solver._cache.interim.nbytes


@pytest.mark.usefixtures("deferring")
@pytest.mark.parametrize(("shift", "is_planned"), [(1.0, False), (-1.3, True)])
def test_a_matrix_too_large_for_superlu_gets_gmres_and_then_a_plan(monkeypatch, shift, is_planned):
    monkeypatch.setattr(interim, "expected_bytes", lambda _: np.inf)
    A = laplacian(40, 2) + shift * sp.eye_array(1600)
    solver, b = Solver(A), np.random.default_rng(0).random(1600)
    solution = solver.solve(b)
    assert residual(A, solution.x, b) <= 1e-8
    assert solution.columns[0].methods[0] == "gmres"
    assert bool(solver._cache.plans) == is_planned


@pytest.mark.usefixtures("deferring")
def test_a_singular_matrix_gets_no_huge_answer_from_superlu():
    A = laplacian(10, 2)
    A = 0.1 * (A - sp.diags_array(A.sum(axis=1)))
    column = Solver(A).solve(np.eye(100)[0]).columns[0]
    assert column.status is not Status.CONVERGED
    assert column.residual <= 1
    assert abs(column.x).max() < 1e6


def test_superlu_has_a_candidate_for_every_pivot_of_a_singular_pattern(monkeypatch):
    """Without one it may end the process."""
    given = []
    monkeypatch.setattr(superlu, "splu", lambda A: given.append(A) or splu(A))
    A = sp.csr_array([[0.0, 1, 1], [1, 0, 0], [2, 0, 0]])
    assert superlu.SuperLu.of(A, np.ones(3)) is None
    assert np.array_equal(given[0].toarray(), A.toarray())
    assert given[0].nnz == A.nnz + 3
