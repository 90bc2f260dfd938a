"""GMRES(m) with the DEFLATION preconditioner: Morgan and Wilcox (2004), section III.E."""

from ritz_solvers.krylov.method import Method, Parameters, Trait
from ritz_solvers.krylov.methods.gmres import GMRES, gmres
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.preconditioners import preconditioned
from ritz_solvers.preconditioners.deflation import Deflation


def gmres_deflation(state: IterationState, p: Parameters) -> None:
    """Run GMRES(m) with a preconditioner that moves the subspace's eigenvalues away from zero."""
    assert p.right
    state.use(preconditioned(state.system, Deflation(p.right, state.vectors)))
    gmres(state, p)


GMRES_DEFLATION = Method(
    name="gmres-deflation",
    run=gmres_deflation,
    work_vectors=GMRES.work_vectors,
    traits=Trait.NEEDS_RIGHT_VECTORS,
    undeflated=GMRES,
)
