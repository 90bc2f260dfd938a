"""Iterative refinement with a complete factorisation, for a batch of columns.

The residuals that drive it are computed in double precision, so the last is the check too.
"""

import numpy as np
import scipy.linalg

from ritz_solvers.base.arrays import Array, Reals, Scratch, random_vectors
from ritz_solvers.base.status import Status
from ritz_solvers.base.threads import yield_core
from ritz_solvers.krylov.batch_solver import ExitReason
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.operators import Operator
from ritz_solvers.preconditioners import CompleteLu, Preconditioner

# A column goes on for as long as each step shrinks its residual this much.
_LEAST_GAIN, _MOST_STEPS = 0.3, 20

# Refinement that gains less than this in a step pays for a coarse correction.
_SLOW_GAIN = 0.005
_COARSE_VECTORS = 16

# Past solutions save a direct solve nothing, so only those that are cheap to keep are kept.
_LARGEST_KEPT = 256 << 10


class Refinement:
    """Solves columns with a factorisation. It is used like a `BatchSolver`, for one cycle."""

    def __init__(self, A: Operator, M: Preconditioner) -> None:
        self._A, self._M, self._scratch = A, M, Scratch()
        self._vectors = A.vectors
        self._states: list[IterationState] = []

    def __len__(self) -> int:
        return len(self._states)

    def admit(self, states: list[IterationState]) -> None:
        self._states += states

    def recall(self) -> list[tuple[IterationState, ExitReason]]:
        states, self._states = self._states, []
        return [(state, ExitReason.RECALLED) for state in states]

    def cycle(self) -> list[tuple[IterationState, ExitReason]]:
        states, self._states = self._states, []
        if unsolved := [state for state in states if not state.status]:
            self._solve(unsolved)
        return [(state, ExitReason.DONE if state.status else ExitReason.SLOW) for state in states]

    def _solve(self, states: list[IterationState]) -> None:
        """x += M^-1 (b - A x), from x = 0, where b is each state's residual."""
        A, p = self._A, len(states)
        shape = A.n, self._vectors.width_for(p, A.dtype)
        b, x, r = self._scratch.of((3, *shape), A.dtype, "blocks")
        rows = r.reshape(-1, A.n)
        for row, state in zip(rows, states, strict=False):
            row[:] = state.verified.r[0]
        rows[p:] = 0
        self._vectors.interleave(rows, np.arange(len(rows)), b, False)
        histories = [[float(state.verified.norms[0])] for state in states]
        live, norms, ones = list(range(p)), np.zeros((2, shape[1])), np.ones(shape[1])
        while live:
            yield_core()
            self._step(b, x, r, live if len(histories[live[0]]) > 1 else None)
            A.apply_lanes(x, r)  # before b is added, which large terms would swallow
            norms[0] = self._vectors.lane_combine(r, -ones, b[None], ones[None])
            norms[1] = self._row_norms(r, states)
            for i in live:
                histories[i].append(float(norms[:, i].max()))
            live = [i for i in live if _goes_on(states[i], histories[i])]
            self._consider_coarse_correction([histories[i] for i in live])
        self._store_results(states, (x, r), histories, norms)

    def _step(self, b: Array, x: Array, r: Array, live: list[int] | None) -> None:
        """Take a step in the `live` lanes. At first that is None, and x and r are unset."""
        ones, coarse = np.ones(x.shape[1]), getattr(self._M, "coarse", None)
        if live is None and not coarse:
            self._M.apply(b, x, self._scratch)
        else:
            if live is None:
                x[:], r[:] = 0, b
            elif len(live) < len(ones):
                self._vectors.clear_lanes(r, sorted(set(range(len(ones))) - set(live)))
            if coarse:
                Z, AZ, projector = coarse
                c = self._vectors.products(projector, r)
                x += Z @ c
                r -= AZ @ c
            z = r if isinstance(self._M, CompleteLu) else self._scratch.like(r, "correction")
            self._M.apply(r, z, self._scratch)
            self._vectors.lane_combine(x, ones, z[None], ones[None])

    def _row_norms(self, r: Array, states: list[IterationState]) -> Reals:
        """Each lane's norm in its equilibrated test, or 0."""
        factors, weights = np.zeros(r.shape[1]), self._A.row_weights
        tests = [state.verified.rows for state in states]
        factors[: len(tests)] = [test.factor if test else 0 for test in tests]
        return self._vectors.lane_weighted_norms(r, weights.values, factors) if weights else factors

    def _consider_coarse_correction(self, histories: list[list[float]]) -> None:
        """Deflate the eigenvectors nearest zero, which rounded factors get most wrong.

        Two steps of inverse subspace iteration find them as Z, and the left ones as W. Each step
        then begins with the left-right projection (Morgan and Wilcox, 2004, section IV.C).
        """
        M, A = self._M, self._A
        if not isinstance(M, CompleteLu) or M.coarse or not M.factors.single:
            return
        slow = any(len(norms) > 2 and norms[-1] > _SLOW_GAIN * norms[-2] for norms in histories)
        if not slow or A.n < 10 * _COARSE_VECTORS:
            return
        Z = W = self._smoothest(M)
        if not M.factors.is_self_adjoint:
            W = self._smoothest(M.adjoint)
        A.apply_lanes(Z, AZ := np.empty_like(Z))
        if np.isfinite(WAZ := self._vectors.products(W.conj().T, AZ)).all():
            M.coarse = Z, AZ, scipy.linalg.pinv(WAZ, rtol=1e-8) @ W.conj().T

    def _smoothest(self, M: Preconditioner) -> Array:
        """Approximate eigenvectors nearest zero, by inverse subspace iteration."""
        Z = np.ascontiguousarray(random_vectors(_COARSE_VECTORS, self._A.n, self._A.dtype).T)
        for _ in range(2):
            M.apply(Z, Z, self._scratch)
            Z = self._vectors.orthonormal_columns(Z)
        return Z

    def _store_results(
        self,
        states: list[IterationState],
        blocks: tuple[Array, Array],
        histories: list[list[float]],
        norms: Reals,
    ) -> None:
        keep = blocks[0][:, 0].nbytes <= _LARGEST_KEPT
        # A past solution only gives a guess, so b may stand for an A x that is this near to it.
        near = all(history[-1] < 1e-10 * history[0] for history in histories)
        X = _columns(self._A, blocks[0], len(states))
        R = _columns(self._A, blocks[1], len(X)) if keep and not near else np.zeros(len(X))
        for i, (state, history) in enumerate(zip(states, histories, strict=True)):
            verified, met = state.verified, history[-1] <= state.stopping.target[0]
            if met and not state.matvecs and verified.is_returned_exactly(X[i]):
                state.count(history[1:])
                x, Ax = (X[i].copy(), verified.b[0] - R[i]) if keep else (X[i], None)
                verified.accept(x, Ax, tuple(norms[:, i].tolist()))
                continue
            state.count(history[1:])
            state.correct_verified(X[i])
            if not state.status and verified.is_at_rounding_level():
                state.give_up(Status.STAGNATED)


def _goes_on(state: IterationState, history: list[float]) -> bool:
    """Whether a column gains enough for another step. The first may well raise the residual."""
    steps = len(history) - 1
    gaining = history[-1] < (_LEAST_GAIN if steps > 1 else 1e3) * history[-2]
    unfinished = history[-1] > state.stopping.target[0] and not state.cancellation.reason()
    return gaining and unfinished and steps < min(_MOST_STEPS, state.remaining)


def _columns(A: Operator, block: Array, count: int) -> Array:
    rows = np.empty((count, len(block)), block.dtype)
    A.vectors.interleave(rows, np.arange(count), block, True)
    return rows
