"""A named method, run as the paper defines it."""

from dataclasses import replace

from ritz_solvers import methods
from ritz_solvers.arrays import random_vectors
from ritz_solvers.memory import Memory
from ritz_solvers.operators import Operator
from ritz_solvers.options import Method, Options
from ritz_solvers.planner.builder import Interrupted
from ritz_solvers.planner.inherit import start_from_relative
from ritz_solvers.planner.plan import Plan, build_or_wait
from ritz_solvers.results import Status
from ritz_solvers.spaces import FOR_SHIFTS, Eigenspace, SpaceKey
from ritz_solvers.steps.truncate import truncated

_WITH_RIGHT = {
    Method.GMRES_PROJ: methods.gmres_proj,
    Method.GMRES_E: methods.gmres_e,
    Method.GMRES_DEFLATION: methods.gmres_deflation,
    Method.BICGSTAB_PROJ: methods.bicgstab_proj,
    Method.BLOCK_GMRES_PROJ: methods.gmres_proj,
}
_WITH_BOTH = {Method.BICGSTAB_LR: methods.bicgstab_lr, Method.BLOCK_QMR_LR: methods.block_qmr_lr}

# The left-right projection is only as good as the left vectors (Theorem 4.2).
_LEFT_RTOL = 1e-12


def builds(A: Operator, memory: Memory, options: Options) -> bool:
    """Whether a solve would build something that later columns should wait for."""
    if options.shifts:
        return options.method in (Method.AUTO, Method.GMRES_PROJ) and not memory.space(FOR_SHIFTS)
    name, both = _preconditioner(options), options.method in _WITH_BOTH
    if name != "none" and not memory.kept_preconditioner(name):
        return True
    if both and (A.signs is None or name != "none") and _lacks(memory, name, "left", options):
        return True
    return (both or options.method in _WITH_RIGHT) and _lacks(memory, name, "right", options)


def run(plan: Plan) -> None:
    system, options, method = plan.system, plan.options, Method(plan.options.method)
    try:
        plan.precondition(_preconditioner(options))
    except Interrupted:  # the system's status says so
        return
    if method in _WITH_RIGHT:
        if right := _right_space(plan):
            plan.note(method, right)
            _WITH_RIGHT[method](system, right, options)
    elif method in _WITH_BOTH:
        right = _right_space(plan)
        left = _left_space(plan, right)
        if right and left:
            plan.note(method, right)
            _WITH_BOTH[method](system, right, left, options)
        elif right:  # the work limit was too low to find left vectors, or there are none
            _plain(plan, Method.BICGSTAB if method is Method.BICGSTAB_LR else Method.BLOCK_QMR)
    else:
        _plain(plan, method)


def _plain(plan: Plan, method: Method) -> None:
    system, options = plan.system, plan.options
    if method in (Method.GMRES_DR, Method.BLOCK_GMRES_DR):
        start_from_relative(plan)
        if not plan.inherited:
            plan.learn(method, None, lambda: methods.gmres_dr(system, *options.dr_sizes(system.p)))
        return
    plan.note(method)
    if method is Method.GMRES:
        methods.gmres(system, options.cycle_length(1))
    elif method is Method.BICGSTAB:
        methods.bicgstab(system)
    else:
        methods.block_qmr(system)


def _preconditioner(options: Options) -> str:
    return "none" if options.preconditioner == "auto" else options.preconditioner


def _lacks(memory: Memory, preconditioner: str, side: str, options: Options) -> bool:
    space = memory.space(SpaceKey(preconditioner, side))
    return (
        space is None
        or space.k < min(options.k or 0, space.V.shape[1] - 1)
        or space.is_poor_for(options.rtol)
    )


def _cut(space: Eigenspace | None, options: Options) -> Eigenspace | None:
    return truncated(space, options.k) if space and options.k else space


def _right_space(plan: Plan) -> Eigenspace | None:
    """The space to work with, or None if the solve is over, perhaps by building it."""
    system, options = plan.system, plan.options

    def build() -> None:
        start_from_relative(plan)
        if system.status:
            return
        start = plan.space if plan.space and not plan.space.is_poor_for(options.rtol) else None
        sizes = options.dr_sizes(system.p)
        method = Method.BLOCK_GMRES_DR if options.width > 1 else Method.GMRES_DR
        plan.learn(method, start, lambda: methods.gmres_dr(system, *sizes, start))

    def needed() -> bool:
        return not system.status and _lacks(plan.memory, plan.preconditioner, "right", options)

    built = build_or_wait(
        plan.memory, str(SpaceKey(plan.preconditioner, "right")), needed=needed, build=build
    )
    return None if built or system.status else _cut(plan.space, options)


def _left_space(plan: Plan, right: Eigenspace | None) -> Eigenspace | None:
    """Free from a symmetry, or else from GMRES-DR on the adjoint, whose products are charged."""
    system, memory, options = plan.system, plan.memory, plan.options
    key = SpaceKey(plan.preconditioner, "left")
    if system.A.signs is not None:
        return right.mirrored(system.A.signs) if right else None

    def build() -> None:
        k = options.k or (plan.space.k if plan.space else 1)
        b = random_vectors(1, system.A.n, system.A.dtype)
        rtol = options.space_rtol or _LEFT_RTOL
        adjoint = system.scratch(system.A.adjoint(), b, rtol, system.remaining // 2)
        space = methods.gmres_dr(adjoint, options.cycle_length(1) + k, k)
        system.charge(adjoint)
        if space and adjoint.status in (Status.CONVERGED, Status.STAGNATED):
            memory.keep(key, replace(space, matvecs=adjoint.matvecs, digits=16))

    def needed() -> bool:
        can = plan.space and system.remaining > 3 and not system.control.interruption()
        return bool(can) and _lacks(memory, *key, options)

    build_or_wait(memory, str(key), needed=needed, build=build)
    return _cut(memory.space(key), options)
