"""GMRES(m) with the DEFLATION preconditioner: Morgan and Wilcox (2004), section III.E."""

from ritz_solvers.methods.gmres import gmres
from ritz_solvers.operators.deflation import DeflatedForm
from ritz_solvers.options import Options
from ritz_solvers.spaces import Eigenspace
from ritz_solvers.system import System


def gmres_deflation(system: System, space: Eigenspace, options: Options) -> None:
    U, T = space.V[: space.k], space.H[: space.k]
    system.use(DeflatedForm(system.form, U, T, space.dominant))
    gmres(system, options.cycle_length(1))
