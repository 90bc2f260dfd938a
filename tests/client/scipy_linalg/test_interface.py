"""The names, signatures, types and errors are SciPy's, wherever a system is solved."""

import inspect
from contextlib import suppress

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as theirs
from numpy.testing import assert_allclose

import ritz
import ritz.scipy as ours
from scipy_suite import ITERATIVE
from support import B_STAR, X_STAR, T, laplacian, residual

OURS = [*ITERATIVE, "eigs", "eigsh", "factorized", "splu", "spsolve"]

A = laplacian(10, 3)
b = np.random.default_rng(0).standard_normal(1000)

iterative = pytest.mark.parametrize("name", ITERATIVE)


def test_every_name_is_offered_and_the_rest_are_scipys_own():
    namespace = {}
    exec("from ritz.scipy import *", namespace)
    assert set(theirs.__all__) == set(ours.__all__) <= set(dir(ours))
    assert {name for name in theirs.__all__ if namespace[name] is not vars(theirs)[name]} == {*OURS}


@pytest.mark.parametrize("name", OURS)
def test_the_signature_is_scipys(name):
    def parameters(module):
        found = inspect.signature(getattr(module, name)).parameters.values()
        return [(p.name, p.kind, p.default) for p in found]

    mine, expected = parameters(ours), parameters(theirs)
    assert expected in (mine, [each for each in mine if each[0] != "rng"])  # before SciPy 1.17


@iterative
@pytest.mark.parametrize(
    "arguments",
    [
        (A, b),
        (A[:200, :200].toarray(), b[:200, None], np.ones((200, 1))),
        (sp.coo_matrix(A), b * (1 + 1j)),
        (A.astype("f4"), b.astype("f4")),
        (theirs.aslinearoperator(A.astype("f4")), b.astype("f4")),
        (theirs.aslinearoperator(A), b * (1 + 1j)),
        (A.astype(int), np.arange(1000) % 2),
        (A, 0 * b),
    ],
    ids=["sparse", "dense", "complex", "single", "single op", "complex op", "integer", "zero"],
)
def test_it_returns_what_scipy_does(name, arguments):
    (x, info), (expected, _) = getattr(ours, name)(*arguments), theirs.cg(*arguments)
    assert (info, x.shape, x.dtype) == (0, expected.shape, expected.dtype)
    assert_allclose(x, expected, atol=2e-3)


@iterative
def test_maxiter_may_be_infinite(name):
    x, info = getattr(ours, name)(A, b, rtol=1e-8, maxiter=np.inf)
    assert info == 0
    assert residual(A, x, b) <= 1e-8


def test_a_matrix_with_no_rows_is_factorised():
    empty = sp.csc_array((0, 0))
    assert ours.splu(empty).solve(np.zeros(0)).shape == (0,)
    assert ours.factorized(empty)(np.zeros((0, 2))).shape == (0, 2)


@iterative
def test_tolerances_and_a_positive_info(name, anywhere):
    solve = getattr(ours, name)
    assert residual(A, solve(A, b, rtol=1e-12)[0], b) <= 1e-12
    if name != "minres":
        assert np.linalg.norm(b - A @ solve(A, b, rtol=0, atol=1e-9)[0]) <= 1e-9
    assert solve(A, b, rtol=1e-19, maxiter=1)[1] == 1
    with pytest.raises(ValueError, match="shape"):
        solve(A, np.ones((1000, 2)))


@iterative
@pytest.mark.parametrize("form", [np.asarray, theirs.aslinearoperator], ids=["matrix", "operator"])
def test_hard_inputs(name, form):
    solve = getattr(ours, name)
    for c in 1e-170, 1e170:
        x, info = solve(form(T), c * B_STAR, rtol=1e-10)
        assert (info, np.allclose(x / c, X_STAR)) == (0, True)
    assert_allclose(solve(form(np.array([[0.0, 1], [-1, 0]])), [1, 0])[0], [0, 1], atol=1e-12)
    singular = np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 2]])
    x, info = solve(form(singular), [1, 0, 2])
    assert info > 0
    assert 0.316 < residual(singular, x, np.array([1, 0, 2])) <= 1
    assert solve(form(singular), [1, -1, 2])[1] == 0
    x, info = solve(form(T), B_STAR, x0=[np.nan, 0, 0])
    assert (info, np.isnan(x).all()) == (1, True)


@iterative
@pytest.mark.parametrize("form", [sp.csr_array, theirs.aslinearoperator], ids=["csr", "operator"])
def test_a_callback_gets_iterates_up_to_the_solution(name, form):
    options = {"callback_type": "x"} if name == "gmres" else {}
    for matrix in [form(laplacian(30, 2))] * 2:
        seen, rhs = [], 1e9 * np.random.default_rng(len(options)).standard_normal(900)
        x, info = getattr(ours, name)(
            matrix, rhs, rtol=1e-10, callback=lambda x, s=seen: s.append(x.copy()), **options
        )
        assert info == 0
        assert_allclose(seen[-1], x)


