"""A spread matrix that is read, and whose vectors come and go, in equal ranges of the user's rows.

That is how a server's ranks share the store: its arrays depend on no partition.
"""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.errors import MatrixError
from ritz_solvers.operators import Operator
from ritz_solvers.spread.csr import SpreadCsr
from ritz_solvers.spread.lattice import SpreadWilson
from ritz_solvers.spread.layout import Layout
from ritz_solvers.spread.matrix import SpreadMatrix
from ritz_solvers.spread.partition import partitioned, renumbered
from ritz_solvers.spread.ranks import Ranks


def range_of(ranks: Ranks, order: int, lattice: tuple[int, ...] = ()) -> range:
    """This rank's rows of a sparse matrix, or its sites of a lattice with these extents."""
    unit, count = (_sites_a_cell(lattice), math.prod(lattice)) if lattice else (1, order)
    length = -(-count // (unit * ranks.count)) * unit
    return range(count)[ranks.rank * length : (ranks.rank + 1) * length]


class InRanges:
    """An operator on the ranks, and the way between its vectors and the user's. All is collective.

    A user's vector has the matrix's `order`, or half of that if it is even-odd reduced.
    """

    def __init__(self, ranks: Ranks, A: Operator, layout: Layout, order: int) -> None:
        self.ranks, self.A, self._layout, self.order = ranks, A, layout, order

    @classmethod
    def sparse(cls, ranks: Ranks, rows: list[Any]) -> Self:
        """From each rank's range of A, and of any preconditioner matrix. It empties the list."""
        layout, order = partitioned(ranks, rows[0]), rows[0].shape[1]
        matrices = (
            SpreadMatrix.of_rows(ranks, renumbered(ranks, layout, rows.pop(0)))
            for _ in range(len(rows))
        )
        return cls(ranks, SpreadCsr(*matrices), layout, order)

    @classmethod
    def lattice(cls, ranks: Ranks, shape: tuple[int, ...], links: Array, **terms: Any) -> Self:
        """From each rank's range of the links, as a row for each direction."""
        grid = grid_for(shape, ranks.count)
        unit = _sites_a_cell(shape)
        sites = range_of(ranks, 0, shape)
        cuts = [_cuts(*each) for each in zip(shape, grid, strict=True)]
        coordinates = np.unravel_index(np.arange(sites.start, sites.stop, unit), shape)
        places = [
            np.searchsorted(*each, "right") - 1 for each in zip(cuts, coordinates, strict=True)
        ]
        layout = Layout(ranks, len(sites) // unit, np.ravel_multi_index(places, grid))
        own = np.unravel_index(ranks.rank, grid)
        block = [int(np.diff(ends)[at]) for ends, at in zip(cuts, own, strict=True)]
        links = layout.inward(links, 9 * math.prod(block), links.dtype, 9 * unit)
        A = SpreadWilson(ranks, grid, links.reshape(4, *block, 3, 3), **terms)
        return cls(ranks, A, layout, 12 * math.prod(shape))

    def is_like(self, other: "InRanges") -> bool:
        """Whether the two have the same unknowns in the same places."""
        are_lattices = isinstance(self.A, SpreadWilson) and isinstance(other.A, SpreadWilson)
        shapes = (getattr(each.A, "links", np.empty(0)).shape for each in (self, other))
        return bool(self.A.vectors.everywhere(are_lattices and len(set(shapes)) == 1))

    def starts(self, length: int) -> Array:
        """Where each rank's range of a user's vector begins, and the end. It is not collective."""
        return self._layout.given_starts * self._width(length)

    def length_of(self, length: int) -> int:
        """The user's length of an operator's vector that has this length. It is not collective."""
        return self.order * length // self.A.n

    def inward(self, part: Array, length: int) -> Array:
        """The operator's vector, from each rank's range of a user's vector of this length."""
        padded = self.A.n * length // self.order
        vector: Array = self._layout.inward(part[None], padded, part.dtype, self._width(length))[0]
        return vector

    def inward_signs(self, part: Array) -> Array:
        return self._layout.inward_signs(part, self.A.n)

    def outward(self, vector: Array) -> Array:
        """This rank's range of the user's vector."""
        return self._layout.outward(vector, self._width(self.length_of(len(vector))))

    def collected(self, vector: Array) -> Array:
        """The user's whole vector on the first rank, and an empty one on the others."""
        return self.ranks.collect(self.outward(vector), self.starts(self.length_of(len(vector))))

    def _width(self, length: int) -> int:
        return length // int(self._layout.given_starts[-1])


def _sites_a_cell(shape: tuple[int, ...]) -> int:
    """The sites that always move together: an even and an odd one, if they pair up along t."""
    return 2 - shape[3] % 2


def _cuts(extent: int, count: int) -> Array:
    """Where the blocks begin along an axis, and the end. Their extents are even if they can be."""
    step = 1 if extent % 2 or extent < 2 * count else 2
    return np.arange(count + 1) * (extent // step) // count * step


def grid_for(shape: tuple[int, ...], count: int) -> tuple[int, ...]:
    """The ranks along each axis: for even work, then whole aggregates, then the least surface."""

    def cost(grid: tuple[int, ...]) -> tuple[int, int, float]:
        block = [int(np.diff(_cuts(*each)).max()) for each in zip(shape, grid, strict=True)]
        surface = sum(1 / extent for ranks, extent in zip(grid, block, strict=True) if ranks > 1)
        return math.prod(block), sum(extent % 4 > 0 for extent in block), surface

    limits = (*shape[:3], shape[3] // _sites_a_cell(shape))
    if not (grids := list(_factors(count, limits))):
        problem = f"a lattice of {shape} cannot be cut into {count} blocks, one for each rank"
        raise MatrixError(problem)
    return min(grids, key=cost)


def _factors(count: int, limits: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """The ways to write a count as a product, with each factor up to its limit."""
    if not limits:
        if count == 1:
            yield ()
        return
    for first in range(1, min(count, limits[0]) + 1):
        if count % first == 0:
            yield from ((first, *rest) for rest in _factors(count // first, limits[1:]))
