"""One solve's dealings with the stored spaces."""

from collections.abc import Callable
from dataclasses import replace

from ritz_solvers.kernels.cores import core_released
from ritz_solvers.memory import Memory
from ritz_solvers.options import Options
from ritz_solvers.planner.pace import Pace
from ritz_solvers.results import Status
from ritz_solvers.spaces import RIGHT, Eigenspace, SpaceKey
from ritz_solvers.system import System


class Plan:
    def __init__(self, system: System, memory: Memory, options: Options) -> None:
        self.system, self.memory, self.options = system, memory, options
        self.used_space = self.used_past = self.built_anew = False

    @property
    def space(self) -> Eigenspace | None:
        return self.memory.spaces.get(RIGHT)

    def note(self, method: str, space: Eigenspace | None = None) -> None:
        """Record that a method is about to run, and with which stored space."""
        self.system.methods.append(method)
        self.used_space |= space is not None

    def learn(
        self,
        method: str,
        start: Eigenspace | None,
        gmres_dr: Callable[[], Eigenspace | None],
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
            self.memory.keep(RIGHT, space)
            self.built_anew |= start is None


def build_or_wait(
    memory: Memory,
    key: SpaceKey,
    *,
    needed: Callable[[], bool],
    build: Callable[[], object],
    meanwhile: Callable[[], object] | None = None,
) -> bool:
    """Return once the space is not `needed`, or has been built here. Says whether it was.

    While another is building, do something else once, and then wait without a core.
    """
    while needed():
        with memory.turn_to_build(key) as mine:
            if mine and needed():
                build()
                return True
        if meanwhile:
            meanwhile()
            meanwhile = None
        elif not mine:
            with core_released():
                memory.wait_for_builder(key)
    return False
