"""BiCGStab-Proj(k), with optional restarts: Morgan and Wilcox (2004), sections IV.A and IV.B."""

from dataclasses import replace

from ritz_solvers.krylov.batch import Batch
from ritz_solvers.krylov.method import Parameters, Trait
from ritz_solvers.krylov.methods.bicgstab import BICGSTAB
from ritz_solvers.krylov.steps.bicgstab import BiCGStab
from ritz_solvers.krylov.steps.projections import minres_projection


def bicgstab_proj(batch: Batch, p: Parameters) -> None:
    """Run BiCGStab after a minres projection, and project again every `restart_every` matvecs."""
    iteration = BiCGStab(batch)
    for _ in batch.cycles():
        if p.right is None or minres_projection(batch, p.right):
            iteration.run(p.restart_every)


BICGSTAB_PROJ = replace(
    BICGSTAB,
    name="bicgstab-proj",
    run=bicgstab_proj,
    traits=Trait.NEEDS_RIGHT_VECTORS | Trait.INTERLEAVED,
    undeflated=BICGSTAB,
)
