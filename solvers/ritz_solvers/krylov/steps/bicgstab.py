"""The BiCGStab iteration."""

import math

import numpy as np

from ritz_solvers.base.arrays import EPS, Array, aligned, random_vectors
from ritz_solvers.kernels import dense
from ritz_solvers.krylov.state import IterationState

# Products without a new lowest residual, after which a run is given up.
_PATIENCE = 4000


class BiCGStab:
    """Runs from the system's residual. After a breakdown, the next run has a random shadow vector.

    The residual does not fall steadily, so a run that is cut short ends on its best iterate.
    """

    def __init__(self, state: IterationState) -> None:
        self._state = state
        vectors = aligned((5, state.A.n), state.A.dtype)
        self._shadow, self._p, self._v, self._t, self._best_x = vectors
        self._breakdowns = 0

    def run(self, matvecs: int | None = None) -> None:
        """Iterate until done, or for so many products."""
        state, shadow, p, v, t = self._state, self._shadow, self._p, self._v, self._t
        r, stop = state.r[0], state.matvecs + (matvecs or math.inf)
        self._lowest, self._lowest_at, self._saved = state.norms[0], state.matvecs, False
        seed = self._breakdowns
        shadow[:] = random_vectors(1, len(r), r.dtype, seed)[0] if seed else r
        shadow /= dense.norm(shadow)
        p[:], rho = r, dense.dot(shadow, r)
        while state.matvecs < stop:
            state.multiply(p, v)
            sigma = dense.dot(shadow, v)
            if not (abs(rho) > EPS * state.norms[0] and abs(sigma) > EPS * dense.norm(v)):
                self._breakdowns += 1
                return self._end(failed=True)
            alpha = rho / sigma
            if not self._step(alpha, p, v):
                return self._end()
            state.multiply(r, t)
            omega = _stabiliser(t, r, state.norms[0])
            if not self._step(omega, r, t):
                return self._end()
            rho, previous = dense.dot(shadow, r), rho
            beta = (rho / previous) * (alpha / omega)
            dense.combine(p, beta, 1, r, -beta * omega, v)
        return None

    def _step(self, length: complex, u: Array, Au: Array) -> bool:
        """x += length u, and r -= length A u. Returns whether to go on."""
        state = self._state
        x, r = state.x[0], state.r[0]
        if not self._saved:
            self._best_x[:], self._saved = x, True
        dense.add_multiple(x, length, u)
        norm = dense.add_multiple(r, -length, Au)
        if norm < self._lowest:
            self._lowest, self._lowest_at, self._saved = norm, state.matvecs, False
        hopeful = norm * EPS < self._lowest and state.matvecs - self._lowest_at < _PATIENCE
        return state.report(np.array([norm])) and hopeful

    def _end(self, *, failed: bool = False) -> None:
        if self._saved:
            self._state.x[0] = self._best_x
        if self._saved or failed:
            self._state.request_check()


def _stabiliser(t: Array, s: Array, s_norm: float) -> complex:
    """The omega that minimises ||s - omega t||, unless that is 0, which would end the method."""
    t_norm = np.float64(dense.norm(t))
    cosine = dense.dot(t, s) / t_norm / s_norm
    omega: complex = (cosine if abs(cosine) > 1e-8 else 0.7) * s_norm / t_norm
    return omega
