"""Runs a named method as the paper defines it, once it has the subspaces that it needs."""

from dataclasses import replace

from ritz_solvers.base.status import Status
from ritz_solvers.deflation.subspace import FOR_SHIFTS, Eigenspace, SubspaceKey
from ritz_solvers.deflation.update import truncated
from ritz_solvers.krylov.method import Trait
from ritz_solvers.krylov.methods import METHODS
from ritz_solvers.krylov.methods.gmres_dr import BLOCK_GMRES_DR, GMRES_DR, gmres_dr
from ritz_solvers.operators import Operator
from ritz_solvers.options import Options
from ritz_solvers.planner.builder import Interrupted
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.cache.shifted import are_separate
from ritz_solvers.planner.context import SolveContext, build_or_wait
from ritz_solvers.planner.inherit import start_from_relative
from ritz_solvers.preconditioners import AUTO, NONE

# The left-right projection is only as good as the left vectors (Theorem 4.2).
_LEFT_RTOL = 1e-12


def builds(A: Operator, cache: MatrixCache, options: Options) -> bool:
    """Whether a solve would build something that later columns should wait for."""
    if options.shifts:
        deflates = options.method == AUTO or options.has_trait(Trait.NEEDS_RIGHT_VECTORS)
        return deflates and not (cache.subspace(FOR_SHIFTS) or are_separate(cache))
    name = _preconditioner(options)
    if name != NONE and not cache.kept_preconditioner(name):
        return True
    has_own_left = options.has_trait(Trait.NEEDS_LEFT_VECTORS) and (A.signs is None or name != NONE)
    if has_own_left and _lacks(cache, name, "left", options):
        return True
    return options.has_trait(Trait.NEEDS_RIGHT_VECTORS) and _lacks(cache, name, "right", options)


def run(context: SolveContext) -> None:
    """Solve by the method that the options name."""
    state, options, method = context.state, context.options, METHODS[context.options.method]
    try:
        context.precondition(_preconditioner(options))
    except Interrupted:  # the state's status says so
        return
    parameters = options.parameters(state.p)
    if Trait.FINDS_SUBSPACE in method.traits:
        start_from_relative(context)
        if not context.inherited:
            context.find_subspace(method.name, None, lambda: method.run(state, parameters))
        return
    if Trait.NEEDS_RIGHT_VECTORS in method.traits:
        parameters = replace(parameters, right=_right_subspace(context))
        if Trait.NEEDS_LEFT_VECTORS in method.traits:
            parameters = replace(parameters, left=_left_subspace(context, parameters.right))
            if not parameters.left and method.undeflated:  # the limit was too low to find any
                method = method.undeflated
        if not parameters.right:
            return
    deflates = Trait.NEEDS_RIGHT_VECTORS in method.traits
    context.record_method(method.name, parameters.right if deflates else None)
    method.run(state, parameters)


def _preconditioner(options: Options) -> str:
    return NONE if options.preconditioner == AUTO else options.preconditioner


def _lacks(cache: MatrixCache, preconditioner: str, side: str, options: Options) -> bool:
    subspace = cache.subspace(SubspaceKey(preconditioner, side))
    return (
        subspace is None
        or subspace.k < min(options.k or 0, subspace.V.shape[1] - 1)
        or subspace.is_poor_for(options.rtol)
    )


def _cut(subspace: Eigenspace | None, options: Options) -> Eigenspace | None:
    """The subspace with no more than the options' k vectors."""
    return truncated(subspace, options.k) if subspace and options.k else subspace


def _right_subspace(context: SolveContext) -> Eigenspace | None:
    """The right subspace to deflate with, or None if the solve is over, perhaps by finding it."""
    state, options = context.state, context.options

    def build() -> None:
        start_from_relative(context)
        if state.status:
            return
        stored = context.subspace
        start = stored if stored and not stored.is_poor_for(options.rtol) else None
        sizes = options.dr_sizes(state.p)
        method = BLOCK_GMRES_DR if options.width > 1 else GMRES_DR
        context.find_subspace(method.name, start, lambda: gmres_dr(state, *sizes, start))

    def needed() -> bool:
        return not state.status and _lacks(context.cache, context.preconditioner, "right", options)

    built = build_or_wait(
        context.cache, str(SubspaceKey(context.preconditioner, "right")), needed=needed, build=build
    )
    return None if built or state.status else _cut(context.subspace, options)


def _left_subspace(context: SolveContext, right: Eigenspace | None) -> Eigenspace | None:
    """The left subspace: from a symmetry, or by GMRES-DR on the adjoint, whose matvecs count."""
    state, cache, options = context.state, context.cache, context.options
    key = SubspaceKey(context.preconditioner, "left")
    if state.A.signs is not None:
        return right.mirrored(state.A.signs) if right else None

    def build() -> None:
        k = options.k or (context.subspace.k if context.subspace else 1)
        b = state.vectors.random(1, state.A.n, state.A.dtype)
        rtol = options.space_rtol or _LEFT_RTOL
        adjoint = state.auxiliary(state.A.adjoint(), b, rtol, state.remaining // 2)
        subspace = gmres_dr(adjoint, options.cycle_length(1) + k, k)
        state.charge(adjoint)
        if subspace and adjoint.status in (Status.CONVERGED, Status.STAGNATED):
            cache.keep_subspace(key, replace(subspace, matvecs=adjoint.matvecs, digits=16))

    def needed() -> bool:
        can = context.subspace and state.remaining > 3 and not state.cancellation.reason()
        return bool(can) and _lacks(cache, *key, options)

    build_or_wait(cache, str(key), needed=needed, build=build)
    return _cut(cache.subspace(key), options)
