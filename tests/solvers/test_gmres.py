import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ritz import gallery
from ritz_solvers import InputError, Options, Solver, Status
from ritz_solvers.base.clock import deciding_by
from ritz_solvers.deflation.harmonic import restart_basis
from ritz_solvers.deflation.solutions import MAX_PAST_SOLUTIONS
from support import assert_sound, random_array, random_matrix, residual

dtypes = pytest.mark.parametrize("dtype", [np.float64, np.complex128])


@dtypes
def test_gmres_history_matches_scipys(dtype):
    A = random_matrix(300, dtype)
    b = gallery.right_hand_sides(A, 1)[:, 0]
    theirs = []
    sla.gmres(A, b, restart=10, maxiter=5, callback=theirs.append, callback_type="pr_norm")
    ours = Solver(A).solve(b, method="gmres", m=10, max_matvecs=60).columns[0].history
    assert_allclose(ours[1:51], theirs, rtol=1e-8)


@dtypes
def test_long_cycles_stay_as_good_as_full_gmres(dtype):
    A = gallery.bidiagonal(500).astype(dtype)
    b = gallery.right_hand_sides(A, 1)[:, 0]
    theirs = []
    sla.gmres(A, b, rtol=1e-10, restart=500, callback=theirs.append, callback_type="pr_norm")
    assert Solver(A).solve(b, method="gmres", m=500, rtol=1e-10).matvecs <= len(theirs) + 2


