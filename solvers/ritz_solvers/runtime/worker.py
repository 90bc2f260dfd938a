"""The worker that solves a queue's columns on one core."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.base.clock import Deadline
from ritz_solvers.base.progress import ProgressReporter
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.krylov.batch_solver import ExitReason
from ritz_solvers.krylov.engine import engine_for
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.operators import Operator
from ritz_solvers.options import Options
from ritz_solvers.planner import auto, interim
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.cache.plans import MatrixPlan
from ritz_solvers.planner.cache.slots import plan_slot, tuning_lock
from ritz_solvers.planner.context import SolveContext
from ritz_solvers.planner.fallback import iterate_until_planned, solve_with_fallback
from ritz_solvers.planner.model import costs
from ritz_solvers.planner.tuning import choose_step, take_step
from ritz_solvers.preconditioners import NONE
from ritz_solvers.runtime.queue import RhsQueue
from ritz_solvers.runtime.task import SolveTask

# Matvecs a digit. With no subspace yet, a solve that is slower than this goes on to find one.
_EASY_RATE = 5.0

# A column may be this many times as slow as the plan's trial, which gained so many digits.
_SLACK, _TRIAL_DIGITS = 3, 8


def answer_interrupted(queue: RhsQueue) -> None:
    """Answer the waiting columns whose requests have been cancelled or have run out of time."""
    while taken := queue.take(0, 1, lambda task: bool(task.request.cancellation.reason())):
        taken[0].run()
        queue.task_done()


def solve_here(tasks: list[SolveTask]) -> None:
    """Solve `auto`'s tasks of one request and matrix, on the calling thread and its core."""
    (queue := RhsQueue(1)).add(tasks)
    queue.enlist_workers()
    first = tasks[0]
    worker = BatchWorker(queue, first.A, first.cache, first.request.options.preconditioner)
    while queue.worker_stays():
        with queue.take_for_fallback() as fallback_task:
            worker.step(fallback_task)


