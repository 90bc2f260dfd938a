"""The methods, one to a file, and their registry. Most are those of Morgan and Wilcox (2004).

The GMRES family works on all of a batch's columns at once, so its block methods are the same code.
"""

from ritz_solvers.krylov.method import Method
from ritz_solvers.krylov.methods import (
    bicgstab,
    bicgstab_lr,
    bicgstab_proj,
    block_qmr,
    block_qmr_lr,
    cg,
    gmres,
    gmres_deflation,
    gmres_dr,
    gmres_e,
    gmres_proj,
)

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        gmres.GMRES,
        gmres_dr.GMRES_DR,
        gmres_proj.GMRES_PROJ,
        gmres_e.GMRES_E,
        gmres_deflation.GMRES_DEFLATION,
        bicgstab.BICGSTAB,
        bicgstab_proj.BICGSTAB_PROJ,
        bicgstab_lr.BICGSTAB_LR,
        gmres.BLOCK_GMRES,
        gmres_dr.BLOCK_GMRES_DR,
        gmres_proj.BLOCK_GMRES_PROJ,
        block_qmr.BLOCK_QMR,
        block_qmr_lr.BLOCK_QMR_LR,
        cg.CG,
        cg.FLEXIBLE_CG,
    )
}
