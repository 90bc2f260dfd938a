"""One solve's dealings with what is stored."""

from collections.abc import Callable
from dataclasses import replace

from ritz_solvers.memory import Memory
from ritz_solvers.operators.equilibrated import form_of
from ritz_solvers.options import Method, Options
from ritz_solvers.pace import Pace
from ritz_solvers.planner.builder import Builder
from ritz_solvers.preconditioners import (
    Complete,
    Preconditioner,
    SetupError,
    polynomial,
    preconditioned,
)
from ritz_solvers.recipes import DIRECT, space_name
from ritz_solvers.results import Status
from ritz_solvers.spaces import Eigenspace, SpaceKey
from ritz_solvers.steps.projections import solution_projection
from ritz_solvers.system import System


class Plan:
    def __init__(self, system: System, memory: Memory, options: Options) -> None:
        self.system, self.memory, self.options = system, memory, options
        self.builder = Builder(system.checked.A, memory, system.control, system.progress)
        self.preconditioner, self._equilibrated = "none", False
        self.M: Preconditioner | None = None
        self.used_stored = self.used_past = self.built_anew = self.inherited = False

    @property
    def space(self) -> Eigenspace | None:
        return self.memory.space(self.space_key)

    @property
    def space_key(self) -> SpaceKey:
        return SpaceKey(space_name(self.preconditioner, equilibrated=self._equilibrated), "right")

    def use_past_solutions(self) -> None:
        """If asked to, or if `auto` sees the residual point along a recent right-hand side."""
        pairs, checked, wanted = self.memory.past.pairs, self.system.checked, self.options.related
        found = self.memory.findings.get(self.options.preconditioner)
        is_direct = found and found.recipe.method == DIRECT  # and so quicker than the projection
        if wanted is None and pairs and self.options.method == Method.AUTO and not is_direct:
            wanted = checked.points_along([Ax for _, Ax in pairs[:3]])
        if wanted and pairs and not self.system.status:
            solution_projection(self.system, self.memory.past)
            self.used_past = True

    def precondition(
        self, name: str, *, candidate: bool = False, equilibrated: bool = False
    ) -> None:
        """Go on with this preconditioner, which is set up unless it is stored.

        A `candidate` of `auto` is not kept yet, unless it is a factorisation.
        """
        system, stored = self.system, bool(self.memory.kept_preconditioner(name))
        if name == "polynomial" and not stored:
            if system.remaining <= polynomial.DEGREE:
                name = "none"
            else:
                system.matvecs += min(polynomial.DEGREE, system.checked.A.form.A.n)
        exact = self.options.method != Method.AUTO
        if exact:
            self.builder.owner.disown(name)
        M = self.builder.obtain(name, exact=exact, keep=not candidate or name == "lu")
        if isinstance(M, Complete) and M.factors.singular and not candidate:
            raise SetupError("lu finds the matrix singular")
        self.used_stored |= stored
        self.built_anew |= M is not None and not stored
        self.preconditioner, self._equilibrated = name, equilibrated
        if M or equilibrated or type(system.form) is not type(system.checked.A.form):
            self.use(M)
        self.M = M

    def use(self, M: Preconditioner | None) -> None:
        """Put the system into the form that has this preconditioner."""
        self.M, form = M, form_of(self.system.checked.A, equilibrated=self._equilibrated)
        self.system.use(preconditioned(form, M))

    def note(self, method: str, space: Eigenspace | None = None) -> None:
        """Record that a method is about to run, and with which stored space."""
        self.system.methods.append(method)
        self.used_stored |= space is not None

    def learn(
        self, method: str, start: Eigenspace | None, gmres_dr: Callable[[], Eigenspace | None]
    ) -> None:
        """Run a GMRES-DR on the system, from nothing or from `start`, and keep its space."""
        self.note(method, start)
        if self.options.space_rtol:
            self.system.run_on_to(self.options.space_rtol)
        pace = Pace(self.system)
        space = gmres_dr()
        old, converged = self.space, self.system.status is Status.CONVERGED
        # A run that was cut short does not displace the work of one that got further.
        better = start or converged or not old or pace.digits > old.digits
        if space and better and pace.matvecs > self.system.p:
            before = start or space
            space = replace(
                space,
                matvecs=before.matvecs + pace.matvecs,
                digits=max(before.digits, pace.digits),
                pace=max(before.pace, pace.overall),
            )
            self.memory.keep(self.space_key, space)
            self.built_anew |= start is None


def build_or_wait(
    memory: Memory, what: str, *, needed: Callable[[], bool], build: Callable[[], object]
) -> bool:
    """Return once something is not `needed`, or has been built here. Says whether it was."""
    while needed():
        with memory.turn_to_build(what) as mine:
            if mine and needed():
                build()
                return True
        if not mine:
            memory.wait_for_builder(what)
    return False
