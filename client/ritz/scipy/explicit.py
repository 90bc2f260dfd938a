"""An iterative solve with a matrix whose entries are known, and with no preconditioner."""

import math
from dataclasses import replace

import numpy as np

from ritz.scipy import costs, krylov, server
from ritz.scipy.accuracy import Magnitudes, inaccuracy
from ritz.scipy.arguments import System, norm
from ritz.scipy.calls import Call, Outcome
from ritz.scipy.escalation import Escalation
from ritz_proto.arrays import Array

# The rest of an iteration is never predicted to take more than this multiple of its past.
_FORESIGHT = 4

# A method is given up if the true residual belies its estimate more often than this.
_FAILED_CHECKS = 3


def solve_explicit(system: System, call: Call) -> Outcome:
    """Iterate in NumPy, until that converges or a factorisation or a server would be quicker."""
    with np.errstate(all="ignore"):
        return _Solve(system, call).run()


class _Solve:
    """One solve. An extreme b is divided by a power of two, so that no square overflows."""

    def __init__(self, system: System, call: Call) -> None:
        A = system.A if system.A.dtype == system.b.dtype else system.A.astype(system.b.dtype)
        self._system, self._call = replace(system, A=A), call
        self._magnitudes, self._escalation = Magnitudes(A), Escalation(A)
        scale = 1.0 if system.has_moderate_b else math.ldexp(1, math.frexp(system.b_norm)[1] - 1)
        self._scale = scale
        self._start = np.zeros_like(system.b) if system.x0 is None else system.x0
        self._limit = 10 * len(system.b) if system.maxiter is None else system.maxiter
        self._it = krylov.Iteration(
            A=A,
            b=system.b / scale,
            x=self._start / scale,
            goal=system.target / scale,
            restart=call.restart,
            steps_left=self._limit if call.counts_steps else math.inf,
            on_step=self._report_norm if call.on_norm else None,
        )
        self._matvec_seconds = costs.matvec_seconds(A)
        self._vector_seconds = costs.vector_seconds(A)
        self._iterations, self._remaining, self._is_verified = 0, 0.0, False

    def run(self) -> Outcome:
        system = self._system
        if system.x0 is not None and max(self._magnitudes.excess(system, system.x0)) <= 1:
            x = system.x0
        else:
            x = self._iterate()
        self._escalation.close(self._seconds + self._remaining)
        return Outcome(x, True, self._iterations) if self._is_verified else self._judged(x)

    @property
    def _seconds(self) -> float:
        return self._it.matvecs * self._matvec_seconds + self._it.passes * self._vector_seconds

    @property
    def _x(self) -> Array:
        return self._it.x if self._scale == 1 else self._it.x * self._scale

    def _iterate(self) -> Array:
        """Run the function's own method. If that fails and nothing else can help, run GMRES."""
        it, method = self._it, self._call.method
        self._remaining = self._escalation.last_seconds
        if self._limit == 0:
            return self._start
        x = self._escalated()
        x = self._run(method) if x is None else x
        x = self._escalated(forced=True) if x is None else x
        if x is None and method is not krylov.gmres:
            if not norm(it.residual()) <= norm(it.b):
                it.x[:] = 0
            x = self._run(krylov.gmres)
        return self._x if x is None else x

    def _run(self, method: krylov.Method) -> Array | None:
        """Return x once it has converged or `maxiter` is reached, or None if the method fails."""
        it, failures = self._it, 0
        server.log.debug("n = %d: %s", len(it.b), method.__name__)
        first = best = norm(it.residual())
        for estimate in method(it):
            self._iterations += 1
            if self._call.on_iterate:
                self._call.on_iterate(self._x)
            if estimate <= it.goal:
                if (excess := max(self._magnitudes.excess(self._system, self._x))) <= 1:
                    self._is_verified, self._remaining = True, 0.0
                    return self._x
                it.goal, failures = estimate / (2 * excess), failures + 1
            if self._iterations >= self._limit or it.steps_left <= 0:
                return self._x if self._system.maxiter or not self._escalation.is_possible else None
            if failures > _FAILED_CHECKS or (failures and not it.goal > 1e-17 * first):
                return None
            best = min(best, estimate)
            self._remaining = self._seconds * _share_left(first, best, it.goal)
            if (x := self._escalated()) is not None:
                return x
        return None

    def _escalated(self, *, forced: bool = False) -> Array | None:
        """Return the x of a factorisation or a server, if one pays or is `forced`, and improves."""
        call, escalation = self._call, self._escalation
        matvecs, allowed = None, math.inf
        if self._system.maxiter is not None:
            matvecs = max(0, self._limit * call.matvecs - self._it.matvecs)
            step_seconds = self._matvec_seconds + 10 * self._vector_seconds
            allowed = min(matvecs, (self._limit - 1) * call.matvecs) * step_seconds
        if not (escalation.is_possible if forced else escalation.pays(self._remaining, allowed)):
            return None
        limit = None if matvecs is None else min(matvecs + 3, 2**62)
        x = escalation.finish(self._system, self._x, limit)
        if x is None:
            return None
        self._iterations += 1
        if call.on_iterate:
            call.on_iterate(x)
        if call.on_norm:
            self._report_norm(norm(self._system.b - self._system.A @ x) / self._scale)
        return x

    def _judged(self, x: Array) -> Outcome:
        """Return the outcome of an unverified x, or of the initial guess if x has diverged."""
        system, magnitudes = self._system, self._magnitudes
        plain, equilibrated = magnitudes.excess(system, x)
        if plain <= 1 < equilibrated:
            residual = magnitudes.equilibrated(system.b - system.A @ x, system.b)
            return Outcome(x, True, self._iterations, inaccuracy(residual))
        diverged = (
            self._escalation.is_singular and plain > magnitudes.excess(system, self._start)[0]
        )
        is_lost = diverged or not np.isfinite(x).all()
        return Outcome(self._start if is_lost else x, plain <= 1, self._iterations)

    def _report_norm(self, estimate: float) -> None:
        assert self._call.on_norm
        self._call.on_norm(np.float64(estimate * self._scale / self._system.b_norm))


def _share_left(first: float, best: float, goal: float) -> float:
    """Return the time to the goal at the rate so far, as a multiple of the time so far."""
    if not 0 < goal < best < first:
        return _FORESIGHT
    return min(_FORESIGHT, math.log(best / goal) / (math.log(first / best) or 1e-300))
