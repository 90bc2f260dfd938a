"""Chooses what runs: the named methods with the spaces they need, and `auto`."""

from dataclasses import replace

from ritz_solvers import methods
from ritz_solvers.kernels import dense
from ritz_solvers.kernels.cores import core_released
from ritz_solvers.memory import Memory
from ritz_solvers.options import Method, Options
from ritz_solvers.pace import Pace
from ritz_solvers.results import Status
from ritz_solvers.spaces import Eigenspace
from ritz_solvers.steps.projections import solution_projection
from ritz_solvers.steps.truncate import truncated
from ritz_solvers.system import System

# `auto` doubles m and k of a stalled GMRES-DR up to these bounds.
_LARGEST_M = 320
_LARGEST_BASIS_BYTES = 2 << 30


def builds(options: Options, space: Eigenspace | None) -> bool:
    """Whether a solve with these options would begin by building a space, or adding to this one."""
    if options.method in (Method.GMRES, Method.GMRES_DR):
        return False
    if space is None:
        return True
    if options.method == Method.AUTO:
        return not _is_useful(space, options)
    return space.k < (options.k or 0)


def _is_useful(space: Eigenspace, options: Options) -> bool:
    """A space is worth projecting over once it is accurate, or has had a few full cycles."""
    values, _, residuals = space.ritz_pairs
    accurate = bool((residuals <= 1e-3 * abs(values)).all())
    return accurate or space.matvecs >= 2 * options.dr_sizes[0]


class Plan:
    """The steps of one solve."""

    def __init__(self, system: System, memory: Memory, options: Options) -> None:
        self._system, self._memory, self._options = system, memory, options
        self.used_space = self.used_past = self.built_anew = False

    def run(self) -> None:
        system, options = self._system, self._options
        if system.status:
            return
        if self._past_is_related():
            solution_projection(system, self._memory.past)
            self.used_past = True
        if options.method == Method.AUTO:
            self._auto()
        elif options.method == Method.GMRES:
            self._gmres()
        elif options.method == Method.GMRES_DR:
            self._gmres_dr(None)
        elif space := self._space_or_build():
            self._gmres_proj(truncated(space, options.k) if options.k else space)

    def _past_is_related(self) -> bool:
        pairs, r = self._memory.past.pairs, self._system.r
        if self._options.related is not None or self._options.method != Method.AUTO:
            return bool(self._options.related and pairs)
        bound = 0.5 * self._system.norms.min()
        return any(
            abs(dense.inner_products(r, Ax)).max() > bound * dense.norm(Ax) for _, Ax in pairs[:4]
        )

    def _auto(self) -> None:
        system = self._system
        space = self._memory.space or self._space_or_build()
        if space is None:
            return
        if _is_useful(space, self._options):
            pace = Pace(system)
            with system.until(lambda: pace.is_slower_than(space.pace)):
                self._gmres_proj(space)
        if system.status in (Status.STAGNATED, Status.BREAKDOWN):
            system.revive()
        if not system.status:
            self._gmres_dr(space)
        if system.status in (Status.STAGNATED, Status.BREAKDOWN):
            system.revive()  # a stored space must never stand between a user and an answer
            self._gmres_dr(None, keep_failed=False)

    def _space_or_build(self) -> Eigenspace | None:
        """The space to project over, or None if the solve is over, perhaps by building it."""
        system, memory = self._system, self._memory
        auto = racing = self._options.method == Method.AUTO

        def lacking() -> bool:
            return memory.space is None if auto else builds(self._options, memory.space)

        while lacking() and not system.status:
            with memory.turn_to_build() as mine:
                if mine and lacking():
                    self._gmres_dr(memory.space)
                    return None
            if racing:
                # Plain GMRES may finish before the builder does. What it gains is kept either way.
                racing, pace = False, Pace(system)
                with system.until(lambda: not lacking() or pace.stalled(0)):  # noqa: B023
                    self._gmres()
            else:
                with core_released():
                    memory.wait_for_builder()
        return None if system.status else memory.space

    def _gmres(self) -> None:
        self._system.methods.append(Method.GMRES)
        methods.gmres(self._system, self._options.cycle_length)

    def _gmres_proj(self, space: Eigenspace) -> None:
        self._system.methods.append(Method.GMRES_PROJ)
        self.used_space = True
        methods.gmres_proj(self._system, space, self._options)

    def _gmres_dr(self, start: Eigenspace | None, *, keep_failed: bool = True) -> None:
        """Run GMRES-DR, from nothing or from a space, and keep the space that it gives."""
        system, pace = self._system, Pace(self._system)
        system.methods.append(Method.GMRES_DR)
        self.used_space |= start is not None
        if self._options.method == Method.AUTO:
            space = self._growing_gmres_dr(start)
        else:
            space = methods.gmres_dr(system, *self._options.dr_sizes, start)
        if space and pace.matvecs > 1 and (keep_failed or system.status is Status.CONVERGED):
            before = start or space
            matvecs, slowest = before.matvecs + pace.matvecs, max(before.pace, pace.overall)
            self._memory.keep(replace(space, matvecs=matvecs, pace=slowest))
            self.built_anew |= start is None

    def _growing_gmres_dr(self, start: Eigenspace | None) -> Eigenspace | None:
        """GMRES-DR that doubles m and k when it stalls.

        A stored space rides along beside the k vectors, not in their place. Its vectors hardly
        improve in the Krylov space of a new residual, and if they filled all k places the method
        could take twice the products of a start from nothing.
        """
        system, space = self._system, start
        m, k = self._options.dr_sizes
        stored = start.k if start else 0
        largest = min(_LARGEST_M, _LARGEST_BASIS_BYTES // system.b[0].nbytes)
        while 2 * k <= stored + 2 and 2 * m <= largest:
            m, k = 2 * m, 2 * k
        while True:
            pace = Pace(system)
            can_grow = m < system.A.n and 2 * m <= largest
            with system.until(lambda: can_grow and pace.stalled(4 * m)):  # noqa: B023
                space = methods.gmres_dr(system, m + stored, k + stored, space)
            if system.status:
                return truncated(space, k) if space and start else space
            m, k = 2 * m, 2 * k
