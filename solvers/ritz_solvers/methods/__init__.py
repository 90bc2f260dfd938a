"""The methods of Morgan and Wilcox (2004), one to a file."""

from ritz_solvers.methods.gmres import gmres
from ritz_solvers.methods.gmres_dr import gmres_dr
from ritz_solvers.methods.gmres_proj import gmres_proj

__all__ = ["gmres", "gmres_dr", "gmres_proj"]
