"""`auto` for a column that no recipe serves: GMRES-DR, with more help whenever it stalls."""

import time
from collections.abc import Iterator
from dataclasses import replace

from ritz_solvers import methods
from ritz_solvers.options import Method
from ritz_solvers.pace import Pace
from ritz_solvers.planner import auto
from ritz_solvers.planner.inherit import start_from_relative
from ritz_solvers.planner.plan import Plan
from ritz_solvers.preconditioners import SetupError
from ritz_solvers.recipes import DIRECT, Findings
from ritz_solvers.results import Status
from ritz_solvers.spaces import Eigenspace
from ritz_solvers.steps.truncate import truncated

# m and k of a stalled GMRES-DR are doubled up to this m, and once only if the ladder goes on.
_LARGEST_M = 320

_STUCK = (None, Status.STAGNATED, Status.BREAKDOWN)


def climb(plan: Plan) -> None:
    """Solve, starting from the recipe's preconditioner and space if there are any."""
    system, memory, asked = plan.system, plan.memory, plan.options.preconditioner
    found, started = memory.findings.get(asked), time.perf_counter()
    reasons, failed, ended = [], [], None
    relative = None if found else memory.relative(f"plan-{asked}", guess=True)
    model = relative.findings.get(asked) if relative else None
    for name, warm, last in _rungs(plan, found, model.recipe.preconditioner if model else ""):
        try:
            plan.precondition(name)
        except SetupError as error:
            if asked != "auto":
                raise
            reasons.append(error.cause)
            failed.append(name)
            continue
        before = system.matvecs
        _solve(plan, plan.space if warm else None, patient=last, first=not found)
        if system.status not in _STUCK or _is_at_rounding_level(plan):
            reasons.append(f"{name} was chosen by a solve of {system.matvecs - before} products")
            break
        reasons.append(f"{name} stalled after {system.matvecs - before} products")
        failed.append(name)
        ended = system.status
        system.revive()
    else:
        system.give_up(ended or Status.STAGNATED)
        return
    if plan.preconditioner != name or system.matvecs == before:
        return  # a limit ended the solve before this rung had shown anything
    seconds, converged = time.perf_counter() - started, system.status is Status.CONVERGED
    if found is None or (found.recipe.preconditioner != name and converged):
        recipe = auto.first_recipe(system.checked.A, memory, name, plan.space)
        reasons[:0] = found.reasons if found else ()
        found = Findings(recipe=recipe, reasons=tuple(reasons), tried=tuple(failed))
        if plan.inherited:
            found = found.following(model)
    elif found.matvecs or seconds < 2 * found.first_seconds:
        return
    # Also after a first solve that was cut short. Until lock step is measured, it is taken to be
    # five times as fast.
    memory.note(asked, replace(found, first_seconds=seconds, seconds=seconds / 5))


def race_the_builder(plan: Plan) -> None:
    """Plain GMRES may finish before another's first solve does. Its gain is kept either way."""
    plan.note(Method.GMRES)
    pace, asked = Pace(plan.system), plan.options.preconditioner
    with plan.system.until(lambda: asked in plan.memory.findings or pace.stalled(0)):
        methods.gmres(plan.system, plan.options.cycle_length(1))


def _rungs(plan: Plan, found: Findings | None, hint: str) -> Iterator[tuple[str, bool, bool]]:
    """(preconditioner, whether to use its stored space, whether nothing stronger follows)."""
    asked, A = plan.options.preconditioner, plan.system.checked.A
    seen = set()
    if found:
        name = found.recipe.preconditioner
        yield name, True, name in (asked, "none")
        seen |= set() if name in (asked, "none") else {name}
    for name in auto.ladder(A, plan.memory, asked, hint):
        if name not in seen:
            seen.add(name)
            last = name in (asked, "none")
            if not found and plan.memory.right_space(name):
                yield name, True, last
            yield name, False, last  # a stored space must never stand between a user and an answer


def _is_at_rounding_level(plan: Plan) -> bool:
    """Then no other preconditioner can help."""
    checked = plan.system.checked
    residual = float((checked.best_norms / checked.b_norms).max())
    floor = 1e-2 if plan.preconditioner == "lu" else 1e-12
    return plan.system.status is Status.STAGNATED and residual < floor


def _solve(plan: Plan, start: Eigenspace | None, *, patient: bool, first: bool) -> None:
    system = plan.system
    if plan.preconditioner == "lu":
        plan.note(DIRECT)
        methods.direct(system)
    elif first:
        start_from_relative(plan)
    if system.status and system.methods:
        return
    plan.learn(Method.GMRES_DR, start, lambda: _growing_gmres_dr(plan, start, patient))


def _growing_gmres_dr(plan: Plan, start: Eigenspace | None, patient: bool) -> Eigenspace | None:
    """GMRES-DR that doubles m and k when it stalls, and gives up then if it is not `patient`.

    A stored space rides along beside the k vectors, not in their place. Its vectors hardly improve
    in the Krylov space of a new residual, and if they filled all k places the method could take
    twice the products of a start from nothing.
    """
    system, space = plan.system, start
    m, k = plan.options.dr_sizes(1)
    stored = start.k if start else 0
    largest = min(_LARGEST_M, plan.memory.room // (2 * system.x[0].nbytes))
    while 2 * k <= stored + 2 and 2 * m <= largest:
        m, k = 2 * m, 2 * k
    largest = largest if patient else min(largest, 2 * m)
    while True:
        pace = Pace(system)
        can_grow = m < system.A.n and 2 * m <= largest
        with system.until(lambda: (can_grow or not patient) and pace.stalled(4 * m)):  # noqa: B023
            space = methods.gmres_dr(system, m + stored, k + stored, space)
        if system.status:
            return truncated(space, max(k, stored - 1)) if space and start else space
        if not can_grow:
            return None
        m, k = 2 * m, 2 * k
