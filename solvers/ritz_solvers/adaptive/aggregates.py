"""The partition of a lattice into boxes, which are the sites of the coarse lattice."""

import math

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.operators.vectors import VectorOps
from ritz_solvers.operators.wilson import Stencil
from ritz_solvers.spread.halo import Halo
from ritz_solvers.spread.lattice import Blocks, SpreadStencil
from ritz_solvers.spread.vectors import SpreadVectors

_SIDE = 4


def coarse_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The boxes along each axis: one, or an even number, so that they can be coloured in two."""
    return tuple(1 if extent < 6 else 2 * ((extent + _SIDE) // (2 * _SIDE)) for extent in shape)


def total_boxes(stencil: Stencil) -> int:
    """The boxes of the whole lattice, or 0 if the ranks' blocks cannot be cut into boxes alike."""
    boxes = coarse_shape(stencil.shape)
    if not isinstance(stencil, SpreadStencil):
        return math.prod(boxes)
    blocks = stencil.blocks
    can_colour = all(
        count > 1 for count, ranks in zip(boxes, blocks.grid, strict=True) if ranks > 1
    )
    is_even = blocks.sites == math.prod(blocks.shape) and not any(n % 2 for n in blocks.shape)
    can_cut = blocks.are_alike and is_even and can_colour
    return math.prod(boxes) * blocks.ranks.count if can_cut else 0


class Aggregates:
    """Boxes of about 4^4 sites, the even ones numbered first. A rank has those of its block."""

    def __init__(self, stencil: Stencil) -> None:
        boxes = coarse_shape(shape := stencil.shape)
        self.count, self.total = math.prod(boxes), total_boxes(stencil)
        colours = np.indices(boxes).sum(axis=0).ravel() % 2
        self.even_count, order = int((colours == 0).sum()), np.argsort(colours, kind="stable")
        numbers = np.argsort(order).reshape(boxes)

        self.neighbours: Array = np.transpose(
            [np.roll(numbers, step, mu).ravel()[order] for step in (-1, 1) for mu in range(4)]
        )
        """Each box's 8 neighbours, forward before backward."""
        self._blocks = stencil.blocks if isinstance(stencil, SpreadStencil) else None
        self._coordinates = np.indices(boxes).reshape(4, -1)[:, order]
        self.vectors = SpreadVectors(self._blocks.ranks) if self._blocks else VectorOps()
        """The operations on coarse vectors."""
        along = [np.arange(extent) * n // extent for extent, n in zip(shape, boxes, strict=True)]
        self.of_site: Array = numbers[np.ix_(*along)].ravel()
        """The box that each site is in."""

        parities = np.indices(shape).sum(axis=0).ravel() % 2
        even, odd = (self._members(np.flatnonzero(parities == side)) for side in (0, 1))
        self.even_members, self.members = even, np.hstack([even, odd])
        """Each box's sites, the even ones first. Each kind is filled up with -1."""

    def sources(self, rows: slice) -> tuple[Array, Halo | None]:
        """The neighbours of the boxes of one parity, and the halo of any on other ranks.

        They are numbered within the other parity, with the ghosts last. A box itself is -1.
        """
        even, neighbours = self.even_count, self.neighbours[rows]
        places = np.where(neighbours == np.arange(self.count)[rows, None], -1, neighbours % even)
        if not (blocks := self._blocks):
            return places, None
        owners = self._owners(blocks)[rows]
        is_ghost = owners != blocks.ranks.rank
        wanted, slots = np.unique((owners * even + places)[is_ghost], return_inverse=True)
        places[is_ghost] = even + slots
        return places, Halo(blocks.ranks, even * np.arange(blocks.ranks.count + 1), wanted)

    def _owners(self, blocks: Blocks) -> Array:
        """The rank of each of the `neighbours`. All blocks are alike, so its number there holds."""
        ends = {1: self._coordinates.max(axis=1), -1: np.zeros(4)}
        return np.transpose(
            [
                np.where(at == ends[step][mu], blocks.neighbour(mu, step), blocks.ranks.rank)
                for step in (1, -1)
                for mu, at in enumerate(self._coordinates)
            ]
        )

    def _members(self, sites: Array) -> Array:
        sites = sites[np.argsort(self.of_site[sites], kind="stable")]
        sizes = np.bincount(self.of_site[sites], minlength=self.count)
        members = np.full((self.count, sizes.max()), -1)
        members[np.arange(sizes.max()) < sizes[:, None]] = sites
        return members
