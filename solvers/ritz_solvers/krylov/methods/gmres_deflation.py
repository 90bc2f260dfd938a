"""GMRES(m) with the DEFLATION preconditioner: Morgan and Wilcox (2004), section III.E."""

from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.krylov.methods.gmres import gmres
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.options import Options
from ritz_solvers.preconditioners import preconditioned
from ritz_solvers.preconditioners.deflation import Deflation


def gmres_deflation(state: IterationState, subspace: Eigenspace, options: Options) -> None:
    state.use(preconditioned(state.system, Deflation(subspace)))
    gmres(state, options.cycle_length(1))
