import tracemalloc
from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import skfem
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay
from skfem.models import laplace
from skfem.models.elasticity import linear_elasticity

from ritz import gallery
from ritz_solvers import preconditioners
from ritz_solvers.base.arrays import Scratch, single_type
from ritz_solvers.base.stepwise import completed
from ritz_solvers.operators import as_operator
from ritz_solvers.operators.csr_factor import BACKWARD, FORWARD, CsrFactor
from ritz_solvers.preconditioners import multigrid
from ritz_solvers.preconditioners.chain import FactorChain
from ritz_solvers.preconditioners.multigrid import pieces
from support import random_array


def diffusion(k, axes=(1, 1, 1), neumann=False):
    """Finite volumes with conductivity k in each cell, times a factor along each axis."""
    terms = []
    for axis, m in enumerate(k.shape):
        slope = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(m + 1, m), format="csr")
        factors = [sp.eye_array(size) for size in k.shape]
        factors[axis] = slope[1:-1] if neumann else slope
        G = sp.csr_array(reduce(sp.kron, factors))
        terms.append(G.T @ sp.diags_array(axes[axis] / (abs(G) @ (1 / k.ravel()))) @ G)
    return sp.csr_array(sum(terms))


def poisson(**options):
    return diffusion(np.ones((60, 60)), **options)


def checkerboard(shape, contrast=1e6):
    return contrast ** ((np.indices(shape) // 5).sum(axis=0) % 2)


def elements(element, boundary):
    """The Laplacian on an unstructured mesh, with its unknowns in random order."""
    rng = np.random.default_rng(0)
    points = np.indices((40, 40)).reshape(2, -1).T.astype(float)
    points += rng.uniform(-0.3, 0.3, points.shape) * ((points > 0) & (points < 39))
    basis = skfem.Basis(
        skfem.MeshTri(points.T.copy(), Delaunay(points).simplices.T.copy()), element
    )
    A, fixed = sp.csr_array(laplace.assemble(basis)), np.zeros(basis.N)
    fixed[basis.get_dofs().all()] = 1
    free, fixed = sp.diags_array(1 - fixed), sp.diags_array(fixed)
    A = {"penalty": A + 1e30 * fixed, "both": free @ A @ free + fixed, "rows": free @ A + fixed}
    order = rng.permutation(basis.N)
    return sp.csr_array(A[boundary])[order][:, order]


def stretched_quadrilaterals():
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 50), np.linspace(0, 30, 50))
    basis = skfem.Basis(mesh, skfem.ElementQuad1())
    return skfem.condense(laplace.assemble(basis), D=basis.get_dofs(), expand=False)


def hermitian():
    A = poisson()
    return A + 1e-3j * (sp.triu(A, 1) - sp.tril(A, -1))


def row_scaled(A, phases=False):
    rng = np.random.default_rng(0)
    signs = np.exp(7j * rng.random(A.shape[0])) if phases else rng.choice([-1, 1], A.shape[0])
    return sp.diags_array(signs * 10 ** rng.uniform(-2, 2, A.shape[0])) @ A


DEFINITE = {
    "poisson": (poisson, 12),
    "line": (lambda: diffusion(np.ones(3000)), 13),
    "negative": (lambda: -poisson(), 12),
    "anisotropic 2-D": (lambda: poisson(axes=(1, 1e-3)), 13),
    "anisotropic 3-D": (lambda: diffusion(np.ones((20, 20, 20)), (1e-2, 1, 1e-4)), 13),
    "jumps 2-D": (lambda: diffusion(checkerboard((60, 60))), 15),
    "jumps 3-D": (lambda: diffusion(checkerboard((20, 20, 20))), 15),
    "stretched Q1": (stretched_quadrilaterals, 17),
    "P1 with penalties": (lambda: elements(skfem.ElementTriP1(), "penalty"), 16),
    "P2 with identity rows": (lambda: elements(skfem.ElementTriP2(), "both"), 19),
    "hermitian": (hermitian, 13),
}
GENERAL = {
    "convection": (lambda: gallery.convection_diffusion(20, 10), 13),
    "identity rows only": (lambda: elements(skfem.ElementTriP1(), "rows"), 16),
    "row-scaled jumps": (lambda: row_scaled(diffusion(checkerboard((60, 60), 1e3))), 18),
    "row-scaled convection": (lambda: row_scaled(gallery.convection_diffusion(20, 10)), 16),
    "complex rows": (lambda: row_scaled(poisson(), phases=True), 16),
    "complex shift": (lambda: poisson() + 0.01j * sp.eye_array(3600), 13),
}


