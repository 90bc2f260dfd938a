"""The link between one solve and its matrix's cache."""

from collections.abc import Callable
from dataclasses import replace

from ritz_solvers.base.status import Status
from ritz_solvers.deflation.subspace import Eigenspace, SubspaceKey
from ritz_solvers.krylov.config import subspace_name
from ritz_solvers.krylov.method import Trait
from ritz_solvers.krylov.monitor import ConvergenceMonitor
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.projections import solution_projection
from ritz_solvers.operators.equilibrated import transformed
from ritz_solvers.options import Options, method_names
from ritz_solvers.planner.builder import PreconditionerBuilder
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.preconditioners import (
    AUTO,
    LU,
    NONE,
    PRECONDITIONERS,
    CompleteLu,
    Preconditioner,
    SetupError,
    preconditioned,
)


class SolveContext:
    """A solve's state and options, with the preconditioner and stored work that it uses.

    Its flags say what the solve has taken from the cache and added to it, which decides
    `cache_hit`.
    """

    def __init__(self, state: IterationState, cache: MatrixCache, options: Options) -> None:
        self.state, self.cache, self.options = state, cache, options
        self.builder = PreconditionerBuilder(
            state.verified.A, cache, state.cancellation, state.progress
        )
        self.preconditioner, self._equilibrated = NONE, False
        self.M: Preconditioner | None = None
        self.used_stored = self.used_past = self.built_anew = self.inherited = False

    @property
    def subspace(self) -> Eigenspace | None:
        """The stored right subspace that belongs to the present preconditioner."""
        return self.cache.subspace(self.subspace_key)

    @property
    def subspace_key(self) -> SubspaceKey:
        name = subspace_name(self.preconditioner, equilibrated=self._equilibrated)
        return SubspaceKey(name, "right")

    def use_past_solutions(self) -> None:
        """Start from past solutions if asked to, or if `auto` sees that b is like a recent one."""
        pairs, verified, wanted = self.cache.past.pairs, self.state.verified, self.options.related
        plan = self.cache.plans.get(self.options.preconditioner)
        is_direct = plan and plan.config.is_direct  # and so quicker than the projection
        if wanted is None and pairs and self.options.method == AUTO and not is_direct:
            wanted = verified.is_aligned_with([Ax for _, Ax in pairs[:3]])
        if wanted and pairs and not self.state.status:
            solution_projection(self.state, self.cache.past)
            self.used_past = True

    def precondition(
        self, name: str, *, candidate: bool = False, equilibrated: bool = False
    ) -> None:
        """Go on with this preconditioner, which is set up unless it is stored.

        A `candidate` of `auto` is not kept yet, unless it is a factorisation.
        """
        state, stored = self.state, bool(self.cache.kept_preconditioner(name))
        if name != NONE and not stored:
            cost = PRECONDITIONERS[name].set_up_matvecs(state.verified.A.system.A)
            if cost and state.remaining <= cost:
                name = NONE
            else:
                state.matvecs += cost
        exact = self.options.method != AUTO
        M = self.builder.obtain(name, exact=exact, keep=not candidate or name == LU)
        if isinstance(M, CompleteLu) and M.factors.singular and not candidate:
            self.builder.owner.drop_preconditioner(name)
            raise SetupError("lu finds the matrix singular")
        if exact:
            self.builder.owner.mark_requested(name)
        if M and M.is_variable:
            flexible = method_names(Trait.FLEXIBLE)
            if self.options.method not in flexible:
                advice = f"it needs a flexible method: {', '.join(flexible)}"
                raise SetupError(f"{name} varies from step to step", advice)
        self.used_stored |= stored
        self.built_anew |= M is not None and not stored
        self.preconditioner, self._equilibrated = name, equilibrated
        if M or equilibrated or type(state.system) is not type(state.verified.A.system):
            self.use(M)
        self.M = M

    def use(self, M: Preconditioner | None) -> None:
        """Make the state iterate with this preconditioner."""
        self.M, system = M, transformed(self.state.verified.A, equilibrated=self._equilibrated)
        self.state.use(preconditioned(system, M))

    def record_method(self, method: str, subspace: Eigenspace | None = None) -> None:
        """Record that a method is about to run, and with which stored subspace."""
        self.state.methods.append(method)
        self.used_stored |= subspace is not None

    def find_subspace(
        self, method: str, start: Eigenspace | None, run: Callable[[], Eigenspace | None]
    ) -> None:
        """Run a method that finds a subspace, cold or from `start`, and store the result."""
        self.record_method(method, start)
        if self.options.space_rtol:
            self.state.iterate_to(self.options.space_rtol)
        monitor = ConvergenceMonitor(self.state)
        subspace = run()
        old, converged = self.subspace, self.state.status is Status.CONVERGED
        # A run that was cut short does not displace the work of one that got further.
        better = start or converged or not old or monitor.digits > old.digits
        if subspace and better and monitor.matvecs > self.state.p:
            before = start or subspace
            subspace = replace(
                subspace,
                matvecs=before.matvecs + monitor.matvecs,
                digits=max(before.digits, monitor.digits),
                pace=max(before.pace, monitor.overall),
            )
            self.cache.keep_subspace(self.subspace_key, subspace)
            self.built_anew |= start is None


def build_or_wait(
    cache: MatrixCache, what: str, *, needed: Callable[[], bool], build: Callable[[], object]
) -> bool:
    """Build something under its lock, unless it stops being `needed`. Returns whether it did."""
    while needed():
        with cache.build_lock(what) as mine:
            if mine and needed():
                build()
                return True
        if not mine:
            cache.wait_for_lock(what)
    return False
