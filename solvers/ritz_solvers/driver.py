"""Works through a line of columns on one core."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ritz_solvers.arrays import random_vectors
from ritz_solvers.control import Control, Progress
from ritz_solvers.job import Group, Job
from ritz_solvers.kernels.cores import share_core
from ritz_solvers.line import Line
from ritz_solvers.lockstep import Exit, engine_for
from ritz_solvers.memory import Memory
from ritz_solvers.operators import Operator
from ritz_solvers.options import Options
from ritz_solvers.planner import auto, climb, costs
from ritz_solvers.planner.plan import Plan, build_or_wait
from ritz_solvers.planner.tuning import tune
from ritz_solvers.recipes import DIRECT, Findings
from ritz_solvers.results import Status
from ritz_solvers.system import System

# Products a digit. With no space yet, a solve that is slower than this goes on to build one.
_EASY_PACE = 5.0

# The columns that `prepare` chooses the first preconditioner for.
_PREPARED_FOR = 100


class Driver:
    """With no recipe yet, one column climbs to find one. After that, all go in lock step."""

    def __init__(self, line: Line, A: Operator, memory: Memory, asked: str) -> None:
        self._line, self._A, self._memory, self._asked = line, A, memory, asked
        self._in_lanes: dict[System, tuple[Group, Plan]] = {}
        self._progress = Progress(lambda *news: line.tell(news[-1]))

    def run(self) -> None:
        """Until the line is empty."""
        with np.errstate(all="ignore"):  # overflow and the like end in a status
            while not self._line.driver_leaves():
                try:
                    self._next()
                except Exception as error:
                    held = [group for group, _ in self._in_lanes.values()]
                    self._in_lanes.clear()
                    for group in held or self._line.take(0, 1):
                        self._fail(group, error)

    def _next(self) -> None:
        line, found = self._line, self._memory.findings.get(self._asked)
        if found is None:
            self._find_a_recipe()
            return
        with line.troubled() as group:
            if group:
                self._alone(group, climb.climb)
        if group or self._tune():
            return
        name = found.recipe.preconditioner
        if name == "none" or self._memory.kept_preconditioner(name):
            self._in_lock_step(found)
        else:  # its record was lost, and a column's own solve sets it up again
            for group in line.take(0, 1):
                self._alone(group, climb.climb)

    def _find_a_recipe(self) -> None:
        line, memory, what = self._line, self._memory, f"plan-{self._asked}"
        with memory.turn_to_build(what) as mine:
            for group in line.take(0, 1) if mine and self._asked not in memory.findings else ():
                line.first_job, waiting = group.job, max(line.backlog, group.job.unfinished)
                self._alone(group, partial(climb.climb, waiting=waiting))
                line.first_job = None
        if mine:
            return
        memory.wait_for_builder(what)
        line.wind_up_interrupted()
        if self._asked in memory.findings:
            return
        if memory.activity:  # a set-up has better use for the core
            if self._progress.due:
                self._progress.send(0, 1.0, memory.activity)
        elif racer := line.take(0, 1, lambda g: not g.raced and g.job is not line.first_job):
            racer[0].raced = True
            self._alone(racer[0], climb.race_the_builder)

    def _alone(self, group: Group, solve: Callable[[Plan], None]) -> None:
        if plan := self._plan_of(group):
            try:
                if not plan.system.status:
                    solve(plan)
            except Exception as error:
                self._fail(group, error)
            else:
                self._release(group, over=bool(plan.system.status))

    def _plan_of(self, group: Group) -> Plan | None:
        """None if the column has been answered, or refused."""
        try:
            if plan := group.plan():
                return plan
        except Exception as error:
            group.fail(error)
        self._line.give_back(None)
        return None

    def _fail(self, group: Group, error: Exception) -> None:
        group.fail(error)
        self._line.give_back(None)

    def _release(self, group: Group, *, over: bool) -> None:
        if over:
            try:
                group.finish_plan()
            except Exception as error:
                self._fail(group, error)
                return
        if not over or self._plan_of(group):
            self._line.give_back(group)

    def _tune(self) -> bool:
        """Take a tuning step now, ahead of any that is idling along, if the demand pays for it."""
        A, memory, control = self._A, self._memory, _WhileWanted(self._line)

        def pays(step: auto.Step, found: Findings) -> bool:
            if not (waiting := self._line.backlog):
                return False
            each = auto.column_seconds(A, memory, found, waiting)
            seconds = auto.allowance(step, found, memory.demand, waiting, each)
            needed = (
                step.forecast.nbytes if step.forecast and not memory.original(A)[1].paused else 0
            )
            if not seconds or (step.seconds and not memory.is_free(needed)):
                return False
            while memory.stop_idle_tuning() and not control.interruption():
                memory.wait_for_builder(f"tuning-{self._asked}")
            control.allow(seconds)
            return True

        return tune(A, memory, self._asked, control, pays, self._progress)

    def _in_lock_step(self, found: Findings) -> None:
        """Until the lanes are empty, a column needs other help, or the recipe changes."""
        memory, recipe, A = self._memory, found.recipe, self._A
        M = memory.kept_preconditioner(recipe.preconditioner)
        space = memory.right_space(recipe.space_name) if recipe.deflates else None
        # A stored space must never make a solve slower than GMRES-DR from nothing.
        pace = space.pace if space and not space.is_poor_for(Options().rtol) else _EASY_PACE
        slowest = 3 * found.matvecs / 8 if found.matvecs else pace
        engine = engine_for(A, M, space, recipe, slowest if recipe.deflates else 0.0)
        method = recipe.method_as_run(has_space=bool(space))
        while True:
            joining = []
            for group in self._line.take(len(engine), recipe.lanes, lambda g: not g.troubled):
                if plan := self._plan_of(group):
                    plan.note(method)
                    plan.used_stored |= bool(M or space)
                    self._in_lanes[plan.system] = group, plan
                    joining.append(plan.system)
            engine.admit(joining)
            lanes, left = len(self._in_lanes), engine.cycle()
            current = memory.findings[self._asked].recipe is recipe
            if not current or any(reason is not Exit.DONE for _, reason in left):
                left += engine.recall()
            if solved := [system for system, reason in left if reason is Exit.DONE]:
                each = costs.product_seconds(A, M, recipe, space.k if space else 0, lanes)
                besides = costs.column_seconds(A, direct=recipe.method == DIRECT)
                for system in solved:
                    memory.demand.add(lanes, system.matvecs * each + besides)
            for system, reason in left:
                self._leave(system, reason, found)
            if not len(engine) and (not left or not self._can_go_on(found, left)):
                return
            share_core()

    def _can_go_on(self, found: Findings, left: list[tuple[System, Exit]]) -> bool:
        """Whether empty lanes may be filled again as they are."""
        unchanged = self._memory.findings[self._asked] is found
        return unchanged and found.settled and all(reason is Exit.DONE for _, reason in left)

    def _leave(self, system: System, reason: Exit, found: Findings) -> None:
        group, _ = self._in_lanes.pop(system)
        if reason is Exit.IMPRECISE and found.recipe.single:
            if self._memory.findings[self._asked] is found:
                recipe, why = replace(found.recipe, single=False), "single precision stalled"
                self._memory.note(
                    self._asked, replace(found, recipe=recipe, reasons=(*found.reasons, why))
                )
        else:
            group.troubled = reason in (Exit.SLOW, Exit.IMPRECISE)
        self._release(group, over=reason is Exit.DONE)


class _WhileWanted(Control):
    """Tuning for a backlog ends if those columns are no longer waiting."""

    def __init__(self, line: Line) -> None:
        super().__init__()
        self._line = line

    def allow(self, seconds: float) -> None:
        """It also ends after so long."""
        self.deadline = time.monotonic() + seconds

    def interruption(self) -> Status | None:
        self._line.wind_up_interrupted()
        self.cancelled |= not self._line.backlog
        return super().interruption()


def prepare(A: Operator, memory: Memory, asked: str, control: Control) -> None:
    """Find a recipe and take every step that is left, now."""

    def first_solve() -> None:
        job = Job(Options(preconditioner=asked, related=False))
        job.control = control
        b = random_vectors(1, A.n, A.dtype)
        plan = Group(job, A, memory, b, None, 0, lambda _: None).plan()
        assert plan
        with np.errstate(all="ignore"):
            climb.climb(plan, _PREPARED_FOR)

    def lacks_recipe() -> bool:
        return asked not in memory.findings and not control.interruption()

    build_or_wait(memory, f"plan-{asked}", needed=lacks_recipe, build=first_solve)
    while (
        asked in memory.findings
        and not memory.findings[asked].settled
        and not control.interruption()
    ):
        memory.stop_idle_tuning()
        if (
            not tune(A, memory, asked, control, lambda *_: True)
            and not memory.findings[asked].settled
        ):
            memory.wait_for_builder(f"tuning-{asked}")
