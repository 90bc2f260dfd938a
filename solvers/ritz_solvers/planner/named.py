"""A named method, run as the paper defines it."""

from dataclasses import replace

from ritz_solvers.base.arrays import random_vectors
from ritz_solvers.deflation.subspace import FOR_SHIFTS, Eigenspace, SubspaceKey
from ritz_solvers.deflation.update import truncated
from ritz_solvers.krylov import methods
from ritz_solvers.operators import Operator
from ritz_solvers.options import Method, Options
from ritz_solvers.planner.builder import Interrupted
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.context import SolveContext, build_or_wait
from ritz_solvers.planner.inherit import start_from_relative
from ritz_solvers.results import Status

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


def builds(A: Operator, cache: MatrixCache, options: Options) -> bool:
    """Whether a solve would build something that later columns should wait for."""
    if options.shifts:
        return options.method in (Method.AUTO, Method.GMRES_PROJ) and not cache.subspace(FOR_SHIFTS)
    name, both = _preconditioner(options), options.method in _WITH_BOTH
    if name != "none" and not cache.kept_preconditioner(name):
        return True
    if both and (A.signs is None or name != "none") and _lacks(cache, name, "left", options):
        return True
    return (both or options.method in _WITH_RIGHT) and _lacks(cache, name, "right", options)


def run(context: SolveContext) -> None:
    state, options, method = context.state, context.options, Method(context.options.method)
    try:
        context.precondition(_preconditioner(options))
    except Interrupted:  # the system's status says so
        return
    if method in _WITH_RIGHT:
        if right := _right_subspace(context):
            context.note(method, right)
            _WITH_RIGHT[method](state, right, options)
    elif method in _WITH_BOTH:
        right = _right_subspace(context)
        left = _left_subspace(context, right)
        if right and left:
            context.note(method, right)
            _WITH_BOTH[method](state, right, left, options)
        elif right:  # the work limit was too low to find left vectors, or there are none
            _plain(context, Method.BICGSTAB if method is Method.BICGSTAB_LR else Method.BLOCK_QMR)
    else:
        _plain(context, method)


def _plain(context: SolveContext, method: Method) -> None:
    state, options = context.state, context.options
    if method in (Method.GMRES_DR, Method.BLOCK_GMRES_DR):
        start_from_relative(context)
        if not context.inherited:
            context.learn(method, None, lambda: methods.gmres_dr(state, *options.dr_sizes(state.p)))
        return
    context.note(method)
    if method is Method.GMRES:
        methods.gmres(state, options.cycle_length(1))
    elif method is Method.BICGSTAB:
        methods.bicgstab(state)
    else:
        methods.block_qmr(state)


def _preconditioner(options: Options) -> str:
    return "none" if options.preconditioner == "auto" else options.preconditioner


def _lacks(cache: MatrixCache, preconditioner: str, side: str, options: Options) -> bool:
    subspace = cache.subspace(SubspaceKey(preconditioner, side))
    return (
        subspace is None
        or subspace.k < min(options.k or 0, subspace.V.shape[1] - 1)
        or subspace.is_poor_for(options.rtol)
    )


def _cut(subspace: Eigenspace | None, options: Options) -> Eigenspace | None:
    return truncated(subspace, options.k) if subspace and options.k else subspace


def _right_subspace(context: SolveContext) -> Eigenspace | None:
    """The subspace to work with, or None if the solve is over, perhaps by building it."""
    state, options = context.state, context.options

    def build() -> None:
        start_from_relative(context)
        if state.status:
            return
        start = (
            context.subspace
            if context.subspace and not context.subspace.is_poor_for(options.rtol)
            else None
        )
        sizes = options.dr_sizes(state.p)
        method = Method.BLOCK_GMRES_DR if options.width > 1 else Method.GMRES_DR
        context.learn(method, start, lambda: methods.gmres_dr(state, *sizes, start))

    def needed() -> bool:
        return not state.status and _lacks(context.cache, context.preconditioner, "right", options)

    built = build_or_wait(
        context.cache, str(SubspaceKey(context.preconditioner, "right")), needed=needed, build=build
    )
    return None if built or state.status else _cut(context.subspace, options)


def _left_subspace(context: SolveContext, right: Eigenspace | None) -> Eigenspace | None:
    """Free from a symmetry, or else from GMRES-DR on the adjoint, whose products are charged."""
    state, cache, options = context.state, context.cache, context.options
    key = SubspaceKey(context.preconditioner, "left")
    if state.A.signs is not None:
        return right.mirrored(state.A.signs) if right else None

    def build() -> None:
        k = options.k or (context.subspace.k if context.subspace else 1)
        b = random_vectors(1, state.A.n, state.A.dtype)
        rtol = options.space_rtol or _LEFT_RTOL
        adjoint = state.scratch(state.A.adjoint(), b, rtol, state.remaining // 2)
        subspace = methods.gmres_dr(adjoint, options.cycle_length(1) + k, k)
        state.charge(adjoint)
        if subspace and adjoint.status in (Status.CONVERGED, Status.STAGNATED):
            cache.keep(key, replace(subspace, matvecs=adjoint.matvecs, digits=16))

    def needed() -> bool:
        can = context.subspace and state.remaining > 3 and not state.cancellation.reason()
        return bool(can) and _lacks(cache, *key, options)

    build_or_wait(cache, str(key), needed=needed, build=build)
    return _cut(cache.subspace(key), options)
