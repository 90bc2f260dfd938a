"""Classical algebraic multigrid, for scalar diffusion and convection-diffusion problems."""

from dataclasses import dataclass

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.preconditioners.base import Factory
from ritz_solvers.preconditioners.multigrid.cycle import VCycle
from ritz_solvers.preconditioners.multigrid.estimates import peak_bytes, suits_multigrid
from ritz_solvers.preconditioners.multigrid.hierarchy import amg, warm_up

__all__ = ["Amg", "amg", "peak_bytes", "suits_multigrid", "warm_up"]


@dataclass(frozen=True)
class Amg(Factory):
    """One V-cycle of Ruge-Stueben multigrid."""

    name = "amg"
    set_up_steps = 50
    is_tuning_candidate = suits_cg = True

    def build(self, A: Operator) -> Stepwise[VCycle]:
        return amg(self.as_csr(A).to_scipy())

    def restore(self, A: Operator, arrays: dict[str, Array]) -> VCycle:
        return VCycle.from_arrays(arrays)

    def peak_bytes(self, A: Operator) -> int:
        return peak_bytes(self.as_csr(A).to_scipy())

    def suits(self, A: Operator) -> bool:
        return isinstance(A, CsrOperator) and suits_multigrid(A.to_scipy())
