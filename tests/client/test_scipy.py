import inspect
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as theirs
from numpy.testing import assert_allclose

import ritz
import ritz.scipy as ours
from ritz import gallery
from support import B_STAR, X_STAR, T, residual

A = gallery.convection_diffusion(10)
b = gallery.right_hand_sides(A, 1)[:, 0]

iterative = pytest.mark.parametrize("name", ["gmres", "bicgstab", "gcrotmk"])


@pytest.fixture(autouse=True)
def served(client, monkeypatch):
    monkeypatch.setenv("RITZ_SERVER", client.address)


@pytest.mark.parametrize("name", ours.__all__)
def test_the_signature_is_scipys(name):
    def parameters(module):
        found = inspect.signature(getattr(module, name)).parameters.values()
        return [(p.name, p.kind, p.default) for p in found]

    assert parameters(ours) == parameters(theirs)


@iterative
@pytest.mark.parametrize(
    "arguments",
    [
        (A, b),
        (A.toarray(), b[:, None], np.ones((1000, 1))),
        (sp.csc_matrix(A), 1j * b),
        (A.astype("f4"), b.astype("f4")),
        (T.astype(int), [1, 0, 0]),
        (A, 0 * b),
    ],
    ids=["sparse", "dense", "complex", "single", "integer", "zero"],
)
def test_it_returns_what_scipy_does_from_the_server(client, name, arguments):
    (x, info), (expected, _) = (getattr(module, name)(*arguments) for module in (ours, theirs))
    assert (info, x.shape, x.dtype, client.matrices()[0].solves) == (
        0,
        expected.shape,
        expected.dtype,
        1,
    )
    assert_allclose(x, expected, atol=1e-3)


@iterative
def test_tolerances_and_a_positive_info(name):
    solve = getattr(ours, name)
    assert np.linalg.norm(b - A @ solve(A, b, rtol=0, atol=1e-9)[0]) <= 1e-9
    assert solve(A, b, rtol=1e-19, maxiter=1)[1] == 1
    assert solve(np.ones((2, 2)), [1, 0])[1] > 0
    with pytest.raises(ValueError, match="shape"):
        solve(A, np.ones((1000, 2)))


@iterative
@pytest.mark.parametrize("what", ["operator", "M", "callback"])
def test_what_cannot_travel_is_solved_here(client, name, what):
    seen, options = [], {"M": sp.diags_array(1 / A.diagonal())} if what == "M" else {}
    if what == "callback":
        options = {"callback": seen.append}
        options |= {"callback_type": "x"} if name == "gmres" else {}
    x, info = getattr(ours, name)(
        theirs.aslinearoperator(A) if what == "operator" else A, b, **options
    )
    assert (info, residual(A, x, b) <= 1e-5, client.matrices()) == (0, True, [])
    assert what != "callback" or seen[-1].shape == b.shape


def test_gmres_reports_residual_norms_from_the_server(client):
    norms = []
    x, _ = ours.gmres(A, b, callback=norms.append, callback_type="pr_norm")
    assert (norms[-1], len(client.matrices())) == (pytest.approx(residual(A, x, b), abs=1e-15), 1)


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
def test_spsolve_is_as_accurate_as_scipys_and_of_its_type(client, rhs):
    x, expected = ours.spsolve(A.tocsc(), rhs), theirs.spsolve(A.tocsc(), rhs)
    assert (type(x), x.shape, x.dtype) == (type(expected), expected.shape, expected.dtype)
    assert abs(x - expected).max() < 1e-12
    assert client.matrices()[0].solves


def test_an_ill_conditioned_matrix_is_solved_to_rounding_and_a_singular_one_warns():
    second = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(300, 300), format="csc")
    assert_allclose(
        ours.spsolve(second @ second, b[:300]), theirs.spsolve(second @ second, b[:300]), rtol=1e-5
    )
    with pytest.warns(theirs.MatrixRankWarning):
        assert np.isnan(ours.spsolve(sp.csc_array(np.ones((2, 2))), [1.0, 0])).all()


def test_factorized_keeps_the_matrix_as_it_was():
    solve = ours.factorized(matrix := sp.csc_array(T))
    matrix.data[:] = 1
    assert_allclose(solve(B_STAR), X_STAR, rtol=1e-13)
    assert_allclose(solve(np.eye(3)), np.linalg.inv(T), rtol=1e-13)


@pytest.mark.parametrize("trans", "NTH")
def test_factorized_solves_with_the_transpose_too(trans):
    matrix, rhs = sp.csc_array(T + 1j * np.eye(3)), B_STAR + 2j
    assert_allclose(ours.factorized(matrix)(rhs, trans), theirs.splu(matrix).solve(rhs, trans))


def test_a_sparse_solution_has_the_class_of_the_matrix():
    assert type(ours.spsolve(sp.csr_matrix(T), sp.csr_matrix(T))) is sp.csr_matrix


def test_with_no_server_named_a_script_gets_one_that_ends_with_it(monkeypatch, tmp_path):
    monkeypatch.delenv("RITZ_SERVER")
    monkeypatch.setenv("RITZ_DATA_DIR", str(tmp_path))
    script = "import numpy as np; from ritz.scipy import *\n"
    script += "print(spsolve([[2]], [4]), gmres(np.eye(1), [3]))"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[2.] (array([3.]), 0)\n", "")
    assert (
        len(list(tmp_path.glob("store/default/*/"))),
        (tmp_path / "server.address").exists(),
    ) == (2, False)


def test_the_inverse_serves_eigs_for_shift_and_invert(client):
    inverse = client.matrix(A - 0.2 * sp.eye_array(1000)).inverse(rtol=1e-12)
    values, expected = (theirs.eigs(A, 3, sigma=0.2, OPinv=op, v0=b)[0] for op in (inverse, None))
    assert_allclose(np.sort(abs(values)), np.sort(abs(expected)), rtol=1e-9)


def test_the_inverse_has_an_adjoint_and_never_gives_a_wrong_product(client):
    inverse = client.matrix(C := T * (1 + 1j)).inverse()
    assert_allclose(inverse.H @ np.eye(3), np.linalg.inv(C).conj().T)
    assert_allclose(inverse.T @ B_STAR, np.linalg.solve(C.T, B_STAR))
    with pytest.raises(ritz.RitzError, match="did not converge"):
        client.matrix(np.ones((2, 2))).inverse() @ np.array([1.0, 0])
