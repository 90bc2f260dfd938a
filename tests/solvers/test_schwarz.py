"""Multiplicative Schwarz: its subdomains, its absorbing edges, and its memory."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from numpy.testing import assert_allclose
from skfem.helpers import dot

from ritz_solvers import Solver, direct
from ritz_solvers.base.arrays import Scratch
from ritz_solvers.base.stepwise import completed
from ritz_solvers.errors import MemoryLimitError
from ritz_solvers.operators import as_operator
from ritz_solvers.planner import factoriser
from ritz_solvers.planner.cache.forecast import Preprocessed
from ritz_solvers.planner.model import footprint
from ritz_solvers.planner.selection import Selection
from ritz_solvers.preconditioners import PRECONDITIONERS, SetUpRequest
from ritz_solvers.preconditioners.schwarz import Schwarz, subdomains, sweep
from ritz_solvers.preconditioners.schwarz.real_form import OnBothParts
from support import random_array, residual


def wave(cells=(60, 60), k=0.5):
    """Helmholtz with a perfectly matched layer."""
    A = -(k**2) * sp.eye_array(np.prod(cells), dtype=complex)
    for axis, n in enumerate(cells):
        place = np.arange(2 * n + 1) / 2
        stretch = 1 + 4j * (np.maximum(5 - np.minimum(place, n - place), 0) / 5) ** 2
        slope = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n + 1, n))
        line = (
            sp.diags_array(1 / stretch[1::2]) @ slope.T @ sp.diags_array(1 / stretch[::2]) @ slope
        )
        before, after = (sp.eye_array(int(np.prod(c))) for c in (cells[:axis], cells[axis + 1 :]))
        A = A + sp.kron(sp.kron(before, line), after)
    return sp.csr_array(A)


def stokes(n=30):
    """A staggered grid, with one pressure left out."""
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    slope, eye = sp.diags_array([1.0, -1], offsets=[0, -1], shape=(n, n - 1)), sp.eye_array(n)
    K = sp.block_diag([sp.kronsum(line, line[1:, 1:]), sp.kronsum(line[1:, 1:], line)])
    B = sp.hstack([sp.kron(slope, eye), sp.kron(eye, slope)], "csr")[1:]
    return sp.block_array([[K, B.T], [B, None]], format="csr")


def eddy_currents(factor, air=1e-7):
    """Curl-curl on edges, plus a multiple of the mass matrix of a conductor under air."""
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 9)] * 3)
    basis = skfem.Basis(mesh, skfem.ElementTetN0())
    curls = skfem.BilinearForm(lambda u, v, _: dot(u.curl, v.curl)).assemble(basis)
    mass = skfem.BilinearForm(lambda u, v, w: np.where(w.x[2] > 0.5, air, 1) * dot(u, v))
    return sp.csr_array(curls + factor * mass.assemble(basis))


def matvecs(A):
    b = np.eye(1, A.shape[0], A.shape[0] // 2 + 30)[0]
    result = Solver(A).solve(b, method="gmres", m=100, preconditioner="schwarz", max_matvecs=400)
    assert residual(A, result.x, b) <= 1e-8
    return result.matvecs


def applied(M, x):
    M.apply(x, out := np.empty_like(x), Scratch())
    return out


@pytest.mark.parametrize("has_metis", [True, False])
def test_the_parts_cover_each_unknown_and_overlap(monkeypatch, has_metis):
    if not has_metis:
        monkeypatch.setitem(sys.modules, "pymetis", None)
    parts = completed(Schwarz().build(as_operator(wave()))).subdomains
    assert len(parts) == 4
    counts = np.bincount(np.concatenate(parts), minlength=3600)
    assert counts.min() == 1
    assert all(len(part) > 250 and counts[part].max() > 1 for part in parts)


def test_it_equals_its_definition_and_has_an_adjoint_and_a_stored_form():
    A, factory = stokes(), Schwarz()
    M = completed(factory.build(operator := as_operator(A)))
    x, y = random_array(np.random.default_rng(0), (2, A.shape[0], 4), float)
    expected = np.zeros_like(x)
    for rows in M.subdomains:
        expected[rows] += np.linalg.solve(A[rows][:, rows].toarray(), (x - A @ expected)[rows])
    assert_allclose(applied(M, x), expected, atol=1e-6 * abs(expected).max())
    assert_allclose(applied(M.adjoint, y).T @ x, y.T @ expected, rtol=1e-4)
    assert_allclose(applied(factory.restore(operator, M.arrays), x), applied(M, x))


@pytest.mark.parametrize(("parts", "share"), [(4, 0.75), (8, 0.6)])
def test_absorbing_edges_pay_under_either_sign_convention_and_any_row_scaling(
    monkeypatch, parts, share
):
    monkeypatch.setitem(PRECONDITIONERS, "schwarz", Schwarz(parts))
    A = wave()
    phases = sp.diags_array(np.exp(2j * np.random.default_rng(0).random(3600)))
    absorbing = [matvecs(sp.csr_array(form)) for form in (A, A.conj(), -A, phases @ A)]
    assert np.ptp(absorbing) <= 2
    monkeypatch.setattr(subdomains, "outgoing_wave", lambda A: 0)
    assert max(absorbing) < share * matvecs(A)


def test_a_saddle_point_is_solved():
    assert matvecs(stokes()) < 100


def test_auto_takes_it_when_the_factors_do_not_fit(monkeypatch):
    monkeypatch.setattr(factoriser, "fits", lambda *_: False)
    solver, B = Solver(A := stokes()), np.eye(A.shape[0], 3, -400)
    assert residual(A, solver.solve(B).x, B) <= 1e-8
    assert any(reason.startswith("schwarz was chosen") for reason in solver.reasons)


def test_auto_takes_it_when_single_precision_fails_and_double_does_not_fit(monkeypatch):
    forecast = factoriser._forecast

    def only_single_fits(*arguments, single):
        expected = forecast(*arguments, single=single)
        return expected if single else replace(expected, nbytes=1 << 40)

    monkeypatch.setattr(factoriser, "_forecast", only_single_fits)
    monkeypatch.setattr(Selection, "_is_worth_trying", lambda *_, **__: False)
    solver = Solver(A := eddy_currents(1j), memory=1 << 30)
    b = A @ random_array(np.random.default_rng(0), A.shape[0], complex)
    assert residual(A, solver.solve(b).x, b) <= 1e-8
    assert any(reason.startswith("lu needs") for reason in solver.reasons)
    assert solver.reasons[-1].startswith("schwarz was chosen")


@pytest.mark.parametrize(("guess", "share", "taken"), [(1.0, 1.2, "lu"), (0.35, 0.8, "schwarz")])
def test_the_analysis_decides_when_the_factors_nearly_fit(monkeypatch, guess, share, taken):
    A = as_operator(matrix := wave((30, 30, 30), k=0.8))
    monkeypatch.setattr(Selection, "_is_worth_trying", lambda *_, **__: False)
    monkeypatch.setattr(factoriser, "_DISSECTED_ENTRIES", guess)
    scaled = completed(direct.scale(A.to_scipy()))
    ordering = completed(direct.dissect(completed(direct.minimum_degree(scaled))))
    analysed = Preprocessed(scaled, completed(direct.analyse(scaled, ordering)))
    needed = factoriser.forecast(A, analysed, 0).nbytes + footprint.refining(A, 1) + analysed.nbytes
    solver, b = Solver(matrix, memory=int(share * needed)), np.eye(1, A.n, A.n // 2 + 465)[0]
    assert residual(matrix, solver.solve(b).x, b) <= 1e-8
    assert [reason.split()[0] for reason in solver.reasons] == [taken]


def test_a_slow_ilu_gives_way_to_it_and_comes_back_if_it_fails(monkeypatch):
    monkeypatch.setattr(factoriser, "fits", lambda *_: False)
    monkeypatch.setattr(Schwarz, "set_up_steps", 0)
    monkeypatch.setattr(Schwarz, "build_for", lambda *_: 1 / 0)
    solver, b = Solver(A := wave()), np.eye(1, 3600, 1830)[0]
    assert residual(A, solver.solve(b).x, b) <= 1e-8
    steps = [" ".join(reason.split()[:3]) for reason in solver.reasons]
    assert steps == ["ilu0 was dropped", "schwarz cannot be", "ilu0 was chosen"]


def test_the_parts_are_halved_until_their_factors_fit():
    A = as_operator(wave((24, 24, 24)))
    free = completed(Schwarz().build(A))
    tight = completed(Schwarz().build_for(A, SetUpRequest(room=int(1.5 * free.nbytes))))
    assert len(tight.factors) > len(free.factors)
    assert tight.nbytes < free.nbytes


def test_a_budget_that_no_partition_fits_is_named():
    with pytest.raises(MemoryLimitError, match="schwarz needs"):
        Solver(wave(), memory=1 << 20).solve(np.ones(3600), preconditioner="schwarz")


@pytest.mark.parametrize("factor", [1j, -1j, 1j - 0.5])
def test_curl_curl_gets_factors_that_are_computed_in_double_and_kept_in_single(factor):
    operator = as_operator(A := eddy_currents(factor))
    B = A @ random_array(np.random.default_rng(0), (operator.n, 5), complex)
    rounded, exact = (
        completed(Schwarz().build_for(operator, SetUpRequest(exact=each))) for each in (False, True)
    )
    assert (rounded.magnifies_rounding, exact.magnifies_rounding) == (True, False)
    assert Schwarz().restore(operator, rounded.arrays).magnifies_rounding
    assert rounded.nbytes < 0.7 * exact.nbytes
    result = Solver(A).solve(B, preconditioner="schwarz")
    assert residual(A, result.x, B) <= 1e-8
    assert result.matvecs <= 5 * 20


@pytest.mark.parametrize(("room", "is_cut"), [(1 << 30, False), (4_000_000, True)])
@pytest.mark.parametrize("width", [1, 4])
def test_the_real_form_has_an_adjoint_and_a_stored_form(room, is_cut, width):
    A = as_operator(eddy_currents(100j))
    M = completed(Schwarz().build_for(A, SetUpRequest(exact=False, room=room)))
    assert isinstance(M, OnBothParts)
    assert (len(M.inner[0].factors) > 1) == is_cut
    x, y = random_array(np.random.default_rng(0), (2, A.n, width), complex)
    assert_allclose(applied(M.adjoint, y).conj().T @ x, y.conj().T @ applied(M, x), rtol=1e-4)
    assert_allclose(applied(Schwarz().restore(A, M.arrays), x), applied(M, x))


def test_waves_keep_their_complex_form_and_curl_curl_is_cut_only_if_it_has_to_be():
    curl_curl = eddy_currents(10j - 100)
    for A, room, parts in (wave(), 1 << 30, 4), (curl_curl, 1 << 30, 1), (curl_curl, 6_500_000, 8):
        M = completed(Schwarz().build_for(as_operator(A), SetUpRequest(exact=False, room=room)))
        assert len(M.factors) == parts
        assert M.for_flexible_cg is None


@pytest.mark.parametrize(("factor", "most"), [(1j, 22), (-100j, 22), (1, 6)])
@pytest.mark.parametrize("adjoint", [False, True])
def test_whole_cholesky_factors_get_flexible_cg(factor, most, adjoint):
    solver = Solver(A := eddy_currents(factor))
    A = A.conj().T if adjoint else A
    B = A @ random_array(np.random.default_rng(0), (A.shape[0], 11), A.dtype)
    result = solver.solve(B, preconditioner="schwarz", adjoint=adjoint)
    assert residual(A, result.x, B) <= 1e-8
    assert {column.methods for column in result.columns} == {("flexible-cg",)}
    assert max(column.matvecs for column in result.columns) <= most


def test_flexible_cg_needs_the_matrix_itself_to_be_symmetric():
    A = eddy_currents(1j)
    A = sp.csr_array(sp.diags_array(np.random.default_rng(0).uniform(1, 5, A.shape[0])) @ A)
    result = Solver(A).solve(b := A @ np.ones(A.shape[0]), preconditioner="schwarz")
    assert residual(A, result.x, b) <= 1e-8
    assert result.method == "gmres-dr"


def test_gmres_takes_over_if_the_rough_solve_is_too_rough(monkeypatch):
    monkeypatch.setattr(sweep._RoughSolve, "apply", lambda _, x, out, __: np.copyto(out, x))
    B = (A := eddy_currents(1j)) @ random_array(np.random.default_rng(0), (A.shape[0], 3), complex)
    result = Solver(A).solve(B, preconditioner="schwarz")
    assert residual(A, result.x, B) <= 1e-8
    assert result.columns[0].methods == ("flexible-cg", "gmres-dr")
    assert result.columns[0].matvecs < 100
    assert "flexible-cg" not in result.columns[-1].methods


def test_eddy_currents_with_no_conductivity_in_the_air_keep_the_real_form():
    A = eddy_currents(10j, air=0)
    b = A @ np.random.default_rng(0).standard_normal(A.shape[0])
    result = Solver(A).solve(b, preconditioner="schwarz", max_matvecs=40)
    assert result.method == "flexible-cg"
    assert residual(A, result.x, b) <= 1e-8


@pytest.mark.parametrize("memory", [None, 5_000_000])
def test_an_ungauged_curl_curl_operator_is_solved_whole_and_cut(memory):
    solver = Solver(A := eddy_currents(1, air=0), memory=memory)
    b = A @ np.random.default_rng(0).standard_normal(A.shape[0])
    result = solver.solve(b, preconditioner="schwarz", max_matvecs=40)
    assert result.method == ("gmres-dr" if memory else "flexible-cg")
    assert residual(A, result.x, b) <= 1e-8