class BatchWorker:
    """Solves queued right-hand sides. The first makes the plan, and later ones go in batches."""

    def __init__(self, queue: RhsQueue, A: Operator, cache: MatrixCache, asked: str) -> None:
        """`asked` is the value of the option `preconditioner` that the queue's requests share."""
        self._queue, self._A, self._cache, self._asked = queue, A, cache, asked
        self._in_batch: dict[IterationState, SolveTask] = {}
        # A bound method would make a cycle, which keeps an evicted matrix in memory.
        self._progress = ProgressReporter(functools.partial(_report_set_up, queue))

    def step(self, fallback_task: SolveTask | None = None) -> None:
        """Do the next piece of work: a column that needs the fallback, if given, or the queue's."""
        with np.errstate(all="ignore"):  # overflow and the like end in a status
            try:
                if fallback_task:
                    self._solve_alone(fallback_task, solve_with_fallback)
                else:
                    self._serve_queue()
            except Exception as error:
                held, self._in_batch = list(self._in_batch.values()), {}
                for task in held or self._queue.take(0, 1):
                    self._fail(task, error)

    def _serve_queue(self) -> None:
        answer_interrupted(self._queue)
        if (plan := self._cache.plans.get(self._asked)) is None:
            if interim.suits(self._A, self._cache, self._asked):
                for task in self._queue.take(0, 1):
                    self._solve_alone(task, interim.solve)
            else:
                self._make_plan()
        elif not self._tune():
            name = plan.config.preconditioner
            if name == NONE or self._cache.kept_preconditioner(name):
                self._solve_batches(plan)
            else:  # its record was lost, and a column's own solve sets it up again
                for task in self._queue.take(0, 1):
                    self._solve_alone(task, solve_with_fallback)

    def _make_plan(self) -> None:
        """Solve one column with fallback. If another worker is doing that, wait for it."""
        queue, cache, slot = self._queue, self._cache, plan_slot(self._asked)
        with cache.build_lock(slot) as mine:
            for task in queue.take(0, 1) if mine and self._asked not in cache.plans else ():
                waiting = max(queue.backlog, task.request.unfinished)
                queue.planning_request = task.request
                self._solve_alone(task, functools.partial(solve_with_fallback, waiting=waiting))
                queue.planning_request = None
        if not mine:
            cache.wait_for_lock(slot)
            if self._asked not in cache.plans:
                self._work_without_plan()

    def _work_without_plan(self) -> None:
        """Start on another request's column, unless a set-up has better use for the core."""

        def is_fresh(task: SolveTask) -> bool:
            is_planning = task.request is self._queue.planning_request
            return not (task.has_iterated_unplanned or is_planning)

        if not (activity := self._cache.activity):
            for task in self._queue.take(0, 1, is_fresh):
                task.has_iterated_unplanned = True
                self._solve_alone(task, iterate_until_planned)
        elif self._progress.due:
            self._progress.send(0, 1.0, activity)

    def _tune(self) -> bool:
        """Take a tuning step if the waiting columns pay for it. Returns whether it did."""
        queue, cache = self._queue, self._cache
        allowance = functools.cache(self._allowance)  # the queue changes, so it is asked only once
        if not (step := choose_step(self._A, cache, self._asked, lambda step: allowance(step) > 0)):
            return False
        cancellation = Cancellation(when=lambda: not queue.backlog)
        if seconds := allowance(step):
            while cache.stop_idle_tuning() and not cancellation.reason():
                cache.wait_for_lock(tuning_lock(self._asked))
            cancellation.deadline = Deadline.agreed(seconds)
        return take_step(self._A, cache, self._asked, step, cancellation, self._progress)

    def _allowance(self, step: auto.Step) -> float:
        """The seconds that the queue may wait for a step, or 0."""
        A, cache = self._A, self._cache
        if step.name == auto.SETTLE or not (waiting := self._queue.backlog):
            return 0.0
        needed = step.forecast.nbytes if step.forecast and not cache.original(A)[1].paused else 0
        each = auto.planned_column_seconds(A, cache, step.plan, waiting)
        if interim.puts_off_tuning(waiting * each):
            return 0.0
        seconds = auto.allowance(step, cache.demand, waiting, each)
        return seconds if seconds and (not step.seconds or cache.is_free(needed)) else 0.0

    def _solve_batches(self, plan: MatrixPlan) -> None:
        """Run cycles until the batch is empty, a column needs other help, or the plan changes."""
        A, cache, config = self._A, self._cache, plan.config
        M = cache.kept_preconditioner(config.preconditioner)
        subspace = cache.subspace_for(config)
        engine = engine_for(A, M, subspace, config, _slowest_rate(plan, subspace))
        method = config.method_as_run(has_subspace=bool(subspace))
        while True:
            tasks = self._queue.take(len(engine), config.lanes, lambda t: not t.needs_fallback)
            engine.admit(self._join_batch(tasks, method, uses_stored=bool(M or subspace)))
            lanes, left = len(self._in_batch), engine.cycle()
            solved = [state for state, reason in left if reason is ExitReason.DONE]
            if len(solved) < len(left) or cache.plans[self._asked].config is not config:
                recalled = engine.recall()
                solved += [state for state, reason in recalled if reason is ExitReason.DONE]
                left += recalled
            if solved:
                each = costs.matvec_seconds(A, M, config, subspace.k if subspace else 0, lanes)
                besides = costs.column_seconds(A, direct=config.is_direct)
                for state in solved:
                    cache.demand.add(lanes, state.matvecs * each + besides)
            for state, reason in left:
                self._leave_batch(state, reason, plan)
            is_settled = plan.settled and cache.plans[self._asked] is plan
            if not len(engine) and not (is_settled and 0 < len(left) == len(solved)):
                return

    def _join_batch(
        self, tasks: list[SolveTask], method: str, *, uses_stored: bool
    ) -> list[IterationState]:
        states = []
        for task in tasks:
            if context := self._advance_or_answer(task):
                context.record_method(method)
                context.used_stored |= uses_stored
                self._in_batch[context.state] = task
                states.append(context.state)
        return states

    def _leave_batch(self, state: IterationState, reason: ExitReason, plan: MatrixPlan) -> None:
        task = self._in_batch.pop(state)
        if reason is not ExitReason.IMPRECISE or not plan.config.single:
            task.needs_fallback = reason in (ExitReason.SLOW, ExitReason.IMPRECISE)
        elif self._cache.plans[self._asked] is plan:
            config = replace(plan.config, single=False)
            reasons = (*plan.reasons, "single precision stalled")
            self._cache.set_plan(self._asked, replace(plan, config=config, reasons=reasons))
        self._release(task, is_over=reason is ExitReason.DONE)

    def _solve_alone(self, task: SolveTask, solve: Callable[[SolveContext], None]) -> None:
        if context := self._advance_or_answer(task):
            try:
                if not context.state.status:
                    solve(context)
            except Exception as error:
                self._fail(task, error)
            else:
                self._release(task, is_over=bool(context.state.status))

    def _release(self, task: SolveTask, *, is_over: bool) -> None:
        """Answer a column, or queue it again if it or its second component is unsolved."""
        if not is_over or self._advance_or_answer(task, finishing=True):
            self._queue.put_back(task)

    def _advance_or_answer(
        self, task: SolveTask, *, finishing: bool = False
    ) -> SolveContext | None:
        """The task's next solve. If it has none, or its input is bad, it is answered instead."""
        try:
            if finishing:
                task.finish_context()
            if context := task.context():
                return context
            task.deliver()
        except Exception as error:
            task.fail(error)
        self._queue.task_done()
        return None

    def _fail(self, task: SolveTask, error: Exception) -> None:
        task.fail(error)
        self._queue.task_done()


def _report_set_up(queue: RhsQueue, matvecs: int, residual: float, activity: str) -> None:
    for task in queue.first_of_each_request():
        task.report_waiting(activity)


def _slowest_rate(plan: MatrixPlan, subspace: Eigenspace | None) -> float:
    """The matvecs a digit beyond which a column leaves its batch for the fallback, or 0.

    A stored subspace must never make a solve slower than a cold GMRES-DR.
    """
    if not plan.config.deflates:
        return 0.0
    if plan.matvecs:
        return _SLACK * plan.matvecs / _TRIAL_DIGITS
    return subspace.pace if subspace and not subspace.is_poor_for(Options.rtol) else _EASY_RATE
