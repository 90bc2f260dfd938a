"""Iterative refinement, for a preconditioner that is a complete factorisation."""

import numpy as np

from ritz_solvers.system import System


def direct(system: System) -> None:
    """x += M^-1 r, for as long as each step gains a digit."""
    before = np.full(system.p, np.inf)
    for _ in system.cycles():
        if not (system.norms < 0.1 * before).all():
            break
        before = system.norms
        system.correct(system.r, 1.0)
