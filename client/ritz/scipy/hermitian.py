"""`cg` and `minres` with a LinearOperator or a preconditioner: CG, deflated on later calls."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from ritz.scipy import krylov, server
from ritz.scipy.accuracy import Magnitudes
from ritz.scipy.arguments import System, is_explicit, norm
from ritz.scipy.calls import Call, Outcome
from ritz.scipy.recycling import LanczosWindow, Subspace
from ritz_proto.arrays import Array

# Times that plain CG starts again from its iterate, after it has broken down or drifted.
_RESTARTS = 3

# Deflation is given up if a solve takes this multiple of the iterations that it would without.
_PATIENCE = 1.5


class DeflatedCg:
    """Solves with one pair of A and M, and keeps the eigenvectors that it comes across."""

    def __init__(self, like: Array, memory: int) -> None:
        self._subspace, self._memory = Subspace(like), memory
        self._window: LanczosWindow | None = None
        self._plain_pace = math.inf  # the iterations that a digit has taken with no deflation
        self._gathers = self._is_new = True

    @property
    def nbytes(self) -> int:
        return self._subspace.nbytes + (self._window.nbytes if self._window else 0)

    def solve(self, system: System, call: Call) -> Outcome | None:
        """Return x once it has converged or `maxiter` is reached, or None if CG does not suit."""
        server.log.debug("n = %d: %s", len(system.b), "CG" if self._is_new else "kept CG")
        if not system.has_moderate_b:
            return None
        try:
            with np.errstate(all="ignore"):
                return self._solve(_Solve(system, call))
        except _WrongTypeError:
            return None

    def _solve(self, solve: "_Solve") -> Outcome | None:
        self._renew(solve)
        if self._subspace:
            limit = _PATIENCE * self._plain_pace * solve.digits + 10
            if outcome := solve.run(self._subspace, self._window, limit):
                return outcome
            self._subspace, self._window, self._gathers = Subspace(solve.it.b), None, False
        outcome = solve.run(None, self._window)
        if outcome and outcome.converged:
            self._plain_pace = outcome.iterations / solve.digits
        for _ in range(_RESTARTS):
            outcome = outcome or solve.run(None, None)
        return outcome

    def _renew(self, solve: "_Solve") -> None:
        """Take up the last solve's eigenvectors. That waits until now, as no call may follow."""
        b, multiply = solve.it.b, solve.it.A.__matmul__
        if not self._subspace.belongs_to(multiply):
            self._subspace, self._window = Subspace(b), None
        if self._window:
            before = len(self._subspace)
            self._subspace.extend(self._window.converged_vectors(), multiply)
            self._gathers = not before or len(self._subspace) > before
        self._window = None
        # Beside sparse products, gathering is costly enough to wait for a sign that it will pay.
        waits, self._is_new = self._is_new and solve.is_explicit, False
        if self._gathers and not (waits or self._subspace.is_full):
            window = LanczosWindow(b)  # its memory is not touched yet
            self._window = window if self.nbytes + window.nbytes <= self._memory else None


class _WrongTypeError(Exception):
    """An operator has returned something that is not a vector of the system's type."""


class _Typed:
    """A matrix or an operator whose products have the type of the vector."""

    def __init__(self, A: Any) -> None:
        self._multiply: Callable[[Array], Array] = (
            A.__matmul__ if is_explicit(A) else aslinearoperator(A).matvec
        )
        self._may_overwrite = not is_explicit(A)

    def __matmul__(self, v: Array) -> Array:
        product = np.asarray(self._multiply(v.copy() if self._may_overwrite else v))
        if product.dtype != v.dtype and not np.can_cast(product.dtype, v.dtype, "same_kind"):
            raise _WrongTypeError
        return product.astype(v.dtype, copy=False).reshape(-1)


class _Solve:
    """One system, and the iterate that its runs of CG share."""

    def __init__(self, system: System, call: Call) -> None:
        self._magnitudes = Magnitudes(system.A) if system.is_explicit else None
        self._system, self._call = replace(system, A=_Typed(system.A)), call
        self._M = None if system.M is None else _Typed(system.M).__matmul__
        x = np.zeros_like(system.b) if system.x0 is None else system.x0.copy()
        self.it = krylov.Iteration(A=self._system.A, b=system.b, x=x, goal=system.target, restart=0)
        self.digits = max(
            1.0, math.log10(system.b_norm / max(system.target, 1e-16 * system.b_norm))
        )
        self._limit = 10 * len(x) if system.maxiter is None else system.maxiter
        self.is_explicit = system.is_explicit and is_explicit(system.M)
        self._iterations = 0

    def run(
        self, subspace: Subspace | None, window: LanczosWindow | None, limit: float = math.inf
    ) -> Outcome | None:
        """Run CG from the iterate. None if it breaks down, drifts, or takes `limit` iterations."""
        it, system, failures = self.it, self._system, 0
        is_solved = bool(it.x.any()) and self._excess(it.x) <= 1
        if is_solved:
            return Outcome(it.x, True, self._iterations)
        if self._iterations >= self._limit:
            return Outcome(it.x, False, self._iterations) if system.maxiter else None
        steps = krylov.conjugate_gradients(it, self._M, subspace, window)
        iterates = _smoothed(it, steps) if self._call.minimises else ((it.x, e) for e in steps)
        for x, estimate in iterates:
            self._iterations += 1
            if self._call.on_iterate:
                self._call.on_iterate(x)
            if estimate <= it.goal:
                if (excess := self._excess(x)) <= 1:
                    return Outcome(x, True, self._iterations)
                it.goal, failures = estimate / (2 * excess), failures + 1
            if self._iterations >= self._limit:
                return Outcome(x, False, self._iterations) if system.maxiter else None
            if failures > 1 or self._iterations > limit or not math.isfinite(estimate):
                break
        return None

    def _excess(self, x: Array) -> float:
        """Return the true residual, as a multiple of what is allowed."""
        system = self._system
        if self._magnitudes:
            return max(self._magnitudes.excess(system, x))
        return norm(system.b - system.A @ x) / max(system.target, math.ulp(0))


def _smoothed(it: krylov.Iteration, steps: Iterator[float]) -> Iterator[tuple[Array, float]]:
    """Minimal-residual smoothing, which turns CG into MINRES: Zhou and Walker (1994)."""
    x, r = it.x.copy(), it.residual()
    for _ in steps:
        change = it.r - r
        share = np.nan_to_num(-np.vdot(change, r) / np.vdot(change, change).real)
        r += share * change
        x += share * (it.x - x)
        yield x, math.sqrt(np.vdot(r, r).real)
