"""Which matrices a server spreads over its MPI ranks."""

from dataclasses import dataclass

from ritz_solvers.service import footprint

RANKS_SHARE = 7 / 8
"""The part of a rank's budget that spread matrices may take. The rest keeps small ones at work."""

# A first solve in one process holds a matrix so many times over, with its copies and its analysis.
_COPIES = 5

_FEWEST_ROWS = 16


@dataclass(frozen=True)
class Spreading:
    """A server's ranks. The default is an ordinary server, which spreads nothing."""

    ranks: int = 1
    budget: int = 0
    """The bytes that each rank has for spread matrices."""
    above: int | None = None
    """The size over which a matrix is spread even if it fits one rank."""

    def ranks_for(self, n: int, vector_bytes: int, stored_bytes: int) -> int:
        """The ranks for a matrix of this order and size: one, or all."""
        if n < _FEWEST_ROWS * self.ranks:
            return 1
        if self.above and stored_bytes > self.above:
            return self.ranks
        first_solve = _COPIES * stored_bytes + footprint.FIRST_SOLVE * vector_bytes
        return 1 if first_solve <= self.budget / RANKS_SHARE else self.ranks
