"""The methods of Morgan and Wilcox (2004), one to a file.

The GMRES family works on all of a system's columns at once, so its block methods are the same code.
"""

from ritz_solvers.krylov.methods.bicgstab import bicgstab
from ritz_solvers.krylov.methods.bicgstab_lr import bicgstab_lr
from ritz_solvers.krylov.methods.bicgstab_proj import bicgstab_proj
from ritz_solvers.krylov.methods.block_qmr import block_qmr
from ritz_solvers.krylov.methods.block_qmr_lr import block_qmr_lr
from ritz_solvers.krylov.methods.gmres import gmres
from ritz_solvers.krylov.methods.gmres_deflation import gmres_deflation
from ritz_solvers.krylov.methods.gmres_dr import gmres_dr
from ritz_solvers.krylov.methods.gmres_e import gmres_e
from ritz_solvers.krylov.methods.gmres_proj import gmres_proj
from ritz_solvers.krylov.methods.gmres_sh import gmres_dr_sh, gmres_proj_sh

__all__ = [
    "bicgstab",
    "bicgstab_lr",
    "bicgstab_proj",
    "block_qmr",
    "block_qmr_lr",
    "gmres",
    "gmres_deflation",
    "gmres_dr",
    "gmres_dr_sh",
    "gmres_e",
    "gmres_proj",
    "gmres_proj_sh",
]
