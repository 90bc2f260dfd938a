"""What `auto` decides. Everything here is a plain function of measurements.

The first solve climbs a `ladder` of preconditioners until one does well. Afterwards, whenever it
`pays`, the `next_step` is put to a trial against the recipe in use, and stays if it is faster.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from ritz_solvers import footprint
from ritz_solvers.arrays import single_type
from ritz_solvers.kernels.lanes import width_for
from ritz_solvers.memory import Memory
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.preconditioners import SetupError, multigrid, superlu
from ritz_solvers.recipes import BLOCK, DIRECT, Findings, Recipe
from ritz_solvers.spaces import Eigenspace

_LARGEST_K = 400

# A challenger has to be this much faster, since timings are noisy.
MARGIN = 0.93

# Seconds for a complete factorisation: at first sight, as an improvement, and as the last resort.
# It cannot be interrupted, which is why the second is low.
_LU_AT_ONCE, _LU_WHEN_TUNING, _LU_AT_LAST = 0.1, 30.0, 600.0


def ladder(A: Operator, memory: Memory, asked: str, hint: str = "") -> Iterator[str]:
    """Preconditioners for GMRES-DR, cheapest first. Each is thought of only when it is needed.

    `hint` is the one that serves a related matrix.
    """
    cheap = ("jacobi", "ilu0", "ilut") if isinstance(A, CsrOperator) else ()
    if asked == "auto" and hint in ("polynomial", *cheap):
        yield hint
    if asked != "auto" or not isinstance(A, CsrOperator):
        yield "none" if asked == "auto" else asked
        return
    lu_seconds = cache(partial(_lu_seconds, A, memory))
    small = len(A.values) < 200_000 and lu_seconds() < _LU_AT_ONCE
    if small or (hint == "lu" and lu_seconds() < _LU_WHEN_TUNING):
        yield "lu"
    if multigrid.suits_multigrid(A.to_scipy()):
        yield "amg"
    yield "ilu0"
    if lu_seconds() < _LU_WHEN_TUNING:
        yield "lu"
    yield "ilut"
    if lu_seconds() < _LU_AT_LAST:
        yield "lu"
    yield "none"


def first_recipe(
    A: Operator, memory: Memory, preconditioner: str, space: Eigenspace | None = None
) -> Recipe:
    """About a projection to a digit, in single precision and in as many lanes as are possible."""
    if preconditioner == "lu":
        recipe = Recipe(preconditioner="lu", method=DIRECT, m=2)
    else:
        m = int(np.clip(space.pace, 5, 20)) if space and space.digits > 3 else 20
        recipe = Recipe(preconditioner=preconditioner, m=m, single=A.fits_single)
    lanes = 16 if A.has_lanes else 1
    while lanes > 1 and footprint.solving(A, replace(recipe, lanes=lanes)) > memory.room / 2:
        lanes //= 2
    return replace(recipe, lanes=lanes)


@dataclass(frozen=True)
class Step:
    """Something to try: a preconditioner, a space of k vectors, or variants of the recipe."""

    name: str
    seconds: float
    """A guess at its cost."""
    k: int = 0


def next_step(A: Operator, memory: Memory, asked: str) -> Step | None:
    """The preconditioner first, since the space belongs to it, and the details last."""
    found = memory.findings[asked]
    recipe, unit = found.recipe, found.first_seconds
    if recipe.method == DIRECT:
        return None
    rivals = ["lu", "amg", "ilu0", "jacobi"] if isinstance(A, CsrOperator) else ["polynomial"]
    for name in rivals if asked == "auto" else []:
        if name not in found.tried and name != recipe.preconditioner:
            return Step(name, 2 * unit)
    space = memory.right_space(recipe.preconditioner)
    k = max(20, (3 if is_hard(found) else 2) * (space.k // 10 * 10)) if space else 20
    k = min(k, space.k + 100) if space else k
    # Beyond n / 32, the dense work of a restart outweighs that on the long vectors.
    fits = k <= min(A.form.A.n // 32, _LARGEST_K) and footprint.growing(A, k) <= memory.room
    if "growth" not in found.tried and fits:
        return Step("growth", 3 * (found.last_growth or unit), k)
    return None if "variants" in found.tried else Step("variants", 40 * found.seconds)


def is_hard(found: Findings) -> bool:
    """Then a space may have to grow a long way, past all the bad eigenvalues, before it pays."""
    return found.matvecs > 400


def objection_to(A: Operator, memory: Memory, name: str, found: Findings) -> str | None:
    """Why a preconditioner need not even be set up, or None if it might win."""
    if not isinstance(A, CsrOperator):
        return None
    if name == "amg" and not multigrid.suits_multigrid(A.to_scipy()):
        return "the rows do not sum to zero or a little more"
    if name == "lu":
        # An iteration streams the matrix, the preconditioner and some twenty vectors.
        iterating = found.matvecs * (2 * len(A.values) + 20 * A.n)
        if _lu_seconds(A, memory, most=iterating) > _LU_WHEN_TUNING:
            return "its factors would be too large, or take too long"
    return None


def variants(A: Operator, recipe: Recipe) -> Iterator[dict[str, Any]]:
    """Changes to try, one after another, on whichever recipe is ahead."""
    yield from ({"m": m} for m in (20, 10, 5, 40))
    yield {"method": "bicgstab-proj", "m": 60}
    if recipe.lanes > 1:
        yield {"method": BLOCK, "m": min(recipe.m, 10)}
        dtype = single_type(A.dtype) if recipe.single else A.dtype
        yield {"lanes": max(width_for(2, dtype), recipe.lanes // 2)}
    if recipe.single:
        yield {"single": False}


def pays_now(step: Step, found: Findings, waiting: int) -> bool:
    """Whether to make columns wait for a step: only if it is a small part of their own time."""
    return step.seconds < 0.3 * waiting * found.seconds and waiting > 1


def pays_when_idle(step: Step, found: Findings, used: float) -> bool:
    """Idle time is cheap but not free: it stays in proportion to the seconds that users take."""
    return found.invested + step.seconds < 30 * (found.first_seconds + used)


def _lu_seconds(A: CsrOperator, memory: Memory, most: float = np.inf) -> float:
    """The estimated time of a factorisation, or infinity if its fill is too much."""
    most = int(min(most, memory.room / footprint.lu_entry(A)))
    matrix = A.to_scipy()
    try:
        if A.n > 30_000 and superlu.least_fill(matrix) > most:  # even the ordering would be slow
            return np.inf
        fill = superlu.estimated_fill(matrix, most)
    except SetupError:
        return np.inf
    return fill.seconds if fill.entries <= most else np.inf
