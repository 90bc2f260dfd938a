"""Classical algebraic multigrid, for scalar diffusion and convection-diffusion problems."""

from ritz_solvers.preconditioners.multigrid.estimates import peak_bytes, suits_multigrid
from ritz_solvers.preconditioners.multigrid.hierarchy import amg, warm_up

__all__ = ["amg", "peak_bytes", "suits_multigrid", "warm_up"]