@dtypes
def test_the_relation_holds_after_hundreds_of_restarts(dtype):
    n = 3000
    A = sp.diags_array([-1.01, 2, -0.99], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    A = A * (1 + 0.5j) if dtype is np.complex128 else A
    solver = Solver(A)
    b = gallery.right_hand_sides(A, 1)
    result = solver.solve(b, method="gmres-dr", m=12, k=6, max_matvecs=3000)
    assert result.matvecs / 6 > 400
    assert solver.space.V.dtype == solver.space.H.dtype == dtype
    assert len(solver.space.V) == solver.space.k + 1
    assert_sound(A, solver.space)


def test_harmonic_ritz_values_approach_the_smallest_eigenvalues():
    A = gallery.bidiagonal()
    solver = Solver(A)
    solver.solve(gallery.right_hand_sides(A, 1), method="gmres-dr", m=25, k=10, rtol=1e-12)
    values, G, norms = solver.space.ritz_pairs
    assert_allclose(values[:5], [0.1, 1, 2, 3, 4], rtol=1e-4)
    Y = solver.space.V[:10].T @ G
    assert_allclose(norms, np.linalg.norm(A @ Y - Y * values, axis=0), atol=1e-10)


@pytest.mark.parametrize(("m", "k", "kept"), [(20, 4, 4), (20, 5, 6)])
def test_conjugate_pairs_stay_whole_in_real_arithmetic(m, k, kept):
    A = scipy.linalg.block_diag(*([[a, a / 2], [-a / 2, a]] for a in np.geomspace(0.1, 50, 40)))
    solver = Solver(A)
    solver.solve(np.ones(80), method="gmres-dr", m=m, k=k, rtol=1e-13)
    values = solver.space.ritz_pairs[0]
    assert (solver.space.k, solver.space.V.dtype) == (kept, np.float64)
    assert_allclose(np.sort(values.imag), np.sort(-values.imag), atol=1e-12)
    assert_sound(A, solver.space)


def test_a_conjugate_pair_with_no_room_is_left_out_whole():
    H = np.vstack([scipy.linalg.block_diag([[1]], [[2, 1], [-1, 2]], [[9]]), [0, 0, 0, 1e-3]])
    assert [restart_basis(H, 2, most)[1].shape[1] for most in (2, 3)] == [1, 3]


@dtypes
@given(seed=st.integers(0, 999), m=st.integers(2, 14), k=st.integers(1, 13), n=st.integers(4, 40))
def test_any_sizes_give_a_sound_subspace_and_a_true_residual(dtype, seed, m, k, n):
    A = random_matrix(n, dtype, seed)
    solver = Solver(A)
    for b in gallery.right_hand_sides(A, 3, seed).T:
        result = solver.solve(b, m=m, k=k, preconditioner="none")
        assert result.converged
        assert_allclose(result.residual, residual(A, result.x, b), rtol=1e-3, atol=1e-14)
        assert_sound(A, solver.space, 1e-11)


@pytest.mark.parametrize(
    ("every", "first", "cycles"),
    [(1, 1, [1, 2, 3]), (10, 1, [1, 11, 21]), (10, 10, [10, 20]), (10, False, [10, 20])],
)
def test_projection_schedule(every, first, cycles):
    options = Options(project_every=every, project_first=first)
    assert [c for c in range(1, 22) if options.parameters(1).projects_before(c)][:3] == cycles


def test_gmres_proj_that_never_projects_is_gmres():
    A = random_matrix(300)
    B = gallery.right_hand_sides(A, 2)
    solver = Solver(A)
    solver.solve(B[:, 0], method="gmres-dr")
    plain = solver.solve(B[:, 1], method="gmres", m=10)
    never = solver.solve(B[:, 1], method="gmres-proj", m=10, project_first=10**6)
    assert_allclose(never.columns[0].history, plain.columns[0].history)
    assert solver.solve(B[:, 1], method="gmres-proj", m=10).matvecs < plain.matvecs


def test_gmres_proj_builds_cuts_or_enlarges_the_subspace_for_its_k():
    A = gallery.bidiagonal()
    b = iter(gallery.right_hand_sides(A, 4).T)
    solver = Solver(A)
    assert solver.solve(next(b), method="gmres-proj", m=15, k=10).method == "gmres-dr"
    same = next(b)
    whole, cut = (solver.solve(same, method="gmres-proj", m=15, k=k) for k in (10, 3))
    assert (whole.method, cut.method, solver.space.k) == ("gmres-proj", "gmres-proj", 10)
    assert whole.matvecs < cut.matvecs
    assert solver.solve(next(b), method="gmres-proj", m=15, k=14).method == "gmres-dr"
    assert solver.space.k in (14, 15)
    assert_sound(A, solver.space)


def test_a_poor_subspace_neither_stays_nor_displaces_a_good_one():
    A = gallery.bidiagonal()
    b = iter(gallery.right_hand_sides(A, 4).T)
    solver = Solver(A)
    solver.solve(next(b), method="gmres-proj", rtol=0.1)
    assert solver.solve(next(b), method="gmres-proj").method == "gmres-dr"
    solver.solve(next(b), method="gmres-dr", max_matvecs=5)
    assert solver.solve(next(b), method="gmres-proj").matvecs < 200


def test_the_parts_of_a_complex_column_share_the_work_limit_as_they_need():
    A = gallery.bidiagonal()
    b, other = gallery.right_hand_sides(A, 2).T
    assert Solver(A).solve(b + 1e-30j * other, method="gmres-dr", max_matvecs=400).converged


def test_a_timeout_in_a_long_cycle_keeps_a_sound_subspace():
    A, calls = random_matrix(2000), []

    def matvec(x):
        calls.append(1)
        return A @ x

    solver = Solver(sla.LinearOperator(A.shape, matvec, dtype=float))
    with deciding_by(lambda: len(calls)):  # a clock that counts matvecs
        result = solver.solve(np.ones(2000), method="gmres-dr", m=500, k=5, rtol=1e-14, timeout=149)
    assert result.columns[0].status is Status.TIMEOUT
    assert np.linalg.norm(1 - A @ result.x) < 0.5 * np.sqrt(2000)
    assert_sound(A, solver.space)


@dtypes
def test_past_solutions_are_used_all_at_once_and_only_when_asked(dtype):
    A = random_matrix(400, dtype)
    B = gallery.right_hand_sides(A, 4)
    solver = Solver(A)
    solver.solve(B, method="gmres", rtol=1e-10)
    mixture = B @ random_array(np.random.default_rng(1), 4, dtype)
    related = solver.solve(mixture, method="gmres", related=True)
    assert (related.matvecs, related.cache_hit) == (1, True)
    assert residual(A, related.x, mixture) < 1e-8
    unasked = solver.solve(mixture, method="gmres")
    assert unasked.matvecs > 50
    assert not unasked.cache_hit


def test_past_solutions_are_bounded_and_the_oldest_go():
    A = random_matrix(400)
    B = gallery.right_hand_sides(A, MAX_PAST_SOLUTIONS + 1)
    solver = Solver(A)
    solver.solve(B, method="gmres")
    assert solver.solve(B[:, 1], method="gmres", related=True, rtol=1e-7).matvecs == 1
    assert solver.solve(B[:, 0], method="gmres", related=True, rtol=1e-7).matvecs > 50


@dtypes
def test_a_linear_operator_works_and_every_matvec_is_counted(dtype):
    A, calls = random_matrix(300, dtype), []
    operator = sla.LinearOperator(A.shape, lambda x: calls.append(1) or A @ x, dtype=dtype)
    B = gallery.right_hand_sides(A, 3)
    result = Solver(operator).solve(B, x0=np.ones(B.shape), method="gmres-proj")
    assert result.matvecs == len(calls)
    assert result.matvecs == Solver(A).solve(B, x0=np.ones(B.shape), method="gmres-proj").matvecs
    assert residual(A, result.x, B) <= 1e-8


def test_an_operator_that_gives_nan_ends_in_a_breakdown_with_finite_x():
    A, calls = random_matrix(100), []

    def matvec(x):
        calls.append(1)
        return A @ x if len(calls) < 30 else np.full(100, np.nan)

    result = Solver(sla.LinearOperator(A.shape, matvec, dtype=float)).solve(np.ones(100))
    assert result.columns[0].status is Status.BREAKDOWN
    assert np.isfinite(result.x).all()


def test_threads_change_only_the_rounding():
    A = gallery.convection_diffusion(40)
    b = gallery.right_hand_sides(A, 1)
    one, two = (Solver(A, threads=t).solve(b, method="gmres-dr", max_matvecs=100) for t in (1, 2))
    assert_allclose(one.columns[0].history, two.columns[0].history, rtol=1e-6)


@pytest.mark.parametrize(
    ("A", "b", "options", "message"),
    [
        (np.ones((2, 3)), [1, 1], {}, "square"),
        (np.zeros((0, 0)), [], {}, "empty"),
        ([[1, np.nan], [0, 1]], [1, 1], {}, "NaN"),
        (np.eye(2), [1, 1, 1], {}, "length 3"),
        (np.eye(2), [1, np.inf], {}, "row 1"),
        (np.eye(2), ["a", "b"], {}, "numbers"),
        (np.eye(2), [1, 1], {"x0": [1]}, "x0"),
        (np.eye(2), [1, 1], {"rtoll": 1}, "rtoll"),
        (np.eye(2), [1, 1], {"m": 2.5}, "whole number"),
        (np.eye(2), [1, 1], {"method": "cg"}, "unknown method"),
        (sp.csr_array(([1.0], [7], [0, 1, 1]), (2, 2)), [1, 1], {}, "out of range"),
    ],
)
def test_bad_input_is_refused(A, b, options, message):
    with pytest.raises(InputError, match=message):
        Solver(A).solve(b, **options)
