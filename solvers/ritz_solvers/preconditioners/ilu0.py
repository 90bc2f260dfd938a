"""ILU(0): Meijerink and van der Vorst (1977)."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.kernels import factor
from ritz_solvers.operators import Operator
from ritz_solvers.operators.csr_factor import BACKWARD, FORWARD, CsrFactor
from ritz_solvers.preconditioners.base import SetupError, full_diagonal
from ritz_solvers.preconditioners.chain import ChainFactory, FactorChain


@dataclass(frozen=True)
class Ilu0(ChainFactory):
    """The incomplete LU factorisation with the matrix's own pattern and order."""

    name = "ilu0"
    set_up_steps = 10
    is_tuning_candidate = True

    def build(self, A: Operator) -> Stepwise[FactorChain]:
        matrix = self.as_csr(A).to_scipy()
        full_diagonal(matrix, self.name)
        matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
        LU = sp.csr_array((matrix.data.copy(), matrix.indices, matrix.indptr), matrix.shape)
        pattern = LU.indptr.astype(np.int64), LU.indices.astype(np.int32, copy=False)
        if (row := factor.ilu0(*pattern, LU.data)) >= 0:
            raise SetupError(f"ilu0 meets a zero pivot in row {row}", "try ilut or lu")
        yield 0.5
        lower = CsrFactor.solving(LU, FORWARD, None)
        return FactorChain([lower, CsrFactor.solving(LU, BACKWARD, LU.diagonal())])

    def peak_bytes(self, A: Operator) -> int:
        return 2 * (A.dtype.itemsize + 4) * A.entries + 8 * A.n * A.dtype.itemsize
