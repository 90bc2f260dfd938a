"""`auto`'s interleaved batches, against the same methods run one column at a time."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from grid import BATCHED_METHODS
from ritz import gallery
from ritz_solvers import InputError, Options, Solver
from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.krylov.batch_solver import BatchSolver
from ritz_solvers.krylov.config import SolverConfig
from ritz_solvers.krylov.interleaved import InterleavedBatch
from ritz_solvers.krylov.methods.bicgstab_proj import BICGSTAB_PROJ
from ritz_solvers.krylov.steps.bicgstab import BiCGStab
from ritz_solvers.operators import as_operator
from ritz_solvers.planner.cache.plans import MatrixPlan
from ritz_solvers.preconditioners import Preconditioner
from ritz_solvers.runtime import worker
from ritz_solvers.runtime.collector import Collector
from ritz_solvers.runtime.dispatcher import Dispatcher, tasks_for
from ritz_solvers.runtime.request import SolveRequest
from ritz_solvers.runtime.worker import BatchWorker
from support import random_matrix, residual

dtypes = pytest.mark.parametrize("dtype", [float, complex])


def with_config(A, preconditioner="none", **config):
    """A solver with a deflation subspace, and a settled plan that has this configuration."""
    solver = Solver(A)
    first = gallery.right_hand_sides(A, 1, seed=99)
    solver.solve(first, method="gmres-dr", preconditioner=preconditioner, space_rtol=1e-12)
    config = SolverConfig(preconditioner=preconditioner, **config)
    solver._cache.set_plan("auto", MatrixPlan(config=config, settled=True, matvecs=5000))
    return solver


@pytest.fixture
def widths(monkeypatch):
    """How many lanes were at work in each cycle."""
    seen, begin = [], InterleavedBatch.begin_cycle

    def counting(batch, *arguments):
        seen.append(np.count_nonzero(batch.norms))
        begin(batch, *arguments)

    monkeypatch.setattr(InterleavedBatch, "begin_cycle", counting)
    return seen


@dtypes
def test_in_double_precision_each_lane_takes_the_steps_of_gmres_proj(dtype):
    A = random_matrix(500, dtype)
    solver, B = with_config(A, m=10), gallery.right_hand_sides(A, 5)
    together, apart = solver.solve(B), solver.solve(B, method="gmres-proj", m=10)
    for lane, column in zip(together.columns, apart.columns, strict=True):
        assert 0 <= column.matvecs - lane.matvecs <= 1  # a lane makes no routine check
        assert_allclose(lane.history[1:10], column.history[1:10], rtol=1e-6)


@dtypes
@pytest.mark.parametrize("method", BATCHED_METHODS)
@pytest.mark.parametrize("preconditioner", ["none", "ilu0", "polynomial"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-12])
def test_single_precision_reaches_any_tolerance(dtype, method, preconditioner, rtol):
    A = gallery.convection_diffusion(10).astype(dtype)
    B = gallery.right_hand_sides(A, 19) * np.geomspace(1e-150, 1e150, 19)
    solver = with_config(A, preconditioner, method=method, single=True)
    result = solver.solve(B, rtol=rtol)
    assert (result.method, solver._cache.plans["auto"].config.single) == (method, True)
    assert residual(A, result.x, B) <= rtol


@dtypes
@pytest.mark.parametrize("columns", [1, 5])
def test_in_double_precision_each_lane_takes_the_steps_of_bicgstab_proj(dtype, columns):
    A = random_matrix(500, dtype)
    solver, B = with_config(A, method="bicgstab-proj", m=60), gallery.right_hand_sides(A, columns)
    together, apart = solver.solve(B), solver.solve(B, method="bicgstab-proj", restart_every=60)
    for lane, column in zip(together.columns, apart.columns, strict=True):
        assert_allclose(lane.history[1:12], column.history[1:12], rtol=1e-6)


def test_a_cycle_of_bicgstab_does_not_end_on_a_peak():
    A, m = gallery.convection_diffusion(10), 20
    B = np.ascontiguousarray(gallery.right_hand_sides(A, 64).T)
    B /= np.linalg.norm(B, axis=1, keepdims=True)
    batch = InterleavedBatch(as_operator(A).system, None, None, B.dtype, BICGSTAB_PROJ)
    batch.rearrange([], len(B))
    batch.load({i: (b, 1.0) for i, b in enumerate(B)})
    batch.begin_cycle(np.zeros(len(B)), {Cancellation()})
    BiCGStab(batch).run(m)
    assert_array_equal(batch.norms, np.min(batch.trace[-7::2], axis=0))
    assert_allclose(np.linalg.norm(B.T - A @ batch.y, axis=0), batch.norms, rtol=1e-6)
    assert_allclose(B.T - A @ batch.y, batch.r, atol=1e-9)


@dtypes
def test_a_block_takes_the_steps_of_block_gmres_proj(dtype):
    A = random_matrix(500, dtype)
    solver, B = with_config(A, method="block-gmres-proj", m=10), gallery.right_hand_sides(A, 5)
    ours, papers = solver.solve(B), solver.solve(B, method="block-gmres-proj", m=50)
    for lane, column in zip(ours.columns, papers.columns, strict=True):
        assert_allclose(lane.history[2:10], column.history[2:10], rtol=1e-6)
    assert (
        ours.matvecs
        < solver.solve(gallery.right_hand_sides(A, 5, 7), method="gmres-proj", m=10).matvecs
    )


@pytest.mark.parametrize("single", [False, True])
def test_a_block_takes_repeated_and_dependent_columns(single):
    A = random_matrix(300)
    B = gallery.right_hand_sides(A, 2) @ np.array([[1, 1, 0, 1, 1], [0, 0, 1, 1, 1e-9]])
    result = with_config(A, method="block-gmres-proj", m=10, single=single).solve(B)
    assert result.method == "block-gmres-proj"
    assert residual(A, result.x, B) <= 1e-8


def test_finished_columns_leave_and_waiting_ones_of_other_requests_join(widths):
    A = gallery.bidiagonal()
    solver, tasks, order = with_config(A, m=5, lanes=4, single=True), [], []
    B = np.ascontiguousarray(gallery.right_hand_sides(A, 6).T)
    tolerances = [1e-12, 1e-2, 1e-2, 1e-2, 1e-3, 1e-4]
    answers = Collector(lambda report: report.done and order.append(report.column))
    for i, rtol in enumerate(tolerances):
        request = SolveRequest(Options(rtol=rtol))
        tasks += tasks_for(request, solver._A, solver._cache, (B[i : i + 1], None), i, answers)
    Dispatcher(1).solve(tasks)
    assert order[-1] == 0
    assert (widths[0], widths[-1]) == (4, 1)
    for i, column in enumerate(answers.columns()):
        assert tolerances[i] / 10 < residual(A, column.x, B[i]) <= tolerances[i]


def test_single_precision_gives_way_to_double_where_it_stalls():
    n = 400
    lower = np.full(n - 1, -1.0)
    A = sp.diags_array([lower, np.full(n, 2.0), lower], offsets=[-1, 0, 1]).tocsr()
    A = A @ A  # its condition number is near 1e10
    solver = with_config(A, "ilu0", single=True)
    B = gallery.right_hand_sides(A, 3)
    assert residual(A, solver.solve(B, rtol=1e-5).x, B) <= 1e-5
    assert not solver._cache.plans["auto"].config.single


@pytest.mark.parametrize("limit", [1, 2, 3, 4, 13, 47])
@pytest.mark.parametrize("method", BATCHED_METHODS)
def test_each_lane_keeps_to_its_work_limit(limit, method):
    A = gallery.bidiagonal()
    B = gallery.right_hand_sides(A, 3)
    result = with_config(A, method=method, single=True).solve(B, max_matvecs=limit)
    assert {column.status.name for column in result.columns} == {"MAX_MATVECS"}
    assert max(column.matvecs for column in result.columns) <= limit
    assert_allclose(result.residual, residual(A, result.x, B))
    assert limit < 10 or result.residual < 0.8


@pytest.mark.parametrize("method", ["gmres-proj", "block-gmres-proj"])
def test_a_lane_that_breaks_down_or_is_hopeless_harms_no_other(method):
    A = sp.block_diag([random_matrix(200), [[2.0]], [[0.0]]], format="csr")
    B = gallery.right_hand_sides(A, 4)
    B[-1] = 0
    B[:, 1] = np.eye(202)[200]  # an eigenvector
    B[:, 2] = np.eye(202)[201]  # in the null space
    result = with_config(A, method=method, single=True).solve(B)
    assert [column.residual <= 1e-8 for column in result.columns] == [True, True, False, True]
    assert np.isfinite(result.x).all()


def test_refinement_does_not_lose_b_among_huge_terms_that_cancel():
    class Huge(Preconditioner):
        def apply(self, x, out, scratch):
            out[:] = 1e20

    solver = Solver([[1.0, -1], [-1, 1]])
    solver._cache.keep_preconditioner("lu", Huge())
    solver._cache.set_plan(
        "lu", MatrixPlan(config=SolverConfig(preconditioner="lu", method="direct"))
    )
    assert not solver.solve([1.0, 1], preconditioner="lu").converged


def test_a_tuning_step_keeps_the_allowance_that_it_was_chosen_with(monkeypatch):
    solver, allowed, allowances = Solver(A := gallery.bidiagonal()), [], iter([1000.0])
    solver.solve(np.ones(2000), preconditioner="none")
    monkeypatch.setattr(BatchWorker, "_allowance", lambda *_: next(allowances, 0.0))
    monkeypatch.setattr(worker, "take_step", lambda *a: allowed.append(a[4].seconds_left))
    assert solver.solve(gallery.right_hand_sides(A, 1), preconditioner="none").converged
    (seconds,) = allowed
    assert seconds <= 1000


def test_interrupted_columns_are_answered_before_any_tuning(monkeypatch):
    solver, answers, seen = with_config(gallery.bidiagonal()), Collector(), []
    monkeypatch.setattr(BatchWorker, "_tune", lambda _: seen.append(len(answers.columns())))
    requests, tasks = [SolveRequest(Options()), SolveRequest(Options())], []
    requests[1].cancellation.cancelled = True
    for i, request in enumerate(requests):
        tasks += tasks_for(
            request, solver._A, solver._cache, (np.ones((1, 2000)), None), i, answers
        )
    Dispatcher(1).solve(tasks)
    assert seen == [1]


def test_a_bad_column_ends_the_other_columns_of_its_call():
    A, reports = gallery.bidiagonal(), []
    B = gallery.right_hand_sides(A, 5)
    B[0, 0] = np.nan
    with pytest.raises(InputError, match="NaN"):
        Solver(A).solve(B, method="gmres", progress=reports.append)
    assert not any(report.matvecs for report in reports)


def test_lanes_that_are_done_wait_for_those_that_nearly_are(monkeypatch):
    A, applications = gallery.convection_diffusion(12), []
    B, multiply = gallery.right_hand_sides(A, 32), InterleavedBatch.multiply
    monkeypatch.setattr(InterleavedBatch, "multiply", lambda *a: applications.append(multiply(*a)))

    def passes():
        """Over the matrix, for cycles whose end falls among the columns' last steps."""
        applications.clear()
        for m in range(6, 14):
            assert with_config(A, "ilu0", m=m, lanes=4).solve(B).converged
        return len(applications)

    waiting = passes()
    monkeypatch.setattr(BatchSolver, "_is_worth_waiting", lambda *_: False)
    assert waiting < passes()
