"""The map between the rows that a rank's caller holds and those that the rank solves for."""

from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.spread.halo import Halo
from ritz_solvers.spread.ranks import Ranks

# Methods take a vector's length for the greatest dimension of a subspace, so it is never less than
# this unless the whole matrix is smaller.
_SHORTEST = 1024


def padded_length(starts: Array) -> int:
    """The length of a vector on every rank, if their rows begin at these `starts`."""
    return int(max(np.diff(starts).max(), min(starts[-1], _SHORTEST)))


class Layout:
    """Pads the caller's vectors, and moves their entries if the matrix has been partitioned."""

    def __init__(self, ranks: Ranks, given: int, owners: Array | None = None) -> None:
        """The caller has `given` rows here. `owners` is the new rank of each, if any move."""
        self.given, self.given_starts = given, ranks.starts(given)
        self.starts, self.rows = self.given_starts, given
        self.inbound: Halo | None = None
        if owners is not None:
            self._order = np.argsort(owners, kind="stable")
            counts = np.bincount(owners, minlength=ranks.count)
            numbers = np.split(self._order + self.given_starts[ranks.rank], counts.cumsum()[:-1])
            received = ranks.swap(numbers)
            self.inbound = Halo(ranks, self.given_starts, np.concatenate(received))
            self.rows = len(self.inbound.wanted)
            self.starts = ranks.starts(self.rows)
            new = np.arange(self.rows) + self.starts[ranks.rank]
            back = ranks.swap(np.split(new, np.cumsum([len(part) for part in received])[:-1]))
            self._outbound = Halo(ranks, self.starts, np.concatenate(back))

    def is_like(self, other: "Layout") -> bool:
        """Whether the two put this rank's rows in the same places."""
        are_unmoved = not (self.inbound or other.inbound)
        return self is other or (are_unmoved and self.given == other.given)

    def inward(self, V: Array, length: int, dtype: np.dtype[Any], width: int = 1) -> Array:
        """The caller's vectors, one in each row, as the solver's of this padded length.

        Each of the layout's rows stands for `width` entries.
        """
        padded, end = np.empty((len(V), length), dtype), self.rows * width
        padded[:, end:] = 0
        for given, vector in zip(V, padded, strict=True):
            rows = given.astype(dtype, copy=False).reshape(-1, width)
            vector[:end] = (self.inbound.fetch(rows) if self.inbound else rows).reshape(-1)
        return padded

    def inward_signs(self, signs: Array, length: int) -> Array:
        """The caller's signs of a symmetry, as the solver's. They are padded with ones."""
        (padded,) = self.inward(signs[None], length, signs.dtype)
        return np.where(padded, padded, 1)

    def outward(self, vector: Array, width: int = 1) -> Array:
        """The caller's part of one of the solver's vectors."""
        if not self.inbound:
            return vector[: self.rows * width]
        given = np.empty((self.given, width), vector.dtype)
        given[self._order] = self._outbound.fetch(vector[: self.rows * width].reshape(-1, width))
        return given.reshape(-1)
