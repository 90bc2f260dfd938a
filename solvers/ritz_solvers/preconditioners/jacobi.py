"""The Jacobi preconditioner."""

from dataclasses import dataclass

import scipy.sparse as sp

from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.operators import Operator
from ritz_solvers.operators.csr_factor import CsrFactor
from ritz_solvers.preconditioners.base import full_diagonal
from ritz_solvers.preconditioners.chain import ChainFactory, FactorChain


@dataclass(frozen=True)
class Jacobi(ChainFactory):
    """M = diag(A)."""

    name = "jacobi"
    set_up_steps = 2
    is_tuning_candidate = True

    def build(self, A: Operator) -> Stepwise[FactorChain]:
        diagonal = full_diagonal(self.as_csr(A).to_scipy(), self.name)
        yield 0.5
        return FactorChain([CsrFactor.of(sp.diags_array(1 / diagonal))])

    def peak_bytes(self, A: Operator) -> int:
        return 8 * A.n * A.dtype.itemsize
