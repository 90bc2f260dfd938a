"""What `auto` chooses, and when. In this process it plans by fixed rates, not by timings."""

import numpy as np
import pytest
import scipy.sparse as sp

from ritz import gallery
from ritz_solvers import InputError, Options, Solver, direct
from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.krylov import refinement
from ritz_solvers.krylov.config import SolverConfig
from ritz_solvers.planner import auto, factoriser, fallback, tuning
from ritz_solvers.planner.builder import PreconditionerBuilder
from ritz_solvers.planner.cache.plans import MatrixPlan
from ritz_solvers.planner.cache.slots import tuning_lock
from ritz_solvers.planner.context import SolveContext
from ritz_solvers.planner.model import rates
from ritz_solvers.planner.trial import Trial, state_for
from ritz_solvers.runtime import cores
from support import laplacian, plane_flow, residual


def plan(solver, asked="auto"):
    config = solver._cache.plans[asked].config
    return config.preconditioner, config.method


def outcomes(solver):
    return {choice.name: choice.outcome for choice in solver.choices}


def solved(solver, A, count, seed=0, **options):
    B = gallery.right_hand_sides(A, count, seed)
    result = solver.solve(B, **options)
    assert residual(A, result.x, B) <= 1e-8
    return result


@pytest.fixture
def factorised(monkeypatch):
    """The precision of each numeric factorisation that is begun."""
    seen, factorise = [], direct.factorise
    monkeypatch.setattr(direct, "factorise", lambda *a, **k: seen.append(k) or factorise(*a, **k))
    return seen


@pytest.fixture
def slow_at_dense_work(monkeypatch):
    """A machine on which a small matrix's factorisation is as dear as a large one's."""
    monkeypatch.setattr(rates, "current", rates.Rates(flops=1e8))


@pytest.fixture
def eager_for_single(monkeypatch):
    """Single precision is chosen for a small matrix, as it is for a large one."""
    monkeypatch.setattr(factoriser, "_HORIZON", 0)
    monkeypatch.setattr(factoriser, "_LEAST_SAVING", 0)


def mass_matrix(m):
    line = sp.diags_array([1.0, 10, 1], offsets=[-1, 0, 1], shape=(m, m))
    return sp.kron(sp.kron(line, line), line, format="csr")


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: gallery.convection_diffusion(8), ("lu", "direct")),
        (lambda: gallery.convection_diffusion(32), ("amg", "gmres-proj")),
        (lambda: laplacian(36, 3), ("amg", "cg")),
        (lambda: mass_matrix(30), ("ilu0", "gmres-proj")),
        (lambda: gallery.helmholtz(24), ("lu", "direct")),
    ],
    ids=["small", "convection", "diffusion", "mass", "waves"],
)
def test_one_column_gets_what_is_predicted_to_be_cheapest(build, expected, factorised):
    solver = Solver(A := build())
    solved(solver, A, 1)
    assert plan(solver) == expected
    assert len(factorised) == (expected[0] == "lu")
    assert "dropped" not in outcomes(solver).values()
    assert solved(solver, A, 3, seed=1).cache_hit


def test_a_candidate_whose_rate_is_poor_is_dropped_early_and_freed(slow_at_dense_work):
    A = gallery.helmholtz(16, wavelengths=5).real.tocsr()
    result = solved(solver := Solver(A), A, 1)
    assert outcomes(solver) == {"ilu0": "dropped", "analysis": "taken", "lu": "taken"}
    assert result.matvecs < 200
    assert (list(solver._cache.preconditioners), solver._cache.subspaces) == (["lu"], {})
    assert solved(solver, A, 1, seed=1).method == "direct"


def test_each_choice_has_its_predicted_and_measured_cost():
    solved(solver := Solver(A := gallery.helmholtz(24)), A, 1)
    ilu0, analysis, lu = solver.choices
    assert (ilu0.outcome, ilu0.measured_seconds) == ("passed over", 0)
    assert min(ilu0.predicted_seconds, analysis.predicted_seconds, analysis.measured_seconds) > 0
    assert min(lu.predicted_seconds, lu.measured_seconds, lu.measured_column_seconds) > 0
    assert lu.detail.startswith("LDL^T")
    assert lu.predicted_bytes > solver._cache.nbytes


def test_waiting_columns_pay_for_the_factorisation_and_the_loser_is_freed():
    solver = Solver(A := plane_flow())
    solved(solver, A, 1)
    assert plan(solver)[0] == "amg"
    assert solved(solver, A, 64, seed=1).method == "direct"
    assert (list(solver._cache.preconditioners), solver._cache.subspaces) == (["lu"], {})


