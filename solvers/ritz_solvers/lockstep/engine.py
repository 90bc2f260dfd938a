"""Lock-step solves under double-precision refinement. Columns join and leave between cycles."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from ritz_solvers.arrays import Array, Reals, single_type
from ritz_solvers.kernels.lanes import width_for
from ritz_solvers.lockstep import cycles
from ritz_solvers.lockstep.block import Block
from ritz_solvers.operators import Operator
from ritz_solvers.operators.equilibrated import form_of
from ritz_solvers.pace import Pace
from ritz_solvers.preconditioners import Preconditioner
from ritz_solvers.recipes import BLOCK, CG, Recipe
from ritz_solvers.spaces import Eigenspace
from ritz_solvers.system import System

_CYCLES = {
    "gmres-proj": cycles.gmres_cycle,
    "bicgstab-proj": cycles.bicgstab_cycle,
    BLOCK: cycles.block_gmres_cycle,
    CG: cycles.cg_cycle,
}


class Exit(Enum):
    DONE = "the solve is over"
    SLOW = "the recipe does not serve this column"
    IMPRECISE = "the correction did not do what the cycles promised"
    RECALLED = "it was asked for"


@dataclass
class _Lane:
    system: System
    pace: Pace
    scale: float = 0.0
    """The norm of the residual that the block's lane started from, or 0 while that is empty."""


class Lockstep:
    """Each system keeps its own tolerance, limits and history, and is checked on its own."""

    def __init__(
        self,
        A: Operator,
        M: Preconditioner | None,
        space: Eigenspace | None,
        recipe: Recipe,
        slowest: float = 0.0,
    ) -> None:
        """A lane that needs more than `slowest` products a digit, if that is given, leaves."""
        self._form = form_of(A, equilibrated=recipe.equilibrated)
        dtype = single_type(A.dtype) if recipe.single else A.dtype
        self._block = Block(self._form, M, space, dtype, symmetric=recipe.method == CG)
        self._recipe, self._slowest = recipe, slowest
        self._own = M.matvecs if M else 0
        self._floor = 30 * float(np.finfo(self._block.dtype).eps)  # of a lane's residual
        self._lanes: list[_Lane | None] = []
        self._left: list[tuple[System, Exit]] = []

    def __len__(self) -> int:
        return len(self._lanes) - self._lanes.count(None)

    def admit(self, systems: list[System]) -> None:
        """Systems of one column each."""
        for system in systems:
            if type(system.form) is not type(self._form):
                system.use(self._form)
        systems = [system for system in systems if self._can_start(system)]
        count = len(self) + len(systems)
        if count and (width := width_for(count, self._block.dtype)) != len(self._lanes):
            kept = [i for i, lane in enumerate(self._lanes) if lane]
            self._block.rearrange(kept, width)
            self._lanes = [self._lanes[i] for i in kept] + [None] * (width - len(kept))
        for system in systems:
            i = self._lanes.index(None)
            self._lanes[i] = _Lane(system, Pace(system))

    def cycle(self) -> list[tuple[System, Exit]]:
        """Project, run a cycle, and check the lanes that are due. Returns those that have left."""
        if active := {i: lane for i, lane in enumerate(self._lanes) if lane}:
            self._load(active)
            goals = np.full(len(self._lanes), np.inf)
            for i, lane in active.items():
                goals[i] = lane.system.stopping.goal[0] / lane.scale
                if lane.system.checked.tests_rows:  # the estimate is only roughly that test's
                    goals[i] = min(goals[i], 0.1)
            m = min(self._recipe.m, *(self._room(lane.system) for lane in active.values()))
            controls = {lane.system.control for lane in active.values()}

            def go_on() -> bool:
                return not all(control.interruption() for control in controls)

            self._block.minres_projection()
            run = _CYCLES[self._recipe.method]
            trace, steps = run(self._block, m, np.maximum(goals, self._floor), go_on)
            self._review(active, goals, trace, steps)
        left, self._left = self._left, []
        return left

    def recall(self) -> list[tuple[System, Exit]]:
        """Make every lane leave, with what it has gained."""
        self._check({i: Exit.RECALLED for i, lane in enumerate(self._lanes) if lane})
        left, self._left = self._left, []
        return left

    def _room(self, system: System) -> int:
        return (system.remaining - self._own) // (1 + self._own)

    def _can_start(self, system: System) -> bool:
        system.settle()
        if system.status or self._room(system) < 2:
            self._left.append((system, Exit.DONE if system.status else Exit.SLOW))
            return False
        return True

    def _load(self, active: dict[int, _Lane]) -> None:
        empty = {i: lane for i, lane in active.items() if not lane.scale}
        for lane in empty.values():
            lane.scale = float(lane.system.norms[0])
        if empty:
            self._block.load({i: (lane.system.r[0], lane.scale) for i, lane in empty.items()})

    def _review(self, active: dict[int, _Lane], goals: Reals, trace: Reals, steps: Array) -> None:
        due: dict[int, Exit | None] = {}
        for i, lane in active.items():
            system, norm = lane.system, self._block.norms[i]
            system.count((trace[: steps[i], i] * lane.scale).tolist(), each=1 + self._own)
            # Check early if what is left can then be done in one more round.
            halfway = max(min(goals[i] / (3 * self._floor), 1e-3), 3 * self._floor)
            enough = goals[i] if goals[i] >= self._floor else halfway
            going = norm > enough and system.report(np.array([norm * lane.scale]))
            if not going or not steps[i] or self._room(system) < 2:
                due[i] = None
            elif lane.pace.is_slower_than(self._slowest) or lane.pace.stalled(1000):
                due[i] = Exit.SLOW
        self._check(due)

    def _check(self, due: dict[int, Exit | None]) -> None:
        """Hand these lanes' corrections to their systems. With no reason to leave, one goes on."""
        if not due:
            return
        promised = self._block.norms.copy()
        corrections = self._block.take_corrections(list(due))
        for correction, (i, reason) in zip(corrections, due.items(), strict=True):
            lane = self._lanes[i]
            assert lane
            system = lane.system
            start = lane.scale / system.gain
            system.correct(correction, lane.scale, matvecs=self._own)
            if system.status:
                reason = Exit.DONE
            elif reason is None and not system.norms[0] / system.gain < 0.3 * start:
                reason = Exit.SLOW if promised[i] > 0.1 else Exit.IMPRECISE
            elif reason is None and self._room(system) < 2:
                reason = Exit.SLOW
            if reason:
                self._lanes[i] = None
                self._left.append((system, reason))
            else:
                lane.scale = 0
