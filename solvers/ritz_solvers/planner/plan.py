"""One solve's dealings with what is stored."""

from collections.abc import Callable
from dataclasses import replace

from ritz_solvers.kernels import dense
from ritz_solvers.memory import Memory
from ritz_solvers.options import Method, Options
from ritz_solvers.pace import Pace
from ritz_solvers.preconditioners import polynomial, preconditioned
from ritz_solvers.results import Status
from ritz_solvers.spaces import Eigenspace, SpaceKey
from ritz_solvers.steps.projections import solution_projection
from ritz_solvers.system import System


class Plan:
    def __init__(self, system: System, memory: Memory, options: Options) -> None:
        self.system, self.memory, self.options = system, memory, options
        self.preconditioner = "none"
        self.used_stored = self.used_past = self.built_anew = self.inherited = False

    @property
    def space(self) -> Eigenspace | None:
        return self.memory.right_space(self.preconditioner)

    def use_past_solutions(self) -> None:
        """If asked to, or if `auto` sees the residual point along a recent right-hand side."""
        pairs, checked, wanted = self.memory.past.pairs, self.system.checked, self.options.related
        if wanted is None and self.options.method == Method.AUTO:
            bound = 0.5 * checked.norms[0]
            wanted = any(
                abs(dense.dot(Ax, checked.r[0])) > bound * dense.norm(Ax) for _, Ax in pairs[:3]
            )
        if wanted and pairs and not self.system.status:
            solution_projection(self.system, self.memory.past)
            self.used_past = True

    def precondition(self, name: str) -> None:
        """Go on with this preconditioner, which is set up unless it is stored."""
        system, stored = self.system, bool(self.memory.kept_preconditioner(name))
        form = system.checked.A.form
        if name == "polynomial" and not stored:
            if system.remaining <= polynomial.DEGREE:
                name = "none"
            else:
                system.matvecs += min(polynomial.DEGREE, form.A.n)
        M = self.memory.preconditioner(name, form.A)
        self.used_stored |= stored
        self.built_anew |= M is not None and not stored
        if name != self.preconditioner:
            self.preconditioner = name
            system.use(preconditioned(form, M))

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
            self.memory.keep(SpaceKey(self.preconditioner, "right"), space)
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
