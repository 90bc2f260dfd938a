"""`auto`: GMRES-DR at first sight, and GMRES-Proj after, for as long as that does well."""

from ritz_solvers import methods
from ritz_solvers.kernels import dense
from ritz_solvers.memory import Memory
from ritz_solvers.options import Method, Options
from ritz_solvers.planner.pace import Pace
from ritz_solvers.planner.plan import Plan, build_or_wait
from ritz_solvers.results import Status
from ritz_solvers.spaces import RIGHT, Eigenspace
from ritz_solvers.steps.truncate import truncated

# m and k of a stalled GMRES-DR are doubled up to these bounds.
_LARGEST_M = 320
_LARGEST_BASIS_BYTES = 2 << 30

_STUCK = (Status.STAGNATED, Status.BREAKDOWN)


def builds(memory: Memory, options: Options) -> bool:
    return not _is_useful(memory.spaces.get(RIGHT), options)


def is_related(plan: Plan) -> bool:
    """Whether a residual points along one of the latest right-hand sides."""
    r, bound = plan.system.checked.r, 0.5 * plan.system.checked.norms.min()
    latest = (Ax for _, Ax in plan.memory.past.pairs[:4])
    return any(abs(dense.inner_products(r, Ax)).max() > bound * dense.norm(Ax) for Ax in latest)


def run(plan: Plan) -> None:
    system = plan.system
    built = build_or_wait(
        plan.memory,
        RIGHT,
        needed=lambda: plan.space is None and not system.status,
        build=lambda: _gmres_dr(plan, None),
        meanwhile=lambda: _race_the_builder(plan),
    )
    space = plan.space
    if built or system.status or space is None:
        return
    if _is_useful(space, plan.options):
        plan.note(Method.GMRES_PROJ, space)
        pace = Pace(system)
        with system.until(lambda: pace.is_slower_than(space.pace)):
            methods.gmres_proj(system, space, plan.options)
    if system.status in _STUCK:
        system.revive()
    if not system.status:
        _gmres_dr(plan, space)
    if system.status in _STUCK:  # a stored space must never stand between a user and an answer
        system.revive()
        _gmres_dr(plan, None)


def _is_useful(space: Eigenspace | None, options: Options) -> bool:
    """A space is worth projecting over once it is accurate, or has had a few full cycles."""
    if space is None:
        return False
    values, _, residuals = space.ritz_pairs
    accurate = bool((residuals <= 1e-3 * abs(values)).all())
    return accurate or space.matvecs >= 2 * options.dr_sizes(1)[0]


def _race_the_builder(plan: Plan) -> None:
    """Plain GMRES may finish before the builder does. What it gains is kept either way."""
    plan.note(Method.GMRES)
    pace = Pace(plan.system)
    with plan.system.until(lambda: plan.space is not None or pace.stalled(0)):
        methods.gmres(plan.system, plan.options.cycle_length(1))


def _gmres_dr(plan: Plan, start: Eigenspace | None) -> None:
    plan.learn(Method.GMRES_DR, start, lambda: _growing_gmres_dr(plan, start))


def _growing_gmres_dr(plan: Plan, start: Eigenspace | None) -> Eigenspace | None:
    """GMRES-DR that doubles m and k when it stalls.

    A stored space rides along beside the k vectors, not in their place. Its vectors hardly improve
    in the Krylov space of a new residual, and if they filled all k places the method could take
    twice the products of a start from nothing.
    """
    system, space = plan.system, start
    m, k = plan.options.dr_sizes(1)
    stored = start.k if start else 0
    largest = min(_LARGEST_M, _LARGEST_BASIS_BYTES // system.x[0].nbytes)
    while 2 * k <= stored + 2 and 2 * m <= largest:
        m, k = 2 * m, 2 * k
    while True:
        pace = Pace(system)
        can_grow = m < system.A.n and 2 * m <= largest
        with system.until(lambda: can_grow and pace.stalled(4 * m)):  # noqa: B023
            space = methods.gmres_dr(system, m + stored, k + stored, space)
        if system.status:
            return truncated(space, max(k, stored - 1)) if space and start else space
        m, k = 2 * m, 2 * k
