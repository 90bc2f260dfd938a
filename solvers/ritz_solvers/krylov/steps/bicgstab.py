"""The BiCGStab iteration."""

import numpy as np

from ritz_solvers.base.arrays import EPS, Array
from ritz_solvers.krylov.batch import Batch
from ritz_solvers.krylov.steps.recurrence import Scalars, ratio, recurrence_for


class BiCGStab:
    """BiCGStab from a batch's residuals.

    After a breakdown, a single column's next run has a random shadow vector.
    """

    def __init__(self, batch: Batch) -> None:
        self._ops = recurrence_for(batch, 4)
        self._breakdowns, self._broke_down = 0, False
        self._random = batch.vectors.random

    def run(self, matvecs: int | None = None) -> None:
        """Iterate until done, or for so many matvecs."""
        ops, r = self._ops, self._ops.r
        self._broke_down = False
        (shadow, p, v, t), live = ops.begin(matvecs)
        seed = self._breakdowns
        shadow[:] = self._random(1, r.size, r.dtype, seed).reshape(r.shape) if seed else r
        shadow /= np.where(live, ops.norm(shadow), 1)
        p[:], rho = r, ops.dot(shadow, r)
        while ops.has_room(live):
            ops.multiply(p, v, live)
            sigma = ops.dot(shadow, v)
            sound = (abs(rho) > EPS * ops.norms) & (abs(sigma) > EPS * ops.norm(v))
            live = self._unless_broken(live, sound)
            alpha = ratio(rho, sigma, live)
            if not np.count_nonzero(live := ops.step(alpha, p, v, live)):
                break
            ops.multiply(r, t, live)
            omega, live = self._stabiliser(t, r, live)
            live = ops.step(omega, r, t, live)
            rho, previous = ops.dot(shadow, r), rho
            beta = ratio(rho, previous, live) * ratio(alpha, omega, live)
            ops.combine(p, beta, -beta * omega, v)
        self._breakdowns += self._broke_down
        ops.end(live, broke_down=self._broke_down)

    def _stabiliser(self, t: Array, s: Array, live: Scalars) -> tuple[Scalars, Scalars]:
        """The omega that minimises ||s - omega t||, unless that is 0 and would end the method."""
        t_norm, s_norm = self._ops.norm(t), self._ops.norms
        live = self._unless_broken(live, t_norm > 0)
        cosine = ratio(ratio(self._ops.dot(t, s), t_norm, live), s_norm, live)
        usable = abs(cosine) > 1e-8
        cosine = cosine * usable + 0.7 * (1 - usable)
        return ratio(cosine * s_norm, t_norm, live), live

    def _unless_broken(self, live: Scalars, sound: Scalars) -> Scalars:
        """The live columns that have not broken down."""
        self._broke_down |= bool(np.count_nonzero(live > sound))
        return live & sound
