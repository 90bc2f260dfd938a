"""Preconditioners that are made of sparse factors."""

from collections.abc import Sequence
from typing import ClassVar, Self, TypeAlias, cast

import numpy as np

from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.operators import Operator
from ritz_solvers.operators.csr_factor import CsrFactor
from ritz_solvers.operators.triple_factor import TripleFactor
from ritz_solvers.preconditioners.base import Factory, Preconditioner

Factor: TypeAlias = CsrFactor | TripleFactor

_MOST_TO_COPY = 64 << 20


class CsrPreconditioner(Preconditioner):
    """A preconditioner that is a list of sparse factors, each a product or a triangular solve."""

    kind: ClassVar[type[Factor]] = CsrFactor

    def __init__(self, factors: Sequence[Factor]) -> None:
        self._factors = factors

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        kind, names = cls.kind, cls.kind.PARTS
        if "lengths" not in arrays:  # each pass has arrays of its own
            numbers = range(len(arrays) // len(names))
            return cls([kind(*(arrays[f"{i}-{part}"] for part in names)) for i in numbers])
        ends = arrays["lengths"].cumsum(axis=1)[:, :-1]
        pieces = (np.split(arrays[part], at) for part, at in zip(names, ends, strict=True))
        return cls([kind(*parts) for parts in zip(*pieces, strict=True)])

    @property
    def arrays(self) -> dict[str, Array]:
        """The arrays of small factors end to end, as a store takes milliseconds for each array."""
        if sum(factor.nbytes for factor in self._factors) > _MOST_TO_COPY:
            numbered = enumerate(factor.arrays for factor in self._factors)
            return {f"{i}-{part}": each[part] for i, each in numbered for part in self.kind.PARTS}
        parts = {
            part: [factor.arrays[part] for factor in self._factors] for part in self.kind.PARTS
        }
        lengths = np.array([list(map(len, pieces)) for pieces in parts.values()])
        return {part: np.concatenate(pieces) for part, pieces in parts.items()} | {
            "lengths": lengths
        }

    @property
    def nbytes(self) -> int:
        adjoint = self.adjoint.nbytes if vars(self).get("adjoint", self) is not self else 0
        return adjoint + sum(factor.nbytes for factor in self._factors)

    @property
    def is_finite(self) -> bool:
        """Whether no entry is infinite or NaN. Unlike `arrays`, this copies none of them."""
        return all(factor.is_finite for factor in self._factors)

    @property
    def entries(self) -> int:
        return sum(len(factor.arrays["values"]) + factor.rows for factor in self._factors)

    @property
    def vector_entries(self) -> int:
        return 3 * sum(factor.rows for factor in self._factors)

    def _adjoint_factors(self) -> list[CsrFactor]:
        return [cast(CsrFactor, factor).adjoint() for factor in self._factors]


class FactorChain(CsrPreconditioner):
    """Factors that are applied one after another, such as L^-1 and then U^-1.

    A chain that has a permutation at one end has one at both.
    """

    def apply(self, x: Array, out: Array, scratch: Scratch) -> None:
        *firsts, last = self._factors
        between = scratch.like(x, self) if len(firsts) > 1 else out
        for factor in firsts:
            factor.apply(x, between)
            x = between
        last.apply(x, out)

    def _adjoint(self) -> "FactorChain":
        return FactorChain(self._adjoint_factors()[::-1])


class ChainFactory(Factory):
    """A factory whose preconditioner is a `FactorChain`."""

    def restore(self, A: Operator, arrays: dict[str, Array]) -> Preconditioner:
        return FactorChain.from_arrays(arrays)
