"""One solve's dealings with what is stored."""

from collections.abc import Callable
from dataclasses import replace

from ritz_solvers.deflation.subspace import Eigenspace, SubspaceKey
from ritz_solvers.krylov.monitor import ConvergenceMonitor
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.projections import solution_projection
from ritz_solvers.operators.equilibrated import transformed
from ritz_solvers.options import Method, Options
from ritz_solvers.planner.builder import PreconditionerBuilder
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.cache.plans import DIRECT, subspace_name
from ritz_solvers.preconditioners import (
    CompleteLu,
    Preconditioner,
    SetupError,
    polynomial,
    preconditioned,
)
from ritz_solvers.results import Status


class SolveContext:
    def __init__(self, state: IterationState, cache: MatrixCache, options: Options) -> None:
        self.state, self.cache, self.options = state, cache, options
        self.builder = PreconditionerBuilder(
            state.verified.A, cache, state.cancellation, state.progress
        )
        self.preconditioner, self._equilibrated = "none", False
        self.M: Preconditioner | None = None
        self.used_stored = self.used_past = self.built_anew = self.inherited = False

    @property
    def subspace(self) -> Eigenspace | None:
        return self.cache.subspace(self.space_key)

    @property
    def space_key(self) -> SubspaceKey:
        return SubspaceKey(
            subspace_name(self.preconditioner, equilibrated=self._equilibrated), "right"
        )

    def use_past_solutions(self) -> None:
        """If asked to, or if `auto` sees the residual point along a recent right-hand side."""
        pairs, verified, wanted = self.cache.past.pairs, self.state.verified, self.options.related
        found = self.cache.plans.get(self.options.preconditioner)
        is_direct = found and found.config.method == DIRECT  # and so quicker than the projection
        if wanted is None and pairs and self.options.method == Method.AUTO and not is_direct:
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
        if name == "polynomial" and not stored:
            if state.remaining <= polynomial.DEGREE:
                name = "none"
            else:
                state.matvecs += min(polynomial.DEGREE, state.verified.A.system.A.n)
        exact = self.options.method != Method.AUTO
        if exact:
            self.builder.owner.mark_requested(name)
        M = self.builder.obtain(name, exact=exact, keep=not candidate or name == "lu")
        if isinstance(M, CompleteLu) and M.factors.singular and not candidate:
            raise SetupError("lu finds the matrix singular")
        self.used_stored |= stored
        self.built_anew |= M is not None and not stored
        self.preconditioner, self._equilibrated = name, equilibrated
        if M or equilibrated or type(state.system) is not type(state.verified.A.system):
            self.use(M)
        self.M = M

    def use(self, M: Preconditioner | None) -> None:
        """Put the system into the form that has this preconditioner."""
        self.M, system = M, transformed(self.state.verified.A, equilibrated=self._equilibrated)
        self.state.use(preconditioned(system, M))

    def note(self, method: str, subspace: Eigenspace | None = None) -> None:
        """Record that a method is about to run, and with which stored subspace."""
        self.state.methods.append(method)
        self.used_stored |= subspace is not None

    def learn(
        self, method: str, start: Eigenspace | None, gmres_dr: Callable[[], Eigenspace | None]
    ) -> None:
        """Run a GMRES-DR on the system, from nothing or from `start`, and keep its subspace."""
        self.note(method, start)
        if self.options.space_rtol:
            self.state.iterate_to(self.options.space_rtol)
        monitor = ConvergenceMonitor(self.state)
        subspace = gmres_dr()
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
            self.cache.keep(self.space_key, subspace)
            self.built_anew |= start is None


def build_or_wait(
    cache: MatrixCache, what: str, *, needed: Callable[[], bool], build: Callable[[], object]
) -> bool:
    """Return once something is not `needed`, or has been built here. Says whether it was."""
    while needed():
        with cache.build_lock(what) as mine:
            if mine and needed():
                build()
                return True
        if not mine:
            cache.wait_for_lock(what)
    return False
