import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.testing import assert_allclose, assert_array_equal

from grid import EVERY_METHOD, PRECONDITIONERS
from ritz import gallery
from ritz_solvers import InputError, Solver, preconditioners
from ritz_solvers.base.arrays import Scratch
from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.operators import as_operator
from ritz_solvers.planner.builder import PreconditionerBuilder
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.preconditioners.chain import FactorChain
from support import B_STAR, X_STAR, T, random_array, residual

names = pytest.mark.parametrize("name", PRECONDITIONERS)
dtypes = pytest.mark.parametrize("dtype", [float, complex])


def flow(dtype):
    A = gallery.convection_diffusion(9)
    return (A * (1 + 0.3j) if dtype is complex else A).tocsr()


def applied(M, x):
    out = np.empty_like(x)
    M.apply(x, out, Scratch())
    return out


@names
@dtypes
def test_lanes_precisions_adjoint_and_storage_agree(name, dtype):
    A = as_operator(flow(dtype))
    M = PreconditionerBuilder(A, MatrixCache(), Cancellation()).obtain(name)
    x, y = random_array(np.random.default_rng(0), (2, A.n, 8), dtype)
    expected = applied(M, x)
    assert_allclose(applied(M, x[:, :1].copy()), expected[:, :1], atol=1e-10)
    assert_allclose(applied(M, x.astype("c8" if dtype is complex else "f4")), expected, atol=1e-3)
    assert_allclose(np.vdot(y, expected), np.vdot(applied(M.adjoint, y), x))
    assert_array_equal(
        applied(preconditioners.PRECONDITIONERS[name].restore(A, M.arrays), x), expected
    )
    if isinstance(M, FactorChain):  # the other layout that a store may hold
        apart = {
            f"{i}-{part}": a
            for i, factor in enumerate(M._factors)
            for part, a in factor.arrays.items()
        }
        assert_array_equal(
            applied(preconditioners.PRECONDITIONERS[name].restore(A, apart), x), expected
        )


@names
@dtypes
@pytest.mark.parametrize("method", EVERY_METHOD)
def test_every_method_takes_every_preconditioner_and_reports_the_true_residual(name, dtype, method):
    A = sp.diags_array(np.geomspace(1, 3, 729)) @ flow(dtype)
    solver = Solver(A)
    for B in np.split(gallery.right_hand_sides(A, 4), 2, axis=1):
        result = solver.solve(B, method=method, preconditioner=name, rtol=1e-6, x0=B)
        assert result.converged
        assert_allclose(result.residual, residual(A, result.x, B), rtol=1e-3, atol=1e-13)
    assert result.cache_hit == (not method.endswith("-dr"))


@names
@pytest.mark.parametrize("method", ["auto", "gmres"])
def test_tiny_and_extreme_matrices(name, method):
    for c in (1, 1e-100, 1e100):
        solver = Solver(T * c)
        for _ in ("cold", "warm"):
            x = solver.solve(B_STAR, method=method, preconditioner=name, related=False).x
            assert_allclose(x * c, X_STAR, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "share"), [("ilu0", 0.5), ("ilut", 0.2), ("amg", 0.3), ("lu", 0.02)]
)
def test_each_saves_matvecs(name, share):
    A = gallery.convection_diffusion(16)
    b = gallery.right_hand_sides(A, 1)
    plain, helped = (Solver(A).solve(b, method="gmres", preconditioner=p) for p in ("none", name))
    assert helped.matvecs <= share * plain.matvecs


@pytest.mark.parametrize("method", ["auto", "gmres-proj"])
@pytest.mark.parametrize("limit", [None, 5, 40])
def test_the_polynomials_matvecs_are_counted_and_within_the_limit(method, limit):
    A, calls = flow(float), []
    solver = Solver(sla.LinearOperator(A.shape, lambda x: calls.append(1) or A @ x, dtype=float))
    for b in gallery.right_hand_sides(A, 2).T:
        calls.clear()
        result = solver.solve(b, method=method, preconditioner="polynomial", max_matvecs=limit)
        assert result.matvecs == len(calls) <= (limit or 999)


@pytest.mark.parametrize(("name", "c"), [("ilut", 1e3), ("lu", 1e9)])
def test_zero_diagonals_and_bad_scaling(name, c):
    A = flow(float)[np.random.default_rng(0).permutation(729)]
    A = (
        sp.diags_array(np.geomspace(1e-2, 1e2, 729))
        @ A
        @ sp.diags_array(np.geomspace(c, 1 / c, 729))
    )
    result = Solver(A).solve(np.ones(729), method="gmres", preconditioner=name)
    assert result.converged
    assert result.matvecs < 40


@pytest.mark.parametrize(
    ("A", "name", "words"),
    [
        ([[0, 1], [1, 0]], "jacobi", "no zero.*row 0.*try ilut"),
        ([[0, 1], [1, 0]], "amg", "no zero"),
        ([[1, 1], [1, 1]], "ilu0", "zero pivot in row 1"),
        ([[1, 1], [1, 1]], "lu", "singular"),
        ([[1, 1], [0, 0]], "ilut", "singular"),
        (np.zeros((2, 2)), "polynomial", "no roots"),
        (sla.aslinearoperator(np.eye(2)), "lu", "entries"),
    ],
)
@pytest.mark.parametrize("method", ["auto", "gmres"])
def test_a_preconditioner_that_does_not_exist_is_refused(A, name, words, method):
    with pytest.raises(InputError, match=words):
        Solver(A).solve([1, 2], method=method, preconditioner=name)