def test_a_preconditioner_that_a_user_has_named_is_not_freed():
    solver = Solver(A := plane_flow())
    solved(solver, A, 1)
    solved(solver, A, 1, seed=1, method="gmres-proj", preconditioner="amg")
    solver.prepare()
    assert (plan(solver)[0], list(solver._cache.preconditioners)) == ("lu", ["amg", "lu"])
    assert solver._cache.right_subspace("amg")


def test_factors_that_show_the_matrix_singular_are_not_kept():
    solver = Solver(np.ones((2, 2)))
    for method in "auto", "gmres":
        with pytest.raises(InputError, match="singular"):
            solver.solve(np.ones(2), preconditioner="lu", method=method)
        assert not solver._cache.preconditioners


def test_factors_that_fail_a_hard_column_are_freed(monkeypatch, factorised):
    def fail_unless_bare(self, *arguments, **options):
        if self._context.preconditioner == "none":
            solve(self, *arguments, **options)

    solver, solve = Solver(A := gallery.convection_diffusion(8)), fallback._Fallback._solve
    solver._cache.set_plan("auto", MatrixPlan(config=SolverConfig(preconditioner="ilu0")))
    monkeypatch.setattr(fallback._Fallback, "_solve", fail_unless_bare)
    state = state_for(solver._A, np.ones(A.shape[0]), None, 10_000, Cancellation())
    fallback.solve_with_fallback(SolveContext(state, solver._cache, Options()))
    assert (plan(solver)[0], len(factorised), solver._cache.preconditioners) == ("none", 1, {})


@pytest.mark.parametrize("maker", ["this step", "an interrupted step", "a user"])
def test_factors_that_fail_their_trial_are_freed_unless_a_user_has_named_them(monkeypatch, maker):
    solved(solver := Solver(A := plane_flow()), A, 1)
    cache = solver._cache
    builder = PreconditionerBuilder(solver._A, cache, Cancellation())
    step = auto.Step("lu", float(maker == "this step"), cache.plans["auto"], 0, builder.forecast())
    if maker == "an interrupted step":
        builder.obtain("lu")
    elif maker == "a user":
        solved(solver, A, 1, preconditioner="lu", method="gmres")
    monkeypatch.setattr(Trial, "matvecs", lambda *_: None)
    monkeypatch.setattr(PreconditionerBuilder, "stronger", lambda *_: None)
    tuning.take_step(solver._A, cache, "auto", step, Cancellation())
    assert "lu was left: much slower" in solver.reasons
    assert list(cache.preconditioners) == (["amg", "lu"] if maker == "a user" else ["amg"])


def test_many_columns_do_not_get_a_dear_factorisation_before_a_cheap_trial(factorised):
    solver = Solver(A := gallery.wilson((6, 6, 6, 6), 0.12))
    solved(solver, A, 48)
    assert (plan(solver)[0], factorised) == ("ilu0", [])


def test_past_columns_pay_for_it_in_instalments(monkeypatch):
    granted, allowance = [], auto.allowance

    def spy(step, *rest):
        seconds = allowance(step, *rest)
        granted.append((seconds if seconds < np.inf else step.seconds) / step.plan.first_seconds)
        return seconds

    monkeypatch.setattr(auto, "allowance", spy)
    solver = Solver(A := plane_flow())
    methods = [solved(solver, A, 1, seed).method for seed in range(3)]
    while methods[-1] != "direct":  # how many instalments it takes does depend on the clock
        methods.append(solved(solver, A, 1, len(methods)).method)
    assert "direct" not in methods[:3]
    assert 0 < max(granted) <= 0.5


def test_the_same_requests_give_the_same_plan():
    def history():
        solver = Solver(A := gallery.helmholtz(12, wavelengths=2))
        counts = [solved(solver, A, p, p, preconditioner="ilu0").matvecs for p in (1, 1, 40)]
        solver.prepare("ilu0")
        return counts, solver._cache.plans

    assert history() == history()


def test_a_known_pattern_reuses_the_analysis():
    A = gallery.helmholtz(14)
    solved(first := Solver(A), A, 1, preconditioner="lu")
    B, C = A + 0.1j * sp.eye_array(A.shape[0]), A + 0.1 * sp.eye_array(A.shape[0], k=3)
    for other, reused in (B, True), (C, False):
        solved(second := Solver(other, like=first), other, 1, preconditioner="lu")
        assert (second._cache.analysis is first._cache.analysis) == reused
        assert (second.choices[0].detail == "reused") == reused


def test_the_adjoint_takes_the_same_factors(factorised):
    A = gallery.convection_diffusion(10) * (1 + 0.5j)
    solver, B = Solver(A), gallery.right_hand_sides(A, 3)
    solver.solve(B)
    result = solver.solve(B, adjoint=True)
    assert (result.method, result.cache_hit, len(factorised)) == ("direct", True, 1)
    assert residual(A.conj().T, result.x, B) <= 1e-8


