"""GMRES(m) with the DEFLATION preconditioner: Morgan and Wilcox (2004), section III.E."""

from ritz_solvers.methods.gmres import gmres
from ritz_solvers.options import Options
from ritz_solvers.preconditioners import preconditioned
from ritz_solvers.preconditioners.deflation import Deflation
from ritz_solvers.spaces import Eigenspace
from ritz_solvers.system import System


def gmres_deflation(system: System, space: Eigenspace, options: Options) -> None:
    system.use(preconditioned(system.form, Deflation(space)))
    gmres(system, options.cycle_length(1))