def test_a_callback_can_stop_a_solve():
    def stop(x):
        raise StopIteration

    for matrix in A, theirs.aslinearoperator(A):
        with pytest.raises(StopIteration):
            ours.cg(matrix, b, callback=stop)


@pytest.mark.parametrize("name", ["cg", "minres", "bicgstab", "gmres"])
def test_a_truncated_iteration_has_scipys_iterate(name):
    for _ in range(3):
        (x, info), (expected, code) = (
            getattr(module, name)(A, b, rtol=1e-14, maxiter=2) for module in (ours, theirs)
        )
        assert (info, np.allclose(x, expected)) == (code, True)


@pytest.mark.parametrize("M", [None, sp.eye_array(1000)], ids=["plain", "preconditioned"])
def test_gmres_reports_residual_norms(M):
    norms = []
    x, _ = ours.gmres(A, b, M=M, callback=norms.append, callback_type="pr_norm")
    assert norms[0] > 0.1
    assert norms[-1] == pytest.approx(residual(A, x, b), abs=1e-12)


@pytest.mark.parametrize(
    "rhs",
    [
        b,
        b[:, None],
        np.outer(b, [1, 2j]),
        sp.csc_array(b[:, None]),
        sp.eye_array(1000, 2, format="csc"),
    ],
    ids=["vector", "column", "block", "sparse column", "sparse block"],
)
def test_spsolve_is_as_accurate_as_scipys_and_of_its_type(rhs, anywhere):
    matrix = ritz.gallery.convection_diffusion(10).tocsc()
    x, expected = ours.spsolve(matrix, rhs), theirs.spsolve(matrix, rhs)
    assert (type(x), x.shape, x.dtype) == (type(expected), expected.shape, expected.dtype)
    assert abs(x - expected).max() < 1e-12


def test_a_sparse_solution_has_the_class_of_the_matrix():
    assert type(ours.spsolve(sp.csr_matrix(T), sp.csr_matrix(T))) is sp.csr_matrix


def test_an_ill_conditioned_matrix_is_solved_to_rounding_and_a_singular_one_warns(anywhere):
    fourth = sp.csc_array(laplacian(300, 1) @ laplacian(300, 1))
    assert_allclose(ours.spsolve(fourth, b[:300]), theirs.spsolve(fourth, b[:300]), rtol=1e-5)
    with pytest.warns(ours.MatrixRankWarning):
        assert np.isnan(ours.spsolve(sp.csc_array(np.ones((2, 2))), [1.0, 0])).all()
    with pytest.raises(RuntimeError, match="exactly singular"):
        ours.splu(sp.csc_array(np.ones((2, 2))))


def test_a_matrix_that_is_singular_but_for_rounding_and_a_nan_are_warned_of(anywhere):
    neumann = 0.1 * (A - sp.diags_array(A.sum(axis=1)))
    with pytest.warns(ritz.ConvergenceWarning, match="singular to working precision"):
        ours.spsolve(neumann, b + 1)
    with pytest.warns(ritz.ConvergenceWarning, match="NaN"):
        assert np.isnan(ours.spsolve(A, b * np.nan)).all()


def test_a_singular_pattern_and_indices_out_of_range_are_named():
    gaps = sp.csc_array(([0.3, 0.9, 0.2, 0.4], ([17, 17, 17, 10], [0, 6, 12, 13])), (20, 20))
    with pytest.raises(RuntimeError, match="exactly singular"):
        ours.splu(gaps)
    assert ours.bicgstab(gaps, np.ones(20))[1] > 0
    for index in -1, 3:
        broken = sp.csr_array(T)
        broken.indices[0 if index < 0 else -1] = index
        for solve in ours.spsolve, ours.cg:
            with pytest.raises(ValueError, match="out of range"):
                solve(broken, B_STAR)


@pytest.mark.parametrize("form", [sp.csc_array, sp.csr_array])
def test_superlu_is_given_just_the_patterns_of_full_rank(monkeypatch, form):
    """On the others it may end the process."""
    rng, given, regular = np.random.default_rng(0), [], 0
    monkeypatch.setattr("ritz.scipy.superlu.splu", lambda A, **_: given.append(A) or theirs.splu(A))
    for n in rng.integers(1, 13, 300):
        dense = (1 + rng.random((n, n))) * (rng.random((n, n)) < 0.35)
        regular += np.linalg.matrix_rank(dense) == n
        with suppress(RuntimeError):
            ours.splu(form(dense))
        assert len(given) == regular
    assert 50 < regular < 250


