"""Lock-step solves under double-precision refinement. Columns join and leave between cycles."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from ritz_solvers.base.arrays import Array, Reals, single_type
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.kernels.lanes import width_for
from ritz_solvers.krylov.interleaved import InterleavedBatch
from ritz_solvers.krylov.monitor import ConvergenceMonitor
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps import gmres_interleaved
from ritz_solvers.operators import Operator
from ritz_solvers.operators.equilibrated import transformed
from ritz_solvers.planner.cache.plans import BLOCK, CG, SolverConfig
from ritz_solvers.preconditioners import Preconditioner

_CYCLES = {
    "gmres-proj": cycles.gmres_cycle,
    "bicgstab-proj": cycles.bicgstab_cycle,
    BLOCK: cycles.block_gmres_cycle,
    CG: cycles.cg_cycle,
}


class ExitReason(Enum):
    DONE = "the solve is over"
    SLOW = "the recipe does not serve this column"
    IMPRECISE = "the correction did not do what the cycles promised"
    RECALLED = "it was asked for"


@dataclass
class _Lane:
    state: IterationState
    monitor: ConvergenceMonitor
    scale: float = 0.0
    """The norm of the residual that the block's lane started from, or 0 while that is empty."""


class BatchSolver:
    """Each system keeps its own tolerance, limits and history, and is checked on its own."""

    def __init__(
        self,
        A: Operator,
        M: Preconditioner | None,
        subspace: Eigenspace | None,
        config: SolverConfig,
        slowest: float = 0.0,
    ) -> None:
        """A lane that needs more than `slowest` products a digit, if that is given, leaves."""
        self._system = transformed(A, equilibrated=config.equilibrated)
        dtype = single_type(A.dtype) if config.single else A.dtype
        self._block = InterleavedBatch(
            self._system, M, subspace, dtype, symmetric=config.method == CG
        )
        self._config, self._slowest = config, slowest
        self._own = M.matvecs if M else 0
        self._floor = 30 * float(np.finfo(self._block.dtype).eps)  # of a lane's residual
        self._lanes: list[_Lane | None] = []
        self._left: list[tuple[IterationState, ExitReason]] = []

    def __len__(self) -> int:
        return len(self._lanes) - self._lanes.count(None)

    def admit(self, states: list[IterationState]) -> None:
        """Systems of one column each."""
        for state in states:
            if type(state.system) is not type(self._system):
                state.use(self._system)
        states = [state for state in states if self._can_start(state)]
        count = len(self) + len(states)
        if count and (width := width_for(count, self._block.dtype)) != len(self._lanes):
            kept = [i for i, lane in enumerate(self._lanes) if lane]
            self._block.rearrange(kept, width)
            self._lanes = [self._lanes[i] for i in kept] + [None] * (width - len(kept))
        for state in states:
            i = self._lanes.index(None)
            self._lanes[i] = _Lane(state, ConvergenceMonitor(state))

    def cycle(self) -> list[tuple[IterationState, ExitReason]]:
        """Project, run a cycle, and check the lanes that are due. Returns those that have left."""
        if active := {i: lane for i, lane in enumerate(self._lanes) if lane}:
            self._load(active)
            goals = np.full(len(self._lanes), np.inf)
            for i, lane in active.items():
                goals[i] = lane.state.stopping.goal[0] / lane.scale
                if lane.state.verified.tests_rows:  # the estimate is only roughly that test's
                    goals[i] = min(goals[i], 0.1)
            m = min(self._config.m, *(self._room(lane.state) for lane in active.values()))
            controls = {lane.state.cancellation for lane in active.values()}

            def go_on() -> bool:
                return not all(cancellation.reason() for cancellation in controls)

            self._block.minres_projection()
            run = _CYCLES[self._config.method]
            trace, steps = run(self._block, m, np.maximum(goals, self._floor), go_on)
            self._review(active, goals, trace, steps)
        left, self._left = self._left, []
        return left

    def recall(self) -> list[tuple[IterationState, ExitReason]]:
        """Make every lane leave, with what it has gained."""
        self._check({i: ExitReason.RECALLED for i, lane in enumerate(self._lanes) if lane})
        left, self._left = self._left, []
        return left

    def _room(self, state: IterationState) -> int:
        return (state.remaining - self._own) // (1 + self._own)

    def _can_start(self, state: IterationState) -> bool:
        state.verify_if_due()
        if state.status or self._room(state) < 2:
            self._left.append((state, ExitReason.DONE if state.status else ExitReason.SLOW))
            return False
        return True

    def _load(self, active: dict[int, _Lane]) -> None:
        empty = {i: lane for i, lane in active.items() if not lane.scale}
        for lane in empty.values():
            lane.scale = float(lane.state.norms[0])
        if empty:
            self._block.load({i: (lane.state.r[0], lane.scale) for i, lane in empty.items()})

    def _review(self, active: dict[int, _Lane], goals: Reals, trace: Reals, steps: Array) -> None:
        due: dict[int, ExitReason | None] = {}
        for i, lane in active.items():
            state, norm = lane.state, self._block.norms[i]
            state.count((trace[: steps[i], i] * lane.scale).tolist(), each=1 + self._own)
            # Check early if what is left can then be done in one more round.
            halfway = max(min(goals[i] / (3 * self._floor), 1e-3), 3 * self._floor)
            enough = goals[i] if goals[i] >= self._floor else halfway
            going = norm > enough and state.report(np.array([norm * lane.scale]))
            if not going or not steps[i] or self._room(state) < 2:
                due[i] = None
            elif lane.pace.is_slower_than(self._slowest) or lane.pace.stalled(1000):
                due[i] = ExitReason.SLOW
        self._check(due)

    def _check(self, due: dict[int, ExitReason | None]) -> None:
        """Hand these lanes' corrections to their systems. With no reason to leave, one goes on."""
        if not due:
            return
        promised = self._block.norms.copy()
        corrections = self._block.take_corrections(list(due))
        for correction, (i, reason) in zip(corrections, due.items(), strict=True):
            lane = self._lanes[i]
            assert lane
            state = lane.state
            start = lane.scale / state.gain
            state.correct(correction, lane.scale, matvecs=self._own)
            if state.status:
                reason = ExitReason.DONE
            elif reason is None and not state.norms[0] / state.gain < 0.3 * start:
                reason = ExitReason.SLOW if promised[i] > 0.1 else ExitReason.IMPRECISE
            elif reason is None and self._room(state) < 2:
                reason = ExitReason.SLOW
            if reason:
                self._lanes[i] = None
                self._left.append((state, reason))
            else:
                lane.scale = 0
