"""`cg` and `minres` with an operator or a preconditioner."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as theirs
from numpy.testing import assert_allclose

import ritz.scipy as ours
from ritz.scipy import hermitian, recycling
from support import laplacian, residual

L = sp.csr_array(laplacian(40, 2))
n = L.shape[0]
PHASES = sp.diags_array(np.exp(1j * np.arange(n)))
MATRICES = {
    "definite": L,
    "negative": -L,
    "complex": PHASES @ L @ PHASES.conj(),
    "indefinite": L - 0.05 * sp.eye_array(n),
}


def solved(function, A, seed=0, **options):
    """The iterates of a solve that has to converge."""
    b, iterates = np.random.default_rng(seed).standard_normal(n), []
    x, info = function(A, b, rtol=1e-9, callback=lambda x: iterates.append(x.copy()), **options)
    assert info == 0
    assert function.__module__.startswith("scipy") or residual(A, x, b) <= 1e-9
    return iterates


@pytest.mark.parametrize("name", ["cg", "minres"])
def test_the_first_call_has_scipys_iterates(name):
    jacobi = {"M": sp.diags_array(np.linspace(1, 2, n))} if name == "cg" else {}
    A = theirs.aslinearoperator(L)
    mine, expected = (solved(getattr(module, name), A, **jacobi) for module in (ours, theirs))
    assert_allclose(mine[:60], expected[:60], atol=1e-8)


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("window", [64, 160])
def test_later_calls_take_fewer_iterations(kind, window, monkeypatch):
    monkeypatch.setattr(recycling, "_WIDEST", window)
    A = theirs.aslinearoperator(MATRICES[kind])
    function = ours.minres if kind == "indefinite" else ours.cg
    first, second, _, fourth = (len(solved(function, A, seed)) for seed in range(4))
    assert second < 0.95 * first
    assert fourth < 0.7 * first


def test_an_operator_that_has_changed_is_not_deflated_with_its_old_matvecs():
    held = [L]
    A = theirs.LinearOperator(L.shape, lambda v: held[0] @ v, dtype=float)
    solved(ours.cg, A, 0)
    solved(ours.cg, A, 1)
    held[0] = L + sp.diags_array(np.linspace(0, 1, n))
    assert len(solved(ours.cg, A, 2)) == len(solved(ours.cg, theirs.aslinearoperator(held[0]), 2))


def test_deflation_that_does_not_pay_is_given_up(monkeypatch):
    monkeypatch.setattr(hermitian, "_PATIENCE", 0.0)
    A = theirs.aslinearoperator(L)
    solved(ours.cg, A, 0)
    solved(ours.cg, A, 1)
    assert len(solved(ours.cg, A, 2)) == len(solved(ours.cg, theirs.aslinearoperator(L), 2))


def test_penalised_rows_do_not_hide_the_others():
    penalty = 1e30 * (np.arange(n) < 40)
    A, b = sp.csc_array(L + sp.diags_array(penalty)), penalty + 1 / n
    x, info = ours.cg(A, b, rtol=1e-8, M=sp.diags_array(1 / A.diagonal()))
    assert info == 0
    assert_allclose(x, theirs.spsolve(A, b), atol=1e-5)


@pytest.mark.parametrize("entries", [[[0, 1.0], [1, 0]], [[1, 9.0], [-9, 1]]])
def test_where_cg_fails_another_method_takes_over(entries):
    x, info = ours.cg(theirs.aslinearoperator(np.array(entries)), [1, 0])
    assert info == 0
    assert_allclose(entries @ x, [1, 0], atol=1e-5)
