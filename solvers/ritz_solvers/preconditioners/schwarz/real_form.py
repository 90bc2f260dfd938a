"""A real matrix in place of a complex one, for eddy currents and other diffusive problems.

If A = K + i M with K and M semidefinite, the eigenvalues of A (K + M)^-1 lie on the line from 1 to
i, whatever the mesh, the frequency or the materials (Axelsson and Kucherov, 2000). A Krylov method
then gains a digit in under three steps. The real factors take half the memory, and a quarter of the
flops.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.operators.vectors import VectorOps
from ritz_solvers.preconditioners.base import Preconditioner
from ritz_solvers.preconditioners.schwarz.subdomains import outgoing_wave


def real_form(A: Any) -> Any | None:
    """K + M, if the signs of the diagonal allow that A is +-K +- i M. Only factors can prove it."""
    if A.dtype.kind != "c" or not (diagonal := A.diagonal()).all() or outgoing_wave(A):
        return None
    products = (phases := diagonal / abs(diagonal)).real * phases.imag
    if (products.min() < 0) == (products.max() > 0):
        return None
    values = A.data.real + np.sign(products.sum()) * A.data.imag
    return sp.csr_array((values, A.indices, A.indptr), A.shape)


class OnBothParts(Preconditioner):
    """A real preconditioner, applied to the real and imaginary parts of complex columns."""

    def __init__(self, M: Preconditioner) -> None:
        self.inner = (M,)

    def apply(self, x: Array, out: Array, scratch: Scratch) -> None:
        parts, results = x.view(x.real.dtype), out.view(x.real.dtype)
        count = parts.shape[1]
        if (width := VectorOps.width_for(count, parts.dtype)) == count:
            self.inner[0].apply(parts, results, scratch)
            return
        padded, solved = scratch.of((2, len(x), width), parts.dtype, self)
        padded[:, :count], padded[:, count:] = parts, 0
        self.inner[0].apply(padded, solved, scratch)
        results[:] = solved[:, :count]

    @property
    def for_flexible_cg(self) -> Preconditioner | None:
        M = self.inner[0].for_flexible_cg
        return M and OnBothParts(M)

    @property
    def multiplications(self) -> int:
        """The complex multiplications, of which a real number times a complex one is a half."""
        return self.inner[0].multiplications // 2

    @property
    def arrays(self) -> dict[str, Array]:
        return self.inner[0].arrays | {"real": np.ones(1, np.int64)}

    def _adjoint(self) -> Preconditioner:
        return OnBothParts(self.inner[0].adjoint)