def test_later_solves_are_still_warned_of():
    neumann = 0.1 * (A - sp.diags_array(A.sum(axis=1)))
    for matrix, last in (A, np.nan * b), (neumann, b + 1):
        solve = ours.factorized(matrix)
        assert residual(matrix, solve(B := matrix @ np.outer(b, range(1, 21))), B) < 1e-13
        with pytest.warns(ritz.ConvergenceWarning):
            solve(last)


@pytest.mark.parametrize("form", [sp.csc_array, sp.csr_array])
def test_scaling_costs_neither_accuracy_nor_fill(form):
    R, C = 10 ** np.random.default_rng(0).uniform(-10, 10, (2, 1000))
    scaled = form(sp.diags_array(R) @ A @ sp.diags_array(C))
    assert_allclose(C * ours.spsolve(scaled, R * (A @ b)), b, atol=1e-13)
    assert ours.splu(scaled).nnz == ours.splu(A).nnz


def test_poor_pivots_are_made_up_for():
    matrix = sp.csc_array(np.random.default_rng(1).random((50, 50)) * (1 - np.eye(50)))
    matrix += 1e-17 * sp.eye_array(50)
    settings = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0}
    assert residual(matrix, theirs.splu(matrix, **settings).solve(b[:50]), b[:50]) > 1e-3
    assert residual(matrix, ours.splu(matrix, **settings).solve(b[:50]), b[:50]) < 1e-12


def test_factorized_keeps_the_matrix_as_it_was_and_takes_a_wider_b(anywhere):
    solve = ours.factorized(matrix := sp.csc_array(T, dtype="f4"))
    matrix.data[:] = 1
    assert solve(B_STAR.astype("f4")).dtype == "f4"
    assert_allclose(solve(B_STAR * (1 + 2j)), X_STAR * (1 + 2j), rtol=1e-13)
    assert_allclose(solve(np.eye(3)), np.linalg.inv(T), rtol=1e-13)


def test_splus_object_is_like_superlu(anywhere):
    matrix, rhs = sp.csc_array(T + 1j * np.eye(3)), B_STAR + 2j
    lu, expected = ours.splu(matrix), theirs.splu(matrix)
    for trans in "NTH":
        assert_allclose(lu.solve(rhs, trans), expected.solve(rhs, trans))
    assert (isinstance(lu, ours.SuperLU), lu.shape, lu.nnz) == (True, (3, 3), expected.nnz)
    assert_allclose((lu.L @ lu.U).toarray()[lu.perm_r][:, lu.perm_c], matrix.toarray())


def test_shift_and_invert(anywhere):
    matrix, M = ritz.gallery.convection_diffusion(10), sp.diags_array(np.linspace(1, 2, 1000))
    for name, K, sigma in ("eigs", matrix, 0.2), ("eigs", matrix, 0.2 + 0j), ("eigsh", A, 1):
        values, expected = (
            getattr(module, name)(K, 3, M, sigma, v0=b)[0] for module in (ours, theirs)
        )
        assert_allclose(np.sort(abs(values)), np.sort(abs(expected)), rtol=1e-9)


def test_shift_and_invert_of_an_operator_is_deflated(routes):
    operator = theirs.aslinearoperator(sp.diags_array(np.arange(200.0)))
    assert_allclose(ours.eigsh(operator, 2, sigma=-0.5, v0=b[:200])[0], [0, 1], atol=1e-9)
    assert (routes()[0], set(routes()[1:])) == ("Solver", {"kept Solver"})


def test_a_column_of_nan_leaves_the_others_solved(anywhere):
    B = np.column_stack([np.full_like(b, np.nan), b])
    with pytest.warns(ritz.ConvergenceWarning, match="not finite"):
        X = ours.spsolve(A, B)
    assert np.isnan(X[:, 0]).all()
    assert residual(A, X[:, 1], b) <= 1e-12


@iterative
def test_vectors_may_be_arrays_of_objects(name):
    solve = getattr(ours, name)
    x, info = solve(A, b.astype(object), np.ones(len(b), object), rtol=1e-8)
    assert (info, x.dtype) == (0, float)
    assert residual(A, x, b) <= 1e-8
    with pytest.raises(ValueError, match="array of numbers"):
        solve(A, np.full(len(b), None))


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_matrix])
def test_spare_room_after_the_last_entry_is_ignored(kind, anywhere):
    roomy = kind(A, copy=True)
    roomy.data = np.append(roomy.data, np.nan)
    roomy.indices = np.append(roomy.indices, np.int32(-7))
    for x in ours.spsolve(roomy, b), ours.splu(roomy).solve(b), ours.cg(roomy, b, rtol=1e-9)[0]:
        assert residual(A, x, b) <= 1e-9
    assert len(roomy.data) == len(roomy.indices) == A.nnz + 1