def set_up(A):
    return completed(preconditioners.set_up(multigrid.Amg(), as_operator(A)))


def applied(M, x):
    x = np.ascontiguousarray(x).reshape(len(x), -1)
    out = np.empty_like(x)
    M.apply(x, out, Scratch())
    return out


def cg_iterations(A, b=None, single=False):
    M, steps = set_up(A), []
    dtype = single_type(A.dtype) if single else A.dtype
    b = random_array(np.random.default_rng(0), A.shape[:1], A.dtype.type) if b is None else b
    cycle = sla.LinearOperator(
        A.shape, lambda x: applied(M, x.astype(dtype)).astype(A.dtype), dtype=A.dtype
    )
    sla.cg(A, b, rtol=1e-8, maxiter=50, M=cycle, callback=steps.append)
    return len(steps)


@pytest.mark.parametrize("name", DEFINITE)
def test_cg_needs_few_iterations_of_a_cheap_hermitian_cycle(name):
    build, most = DEFINITE[name]
    A = sp.csr_array(build())
    assert multigrid.suits_multigrid(A)
    assert cg_iterations(A) <= most
    M = set_up(A)
    assert M.entries < 4 * A.nnz + A.shape[0] + 10_000
    x, y = random_array(np.random.default_rng(1), (2, A.shape[0]), A.dtype.type)
    assert_allclose(np.vdot(y, applied(M, x)), np.vdot(applied(M, y), x), rtol=1e-9)


@pytest.mark.parametrize("name", GENERAL)
def test_gmres_needs_few_iterations(name):
    build, most = GENERAL[name]
    A = sp.csr_array(build())
    assert multigrid.suits_multigrid(A)
    M, b = set_up(A), A @ np.random.default_rng(0).standard_normal(A.shape[0])
    AM = sla.LinearOperator(A.shape, lambda x: A @ applied(M, x), dtype=A.dtype)
    assert sla.gmres(AM, b, rtol=1e-8, restart=most, maxiter=1)[1] == 0


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("k", "blocks"),
    [(np.ones((60, 60)), 1), (checkerboard((15, 15, 15), 1e3), 1), (np.ones((4, 4)), 300)],
)
def test_singular_matrices(k, blocks, dtype, single):
    A = sp.block_diag([diffusion(k, neumann=True) / 3] * blocks, format="csr", dtype=dtype)
    b = A @ np.random.default_rng(0).standard_normal(A.shape[0])
    assert cg_iterations(A, b, single) <= 15


def test_a_nearly_singular_matrix_in_single_precision():
    A = poisson(neumann=True) + 1e-11 * sp.eye_array(3600)
    b = A @ np.random.default_rng(0).standard_normal(3600)
    assert cg_iterations(A, b, single=True) <= 14


@pytest.mark.parametrize("factor", [1e-100, 1e100])
def test_the_size_of_the_entries_does_not_matter(factor):
    assert cg_iterations(factor * poisson()) <= 12


@pytest.mark.parametrize("n", [1, 2, 50])
def test_a_tiny_matrix_is_inverted_however_its_rows_are_scaled(n):
    A = sp.diags_array(np.geomspace(1, 1e30, n)) @ diffusion(np.ones(n))
    assert_allclose(applied(set_up(A), A @ np.arange(1.0, n + 1))[:, 0], np.arange(1, n + 1))


