"""Runs a method on an interleaved batch, under iterative refinement in double precision."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from ritz_solvers.base.arrays import Array, Reals, single_type
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.krylov.config import SolverConfig
from ritz_solvers.krylov.interleaved import InterleavedBatch
from ritz_solvers.krylov.method import Parameters
from ritz_solvers.krylov.monitor import ConvergenceMonitor
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.operators import Operator
from ritz_solvers.operators.equilibrated import transformed
from ritz_solvers.preconditioners import Preconditioner


class ExitReason(Enum):
    """Why a column has left the batch."""

    DONE = "the solve is over"
    SLOW = "the configuration does not serve this column"
    IMPRECISE = "the correction did not do what the cycles promised"
    RECALLED = "it was asked for"


@dataclass
class _Lane:
    state: IterationState
    monitor: ConvergenceMonitor
    scale: float = 0.0
    """The norm of the residual that the lane started from, or 0 while that is empty."""


class BatchSolver:
    """Solves independent columns together. They join and leave between cycles.

    Each column has an `IterationState`, with its own tolerance, limits and history. A lane computes
    a correction, in single precision if the configuration says so, and the state then verifies it.
    """

    def __init__(
        self,
        A: Operator,
        M: Preconditioner | None,
        subspace: Eigenspace | None,
        config: SolverConfig,
        slowest: float = 0.0,
    ) -> None:
        """A lane that needs more than `slowest` matvecs a digit, if that is given, leaves."""
        self._system = transformed(A, equilibrated=config.equilibrated)
        dtype = single_type(A.dtype) if config.single else A.dtype
        self._method = config.krylov_method
        self._batch = InterleavedBatch(self._system, M, subspace, dtype, self._method)
        self._config, self._slowest = config, slowest or self._method.slowest_rate
        self._matvecs_of_M = M.matvecs if M else 0
        self._floor = 30 * float(np.finfo(self._batch.dtype).eps)  # of a lane's residual
        self._lanes: list[_Lane | None] = []
        self._left: list[tuple[IterationState, ExitReason]] = []

    def __len__(self) -> int:
        return len(self._lanes) - self._lanes.count(None)

    def admit(self, states: list[IterationState]) -> None:
        """Give each of these single columns a lane."""
        for state in states:
            if type(state.system) is not type(self._system):
                state.use(self._system)
        states = [state for state in states if self._can_start(state)]
        count = len(self) + len(states)
        width = self._batch.vectors.width_for(count, self._batch.dtype)
        if count and width != len(self._lanes):
            kept = [i for i, lane in enumerate(self._lanes) if lane]
            self._batch.rearrange(kept, width)
            self._lanes = [self._lanes[i] for i in kept] + [None] * (width - len(kept))
        for state in states:
            i = self._lanes.index(None)
            self._lanes[i] = _Lane(state, ConvergenceMonitor(state))

    def cycle(self) -> list[tuple[IterationState, ExitReason]]:
        """Run one cycle, and verify the lanes that are due. Returns the columns that left."""
        if active := {i: lane for i, lane in enumerate(self._lanes) if lane}:
            self._load(active)
            goals = np.full(len(self._lanes), np.inf)
            for i, lane in active.items():
                goals[i] = lane.state.stopping.goal[0] / lane.scale
                if lane.state.verified.tests_rows:  # the estimate is only roughly that test's
                    goals[i] = min(goals[i], 0.1)
            m = min(self._config.m, *(self._steps_left(lane.state) for lane in active.values()))
            batch = self._batch
            cancellations = {lane.state.cancellation for lane in active.values()}
            batch.begin_cycle(np.maximum(goals, self._floor), cancellations)
            self._method.run(batch, Parameters(m=m, restart_every=m, right=batch.subspace))
            self._review(active, goals, np.reshape(batch.trace, (-1, batch.width)), batch.steps)
        left, self._left = self._left, []
        return left

    def recall(self) -> list[tuple[IterationState, ExitReason]]:
        """Make every lane leave, with what it has gained."""
        self._check({i: ExitReason.RECALLED for i, lane in enumerate(self._lanes) if lane})
        left, self._left = self._left, []
        return left

    def _steps_left(self, state: IterationState) -> int:
        return (state.remaining - self._matvecs_of_M) // (1 + self._matvecs_of_M)

    def _can_start(self, state: IterationState) -> bool:
        state.verify_if_due()
        if state.status or self._steps_left(state) < 2:
            self._left.append((state, ExitReason.DONE if state.status else ExitReason.SLOW))
            return False
        return True

    def _load(self, active: dict[int, _Lane]) -> None:
        empty = {i: lane for i, lane in active.items() if not lane.scale}
        for lane in empty.values():
            lane.scale = float(lane.state.norms[0])
        if empty:
            self._batch.load({i: (lane.state.r[0], lane.scale) for i, lane in empty.items()})

    def _review(self, active: dict[int, _Lane], goals: Reals, trace: Reals, steps: Array) -> None:
        """Count the cycle's steps for each lane, and find the lanes that are due for a check."""
        due: dict[int, ExitReason | None] = {}
        for i, lane in active.items():
            state, norm = lane.state, self._batch.norms[i]
            state.count((trace[: steps[i], i] * lane.scale).tolist(), each=1 + self._matvecs_of_M)
            # Check early if what is left can then be done in one more round.
            halfway = max(min(goals[i] / (3 * self._floor), 1e-3), 3 * self._floor)
            enough = goals[i] if goals[i] >= self._floor else halfway
            going = norm > enough and state.report(np.array([norm * lane.scale]))
            if not going or not steps[i] or self._steps_left(state) < 2:
                due[i] = None
            elif lane.monitor.is_slower_than(self._slowest) or lane.monitor.stalled(1000):
                due[i] = ExitReason.SLOW
        have_arrived = all(steps[i] and self._batch.norms[i] <= goals[i] for i in due)
        others = [i for i in active if i not in due]
        if not (due and others and have_arrived and self._is_worth_waiting(others, goals, trace)):
            self._check(due)

    def _is_worth_waiting(self, others: list[int], goals: Reals, trace: Reals) -> bool:
        """Whether lanes that are done should rest until these others are, in the next cycle.

        That cycle then ends early, and one application of M gives all the corrections. With new
        columns beside them, the others would stand idle for the rest of it.
        """
        if (m := len(trace)) < 2:
            return False
        with np.errstate(all="ignore"):
            gains = np.log(trace[0, others] / trace[-1, others]) / (m - 1)
            left = np.ceil(np.log(self._batch.norms[others] / goals[others]) / gains).max()
        idle = (len(self) - len(others)) * left
        return bool((gains > 0).all() and left < m and idle < len(others) * (m - left) + len(self))

    def _check(self, due: dict[int, ExitReason | None]) -> None:
        """Add these lanes' corrections to their states. A lane with no reason to leave goes on."""
        if not due:
            return
        promised = self._batch.norms.copy()
        corrections = self._batch.take_corrections(list(due))
        for correction, (i, reason) in zip(corrections, due.items(), strict=True):
            lane = self._lanes[i]
            assert lane
            state = lane.state
            start = lane.scale / state.gain
            matvecs = 0 if self._batch.is_flexible else self._matvecs_of_M
            state.correct(correction, lane.scale, matvecs=matvecs)
            if state.status:
                reason = ExitReason.DONE
            elif reason is None and not state.norms[0] / state.gain < 0.3 * start:
                reason = ExitReason.SLOW if promised[i] > 0.1 else ExitReason.IMPRECISE
            elif reason is None and self._steps_left(state) < 2:
                reason = ExitReason.SLOW
            if reason:
                self._lanes[i] = None
                self._left.append((state, reason))
            else:
                lane.scale = 0
