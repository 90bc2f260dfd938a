"""Multigrid that learns its near-null vectors, on elasticity."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import skfem
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay
from skfem.models import laplace
from skfem.models.elasticity import lame_parameters, linear_elasticity

from ritz_solvers import Solver
from ritz_solvers.base.arrays import Scratch
from ritz_solvers.base.stepwise import completed
from ritz_solvers.operators import as_operator
from ritz_solvers.operators.csr_factor import BACKWARD, FORWARD
from ritz_solvers.operators.triple_factor import TripleFactor, triples_of
from ritz_solvers.planner import factoriser
from ritz_solvers.planner.builder import PreconditionerBuilder
from ritz_solvers.preconditioners import SetUpRequest, multigrid
from ritz_solvers.preconditioners.multigrid import learning
from ritz_solvers.preconditioners.multigrid.estimates import components
from ritz_solvers.preconditioners.schwarz import Schwarz
from support import residual


@cache
def beam(poisson=0.3, clamped=True, unstructured=False):
    """Linear tetrahedra, with the three components of a node together."""
    mesh = skfem.MeshTet.init_tensor(np.linspace(0, 6, 37), *[np.linspace(0, 1, 7)] * 2)
    if unstructured:
        inside = (mesh.p > 0) & (mesh.p < np.array([[6], [1], [1]]))
        points = mesh.p + inside * np.random.default_rng(0).uniform(-0.05, 0.05, mesh.p.shape)
        cells = Delaunay(points.T).simplices
        volumes = abs(np.linalg.det(points.T[cells[:, 1:]] - points.T[cells[:, :1]]))
        mesh = skfem.MeshTet(points, cells[volumes > 1e-10].T.copy())
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()))
    A = linear_elasticity(*lame_parameters(2e11, poisson)).assemble(basis)
    free = basis.complement_dofs(basis.get_dofs(lambda x: (x[0] == 0) & clamped))
    return sp.csr_array(A[free][:, free])


def translations():
    return np.tile(np.eye(3), beam().shape[0] // 3)


def plate():
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 5, 101), np.linspace(0, 1, 21))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
    A = linear_elasticity(1.5, 1).assemble(basis)
    return skfem.condense(A, D=basis.get_dofs(lambda x: x[0] == 0), expand=False)


def reordered(A, order):
    return sp.csr_array(A[order][:, order])


def by_component(A):
    return reordered(A, np.argsort(np.arange(A.shape[0]) % 3, kind="stable"))


def shuffled(A):
    return reordered(A, np.random.default_rng(0).permutation(A.shape[0]))


def with_phases(A):
    D = sp.diags_array(np.exp(7j * np.random.default_rng(0).random(A.shape[0])))
    return D @ A @ D.conj()


def penalised():
    A = beam(clamped=False)
    return A + sp.diags_array(1e30 * (np.arange(A.shape[0]) < 147))


def applied(M, x):
    x = np.ascontiguousarray(x).reshape(len(x), -1)
    M.apply(x, out := np.empty_like(x), Scratch())
    return out


def iterations(A, M=None):
    M, steps = M or completed(multigrid.Amg().build(as_operator(A))), []
    b = A @ (np.random.default_rng(0).standard_normal(A.shape[0]) / abs(A.diagonal()))
    cycle = sla.LinearOperator(A.shape, lambda x: applied(M, x), dtype=A.dtype)
    sla.cg(A, b, rtol=1e-8, maxiter=300, M=cycle, callback=steps.append)
    return len(steps)


SYSTEMS = {
    "interleaved": (beam, 25),
    "by component": (lambda: by_component(beam()), 25),
    "shuffled": (lambda: shuffled(beam()), 30),
    "unstructured": (lambda: beam(unstructured=True), 35),
    "nearly incompressible": (lambda: beam(0.49, unstructured=True), 110),
    "free": (lambda: beam(clamped=False), 25),
    "penalised": (penalised, 38),
    "negative": (lambda: -beam(), 25),
    "too large for single precision": (lambda: 1e40 * beam(), 28),
    "Hermitian": (lambda: with_phases(beam()), 35),
    "plane": (plate, 25),
    "plane, shuffled": (lambda: shuffled(plate()), 30),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_cg_needs_few_iterations_with_no_coordinates(name):
    build, most = SYSTEMS[name]
    A = sp.csr_array(build())
    assert multigrid.coarsening_of(as_operator(A)) is multigrid.Coarsening.LEARNED
    assert iterations(A) <= most


@pytest.mark.parametrize("element", [skfem.ElementTriP2, skfem.ElementTriP3])
def test_scalar_elements_of_high_order_are_not_taken_for_a_system(element):
    basis = skfem.Basis(skfem.MeshTri().refined(5), element())
    A = skfem.condense(laplace.assemble(basis), D=basis.get_dofs(), expand=False)
    assert multigrid.coarsening_of(as_operator(A)) is multigrid.Coarsening.CLASSICAL


def test_learning_halves_the_iterations_of_the_constants_alone(monkeypatch):
    learned = iterations(beam())
    monkeypatch.setattr(learning, "_ROUNDS", 0)
    assert learned < iterations(beam()) / 2


def test_hardness_rises_as_the_body_becomes_incompressible():
    ordinary, stiff, stiffer = (
        multigrid.hardness_of(as_operator(beam(poisson, unstructured=True)))
        for poisson in (0.3, 0.49, 0.499)
    )
    assert ordinary < 1.2 < 2 < stiff < stiffer


def test_a_hard_matrix_is_learned_for_longer(monkeypatch):
    A = beam(0.499, unstructured=True)
    patient = iterations(A)
    monkeypatch.setattr(learning, "hardness_of", lambda A: 1.0)
    assert patient < 0.9 * iterations(A)


def test_the_components_are_found_interleaved_or_in_blocks():
    numbers = np.arange(beam().shape[0]) % 3
    assert_array_equal(components(beam()), numbers)
    assert_array_equal(components(by_component(beam())), np.sort(numbers))
    assert components(shuffled(beam())) is None


def test_the_eigenvalues_are_roughly_the_lowest():
    A = as_operator(beam())
    pairs = learning._Eigenpairs(A)
    assert completed(pairs.improve(completed(multigrid.Amg().build(A))))
    exact = sla.eigsh(beam(), 6, sp.diags_array(beam().diagonal()), 0, return_eigenvectors=False)
    assert_allclose(pairs._values[:6], np.sort(exact), rtol=0.02)


def test_the_cycle_is_symmetric_and_is_restored():
    M = completed(multigrid.Amg().build(A := as_operator(beam())))
    x, y = np.random.default_rng(0).standard_normal((2, A.n, 8))
    assert_allclose(np.vdot(y, applied(M, x)), np.vdot(applied(M.adjoint, y), x), rtol=1e-5)
    assert_array_equal(applied(multigrid.Amg().restore(A, M.arrays), x), applied(M, x))
    assert_allclose(applied(M, x[:, 0])[:, 0], applied(M, x)[:, 0], rtol=1e-6)
    assert M.nbytes == sum(array.nbytes for name, array in M.arrays.items() if name != "lengths")


def test_auto_takes_it_when_the_factors_do_not_fit(monkeypatch):
    monkeypatch.setattr(factoriser, "fits", lambda *_: False)
    monkeypatch.setattr(Schwarz, "set_up_steps", 1e5)  # as it is for a large matrix
    B = np.random.default_rng(0).standard_normal((beam().shape[0], 9))
    result = Solver(beam()).solve(B)
    assert result.method == "cg"
    assert residual(beam(), result.x, B) <= 1e-8
    assert result.matvecs <= 35 * 9


@pytest.mark.parametrize("is_given", [False, True])
def test_each_shift_gets_it_when_their_factors_do_not_fit(monkeypatch, is_given):
    monkeypatch.setattr(PreconditionerBuilder, "forecast", lambda _: None)
    A, shifts = beam(), [0, -1e6]
    B = np.random.default_rng(0).standard_normal((A.shape[0], 40))
    solver = Solver(as_operator(A).with_hints(translations() if is_given else None, None))
    result = solver.solve(B, shifts=shifts)
    assert "cg" in result.method
    for shift, X in zip(shifts, result.x, strict=True):
        assert residual(A - shift * sp.eye_array(A.shape[0]), X, B) <= 1e-8
    for system in solver._cache.shifted.systems.values():
        assert (system.A.near_null is not None) == is_given


def test_it_gives_way_to_schwarz_on_a_nearly_incompressible_body(monkeypatch):
    monkeypatch.setattr(factoriser, "fits", lambda *_: False)
    solver = Solver(A := beam(0.49999, unstructured=True))
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    assert residual(A, solver.solve(b, rtol=1e-6).x, b) <= 1e-6
    steps = [" ".join(reason.split()[:3]) for reason in solver.reasons]
    assert (steps[0], steps[-1]) == ("amg was dropped", "schwarz was chosen")


def with_inclusions():
    """A soft beam that holds stiff blocks, whose rigid motions outnumber the eigenvectors."""
    mesh = skfem.MeshTet.init_tensor(np.linspace(0, 6, 49), *[np.linspace(0, 1, 9)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()))
    stiff = mesh.elements_satisfying(lambda x: (abs(x % 1 - 0.5) < 0.25).all(axis=0))
    form = linear_elasticity(1.5, 1)
    A = form.assemble(basis) + 1e4 * form.assemble(basis.with_elements(stiff))
    return skfem.condense(A, D=basis.get_dofs(lambda x: x[0] == 0), expand=False)


def with_unit_rows(A):
    """The first face is fixed by rows of the identity, and its columns are left as they were."""
    is_fixed = np.arange(A.shape[0]) < 147
    return sp.csr_array(sp.diags_array(1.0 * ~is_fixed) @ A + sp.diags_array(1.0 * is_fixed))


@pytest.mark.parametrize("form", [sp.csr_array, with_unit_rows], ids=["cg", "gmres"])
def test_a_slow_cycle_improves_by_tuning(form):
    solver = Solver(A := form(with_inclusions()))
    B = A @ np.random.default_rng(0).standard_normal((A.shape[0], 2))
    before = solver.solve(B[:, 0], preconditioner="amg")
    solver.prepare(preconditioner="amg")
    after = solver.solve(B[:, 1], preconditioner="amg")
    assert residual(A, after.x, B[:, 1]) <= 1e-8
    assert after.matvecs < 0.6 * before.matvecs


def test_translations_alone_are_completed_by_relearning():
    A = as_operator(beam()).with_hints(np.eye(3)[:, np.arange(beam().shape[0]) % 3], None)
    M = completed(multigrid.Amg().build(A))
    better = completed(multigrid.Amg().improved(A, M, None, SetUpRequest()))
    assert iterations(beam(), better) < iterations(beam(), M) / 2


def test_stored_eigenvectors_shorten_the_learning(monkeypatch):
    solver, steps = Solver(A := plate()), []
    solver.solve(np.ones(A.shape[0]), method="gmres-dr", m=80, k=40, rtol=1e-10)
    rayleigh_ritz = learning._Eigenpairs._rayleigh_ritz
    monkeypatch.setattr(
        learning._Eigenpairs, "_rayleigh_ritz", lambda *a: steps.append(1) or rayleigh_ritz(*a)
    )
    counts = []
    for each in solver, Solver(A):
        steps.clear()
        assert each.solve(np.arange(A.shape[0]), preconditioner="amg").matvecs <= 35
        counts.append(len(steps))
    assert counts[0] < counts[1] / 2


def test_boundary_values_may_be_imposed_by_rows_of_the_identity():
    A = with_unit_rows(beam(clamped=False) / 1e10)
    assert multigrid.coarsening_of(as_operator(A)) is multigrid.Coarsening.LEARNED
    B = np.random.default_rng(0).standard_normal((A.shape[0], 9))
    result = Solver(A).solve(B, preconditioner="amg")
    assert residual(A, result.x, B) <= 1e-8
    assert result.matvecs <= 40 * 9


def test_a_named_method_converges_with_it():
    b = np.ones(beam().shape[0])
    result = Solver(beam()).solve(b, method="gmres", m=50, preconditioner="amg", rtol=1e-7)
    assert residual(beam(), result.x, b) <= 1e-7
    assert result.matvecs <= 40


def test_an_indefinite_matrix_is_still_solved(monkeypatch):
    monkeypatch.setattr(factoriser, "fits", lambda *_: False)
    A = sp.csr_array(beam() - sp.diags_array(0.003 * beam().diagonal()))
    b = np.ones(A.shape[0])
    assert residual(A, Solver(A).solve(b).x, b) <= 1e-8


def test_the_estimate_covers_the_peak_memory():
    multigrid.warm_up()
    work = multigrid.Amg().build(A := as_operator(beam()))
    tracemalloc.start()
    try:
        completed(work)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < multigrid.Amg().peak_bytes(A) < 2 * peak


@pytest.mark.parametrize("width", [1, 8, 24])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_triples_multiply_and_solve_as_their_blocks_do(width, dtype):
    rng = np.random.default_rng(0)
    A = sp.random_array((40, 40), density=0.3, format="csr", rng=0) + 9 * sp.eye_array(40)
    members, x = triples_of(rng.integers(12, size=40)), rng.random((40, width)).astype(dtype)
    TripleFactor.of(A, members).apply(x, out := np.empty_like(x))
    assert_allclose(out, A @ x, rtol=1e-5)
    number = np.empty(40, int)
    number[members[members >= 0]] = np.nonzero(members >= 0)[0]
    for order in FORWARD, BACKWARD:
        T = A.toarray() * (order * (number[:, None] - number) >= 0)
        TripleFactor.solving(A, order, A.diagonal(), members).apply(x, out)
        assert_allclose(out, scipy.linalg.solve(T, x), atol=1e-6)