@pytest.mark.parametrize("coupling", [0, 0.01, -0.2])
def test_with_no_strong_connection_the_smoother_is_left(coupling):
    A = sp.csr_array(sp.eye_array(3600) + coupling * (poisson() / 2 - sp.eye_array(3600)))
    assert cg_iterations(A) <= 8


def test_the_pieces_report_progress_and_do_not_change_the_result(monkeypatch):
    A = as_operator(gallery.convection_diffusion(16)).to_scipy()
    before, whole = A.copy(), set_up(A).arrays
    few = len(list(multigrid.Amg().build(as_operator(A))))
    monkeypatch.setattr(pieces, "WORK", 500)
    fractions = list(multigrid.Amg().build(as_operator(A)))
    assert len(fractions) > 10 * few
    assert np.all(np.diff([0, *fractions, 1]) > 0)
    for name, array in set_up(A).arrays.items():
        assert_array_equal(array, whole[name])
    assert_array_equal(A.data, before.data)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_hierarchy_is_restored_and_has_an_adjoint(dtype):
    A = (gallery.convection_diffusion(12) * (1 + 1j if dtype is complex else 1)).tocsr()
    M = set_up(row_scaled(A))
    x, y = random_array(np.random.default_rng(0), (2, A.shape[0], 8), dtype)
    restored = preconditioners.PRECONDITIONERS["amg"].restore(as_operator(A), M.arrays)
    assert_array_equal(applied(restored, x), applied(M, x))
    assert_allclose(np.vdot(y, applied(M, x)), np.vdot(applied(M.adjoint, y), x))


def test_the_peak_memory_is_estimated_well():
    A = as_operator(gallery.convection_diffusion(36)).to_scipy()
    multigrid.warm_up()
    work = multigrid.Amg().build(as_operator(A))
    tracemalloc.start()
    try:
        list(work)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < multigrid.peak_bytes(A) < 1.5 * peak


def test_other_kinds_of_matrix_do_not_suit():
    plane = skfem.Basis(skfem.MeshQuad().refined(4), skfem.ElementVector(skfem.ElementQuad1()))
    edges = skfem.Basis(skfem.MeshTet().refined(2), skfem.ElementTetN0())
    curl_curl = skfem.BilinearForm(lambda u, v, _: (u.curl * v.curl + 1e-3 * u * v).sum(axis=0))
    others = {
        "waves": gallery.helmholtz(20, wavelengths=1),
        "fast flow": gallery.convection_diffusion(20, 200),
        "elasticity": linear_elasticity(1.5, 1).assemble(plane),
        "curl-curl": curl_curl.assemble(edges),
        "saddle point": sp.block_array([[poisson(), poisson()], [poisson(), None]]),
        "diagonal": sp.eye_array(500),
    }
    assert [k for k, A in others.items() if multigrid.suits_multigrid(sp.csr_array(A))] == []


@pytest.mark.parametrize("order", [FORWARD, BACKWARD])
def test_a_triangular_factor_holds_the_negated_nonzeros(order):
    A = sp.random_array((40, 40), density=0.2, format="csr", rng=0)
    A.data[::5] = 0
    expected = CsrFactor.of(-(sp.tril(A, -1) if order == FORWARD else sp.triu(A, 1)), order)
    for name, array in CsrFactor.solving(A, order, None).arrays.items():
        assert_array_equal(array, expected.arrays[name], strict=True)


def test_is_finite_sees_values_and_scales():
    A = sp.csr_array(np.tri(3))
    assert FactorChain([CsrFactor.solving(A, FORWARD, np.ones(3))]).is_finite
    assert not FactorChain([CsrFactor.of(A), CsrFactor.of(A * np.inf)]).is_finite
    assert not FactorChain([CsrFactor.solving(A, FORWARD, np.full(3, np.nan))]).is_finite
