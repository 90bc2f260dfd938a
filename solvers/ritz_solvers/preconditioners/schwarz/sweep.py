"""The application of multiplicative Schwarz."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array, Scratch, double_type
from ritz_solvers.base.threads import yield_core
from ritz_solvers.direct import Factorisation
from ritz_solvers.operators.csr_factor import CsrFactor
from ritz_solvers.preconditioners.base import Preconditioner


class SchwarzSweep(Preconditioner):
    """Solves on one subdomain after another, each for the residual that the earlier ones leave."""

    def __init__(self, A: Any, subdomains: list[Array], factors: list[Factorisation]) -> None:
        self.subdomains, self.factors = subdomains, factors
        self.couplings: list[tuple[Array, CsrFactor]] = []
        """For each subdomain, the earlier unknowns in its rows, and -A in those columns."""
        is_earlier = np.zeros(A.shape[0], bool)
        for unknowns in subdomains:
            rows = sp.csr_array(A[unknowns])
            columns = np.unique(rows.indices[is_earlier[rows.indices]])
            self.couplings.append((columns, CsrFactor.of(-rows[:, columns])))
            is_earlier[unknowns] = True

    @classmethod
    def from_arrays(cls, A: Any, arrays: dict[str, Array]) -> Self:
        subdomains, factors = np.split(arrays["unknowns"], arrays["ends"][:-1]), []
        for prefix in (f"{number}-" for number in range(len(subdomains))):
            mine = {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
            factors.append(Factorisation.from_arrays(mine))
        return cls(A, subdomains, factors)

    @property
    def arrays(self) -> dict[str, Array]:
        ends = np.cumsum([len(unknowns) for unknowns in self.subdomains])
        arrays = {"unknowns": np.concatenate(self.subdomains), "ends": ends}
        for number, factors in enumerate(self.factors):
            arrays |= {f"{number}-{name}": array for name, array in factors.arrays.items()}
        return arrays

    def apply(self, x: Array, out: Array, scratch: Scratch) -> None:
        if len(self.factors) == 1 and x.dtype == double_type(x.dtype):
            self.factors[0].solve(x, out, scratch)
            return
        out[:] = 0
        for unknowns, factors, (columns, coupling) in zip(
            self.subdomains, self.factors, self.couplings, strict=True
        ):
            coupling(out.take(columns, axis=0), r := x.take(unknowns, axis=0), b=r)
            out[unknowns] += _solved(factors, r, scratch, adjoint=False)

    @property
    def magnifies_rounding(self) -> bool:
        return any(factors.is_rounded for factors in self.factors)

    @cached_property
    def for_flexible_cg(self) -> Preconditioner | None:
        whole, *others = self.factors
        suits = not others and whole.kind == "Cholesky" and whole.is_self_adjoint
        return _RoughSolve(whole) if suits else None

    @property
    def entries(self) -> int:
        return sum(2 * len(factors.L) for factors in self.factors)

    @property
    def multiplications(self) -> int:
        """The multiplications in a sweep. They are dense, and so count a third of sparse ones."""
        return self.entries // 3

    @property
    def vector_entries(self) -> int:
        return sum(18 * len(unknowns) for unknowns in self.subdomains)

    @property
    def nbytes(self) -> int:
        couplings = sum(columns.nbytes + coupling.nbytes for columns, coupling in self.couplings)
        copies = 2 if "adjoint" in vars(self) else 1  # the adjoint shares only the factors
        return self._factor_bytes + copies * couplings

    @cached_property
    def _factor_bytes(self) -> int:
        return sum(factors.nbytes + 4 * len(factors.D) for factors in self.factors)

    def _adjoint(self) -> Preconditioner:
        return self if self.for_flexible_cg else _AdjointSweep(self)


class _RoughSolve(Preconditioner):
    """A solve with the whole matrix's factors, in the precision that they are stored in.

    With rounded factors that is three times as quick. Its errors stall GMRES, but hardly slow CG.
    """

    def __init__(self, factors: Factorisation) -> None:
        self._factors = factors

    def apply(self, x: Array, out: Array, scratch: Scratch) -> None:
        self._factors.solve(x, out, scratch, roughly=True)


class _AdjointSweep(Preconditioner):
    """The adjoint of each step, in the opposite order."""

    def __init__(self, M: SchwarzSweep) -> None:
        self.inner = (M,)
        couplings = [(columns, coupling.adjoint()) for columns, coupling in M.couplings]
        self._steps = list(zip(M.subdomains, M.factors, couplings, strict=True))[::-1]

    def apply(self, x: Array, out: Array, scratch: Scratch) -> None:
        r = scratch.like(x, self)
        r[:], out[:] = x, 0
        for unknowns, factors, (columns, coupling) in self._steps:
            z = _solved(factors, r.take(unknowns, axis=0), scratch, adjoint=True)
            out[unknowns] += z
            coupling(z, changed := r.take(columns, axis=0), b=changed)
            r[columns] = changed

    def _adjoint(self) -> Preconditioner:
        return self.inner[0]


def _solved(factors: Factorisation, r: Array, scratch: Scratch, *, adjoint: bool) -> Array:
    """The solution on a subdomain, in place of r."""
    yield_core()
    local = scratch.of(r.shape, double_type(r.dtype), "local")
    local[:] = r
    factors.solve(local, local, scratch, adjoint=adjoint)
    r[:] = local
    return r