def test_single_precision_is_for_auto_and_double_for_a_named_method(eager_for_single, factorised):
    A = gallery.convection_diffusion(12)
    for method in "auto", "gmres":
        solved(Solver(A), A, 1, preconditioner="lu", method=method)
    assert factorised == [{"single": True}, {"single": False}]


def test_factors_that_do_not_refine_are_renewed_in_double(eager_for_single, factorised):
    L = laplacian(14, 3)
    lowest = 6 - 6 * np.cos(np.pi / 15)
    A = sp.csr_array(L - lowest * (1 - 3e-8) * sp.eye_array(L.shape[0]))
    b, solver = gallery.right_hand_sides(A, 1), Solver(A)
    result = solver.solve(b, preconditioner="lu", rtol=1e-7)
    assert (result.method, factorised) == ("direct", [{"single": True}, {"single": False}])
    assert residual(A, result.x, b) <= 1e-7


def test_a_coarse_correction_speeds_up_slow_refinement_and_is_stored(eager_for_single, monkeypatch):
    L = laplacian(14, 3)
    A = sp.csr_array(L - (6 - 6 * np.cos(np.pi / 15)) * (1 - 3e-5) * sp.eye_array(L.shape[0]))
    solver = Solver(A)
    with monkeypatch.context() as patch:
        patch.setattr(refinement, "_SLOW_GAIN", np.inf)
        without = solved(solver, A, 1, preconditioner="lu").matvecs
    solved(solver, A, 1, preconditioner="lu")
    M = solver._cache.preconditioners["lu"]
    assert M.factors.single
    assert solved(solver, A, 1, preconditioner="lu").matvecs <= 3 < without
    assert np.array_equal(type(M).from_arrays(M.arrays).coarse[0], M.coarse[0])


def test_factors_that_do_not_fit_are_refused_if_named_and_passed_over_if_not(factorised):
    A = gallery.helmholtz(24, wavelengths=1)
    with pytest.raises(InputError, match=r"lu needs [\d,]+ bytes.*leaves [\d,]+"):
        Solver(A, memory=12 << 20).solve(np.ones(A.shape[0]), preconditioner="lu")
    solved(solver := Solver(A, memory=12 << 20), A, 1)
    assert (plan(solver)[0], outcomes(solver)["lu"], factorised) == ("ilu0", "passed over", [])


@pytest.mark.parametrize("name", ["amg", "ilu0", "ilut"])
def test_other_named_preconditioners_keep_to_the_budget_too(name):
    A = laplacian(20, 3)
    with pytest.raises(InputError, match=f"{name} needs"):
        Solver(A, memory=1 << 19).solve(np.ones(8000), preconditioner=name)


@pytest.mark.parametrize("memory", [0, -1, "1G"])
def test_a_budget_that_makes_no_sense_is_refused(memory):
    with pytest.raises(InputError, match="number of bytes"):
        Solver(np.eye(2), memory=memory)


def test_rates_are_measured():
    assert min(vars(rates.measure()).values()) > 0


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("spread", [0, 3])
def test_a_system_with_no_solution_ends_at_once_with_its_least_squares_one(spread, adjoint):
    L, rng = laplacian(30, 2), np.random.default_rng(0)
    neumann = L - sp.diags_array(L.sum(axis=1))
    A = sp.csr_array(neumann @ sp.diags_array(10 ** rng.uniform(-spread, spread, 900)))
    solver, b = Solver(A.T if adjoint else A), rng.standard_normal(900) + 1
    for _ in range(2):
        result = solver.solve(b, adjoint=adjoint)
        assert (result.columns[0].status, result.method) == ("stagnated", "direct")
        assert result.matvecs < 30
        assert residual(A, result.x, b) == pytest.approx(30 * b.mean() / np.linalg.norm(b))
    assert solver.solve(b - b.mean(), adjoint=adjoint).converged


def test_any_error_in_a_tuning_step_spares_the_waiting_columns(monkeypatch):
    def fail(*_):
        raise RuntimeError("a fault")

    A = laplacian(36, 3)
    solved(solver := Solver(A), A, 1)
    monkeypatch.setattr(tuning._Tuner, "_carry_out", fail)
    solved(solver, A, 64, seed=1)
    assert any("a fault" in reason for reason in solver.reasons)


def test_idle_tuning_that_stays_paused_gives_its_lock_up(monkeypatch):
    monkeypatch.setattr(cores, "_LONGEST_PAUSE_SECONDS", 0.01)
    A = gallery.convection_diffusion(32)
    solved(solver := Solver(A), A, 1)
    cache, cancellation = solver._cache, Cancellation(idle=True)
    arguments = solver._A, cache, "auto", lambda: not cache.running_step, cancellation
    while solver._dispatcher.tune_when_idle(*arguments):
        pass
    assert cancellation.cancelled
    with cache.build_lock(tuning_lock("auto")) as mine:
        assert mine
