"""The Dirac operator on a lattice that is cut into a block for each rank."""

import math
from functools import partial
from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.errors import MatrixError
from ritz_solvers.kernels.stencil import Ghosts, Table, Weights, hop, project
from ritz_solvers.operators.wilson import Stencil, WilsonOperator
from ritz_solvers.operators.wilson.stencil import EVEN, ODD, hops
from ritz_solvers.spread.halo import Halo
from ritz_solvers.spread.layout import padded_length
from ritz_solvers.spread.ranks import Ranks
from ritz_solvers.spread.vectors import SpreadVectors

# While it waits for its ghosts, a product goes in so many steps, and looks for them after each.
_STEPS = 32
_FEWEST_SITES_A_STEP = 128


class Blocks:
    """The blocks of a lattice. The ranks lie on a grid, in the order of a C array's entries."""

    def __init__(self, ranks: Ranks, grid: tuple[int, ...], shape: tuple[int, ...]) -> None:
        """`shape` is this rank's block. Without a grid, the blocks follow one another along x."""
        if len(grid) > 4:
            raise MatrixError(f"a lattice has 4 axes, but the communicator has {len(grid)}")
        self.ranks, self.shape = ranks, shape
        self.grid = (*(grid or (ranks.count,)), 1, 1, 1)[:4]
        self.place = tuple(map(int, np.unravel_index(ranks.rank, self.grid)))
        shapes = np.reshape(ranks.of_all(shape), (*self.grid, 4))
        along = [np.moveaxis(shapes[..., mu], mu, 0).reshape(self.grid[mu], -1) for mu in range(4)]
        for axis, extents in zip("xyzt", along, strict=True):
            if np.ptp(extents, axis=1).any():
                problem = f"the ranks' blocks do not fit together: their extents in {axis} differ"
                raise MatrixError(f"{problem}, on a grid of {self.grid} ranks")
        self.origin = sum(int(along[mu][: self.place[mu], 0].sum()) for mu in range(4))
        """The sum of the coordinates of the block's first site."""
        is_even = not any(extents[:, 0].sum() % 2 for extents in along)
        self.allows_even_odd = is_even and not (along[3] % 2).any()
        self.are_alike = bool((shapes == shape).all())
        self.sites = -(-padded_length(ranks.starts(12 * math.prod(shape))) // 24) * 2
        """The sites of a padded vector, which is an even number."""
        self.inside = tuple(slice(1, -1) if count > 1 else slice(None) for count in self.grid)
        """The block within an `extended` field."""

    def neighbour(self, mu: int, step: int) -> int:
        """The rank that is so many steps along an axis."""
        place = list(self.place)
        place[mu] += step
        return int(np.ravel_multi_index(place, self.grid, mode="wrap"))

    def extended(self, field: Array, axis: int = 0) -> Array:
        """A field with a layer of the neighbours' sites around it. Its x is along `axis`."""
        for mu in (mu for mu in range(4) if self.grid[mu] > 1):
            layers = []
            for step, edge in (1, -1), (-1, 0):
                sent = np.ascontiguousarray(field.take([edge], axis + mu))
                received = np.empty_like(sent)
                layers.append(received)
                to, source = self.neighbour(mu, step), self.neighbour(mu, -step)
                self.ranks.exchange([(to, sent)], [(source, received)])
            field = np.concatenate([layers[0], field, layers[1]], axis + mu)
        return field


class SpreadStencil(Stencil):
    """The tables of one block. They are padded with sites that have no links."""

    _halos: dict[int | None, tuple[Halo, Array]]
    """For the rows of a parity, or all: the ghosts that they read, and each ghost's slot."""

    def __init__(
        self,
        blocks: Blocks,
        links: Array,
        kappa: float,
        boundary: Array,
        term: Array | None,
        even_odd: bool,
    ) -> None:
        ranks, count, live = blocks.ranks, blocks.sites, math.prod(blocks.shape)
        self.blocks, self.shape, self.kappa = blocks, blocks.shape, kappa
        self.vectors = SpreadVectors(ranks, live, count)
        parities = np.arange(count) % 2
        parities[:live] = (np.indices(self.shape).sum(axis=0).ravel() + blocks.origin) % 2
        even_odd = even_odd and blocks.allows_even_odd
        self.sites = np.argsort(parities * even_odd, kind="stable").astype(np.int32)
        numbers, carriers = self._hops(links, boundary)
        is_ghost = numbers // count != ranks.rank
        ghosts, places = np.unique(_ends(numbers)[is_ghost], return_inverse=True)
        neighbours = (numbers % count).astype(np.int32)
        neighbours[is_ghost] = count + places
        if term is not None:
            term = np.concatenate([term, np.broadcast_to(np.eye(6), (count - live, 2, 6, 6))])
        self._set_tables(neighbours, carriers, term, even_odd)
        self._largest = float(ranks.largest(super().largest))

        starts, half = 8 * count * np.arange(ranks.count + 1), count // 2
        self._halos = {None: (Halo(ranks, starts, ghosts), np.arange(len(ghosts)))}
        for parity in (EVEN, ODD) if self.even_odd else ():
            rows = slice(parity * half, (parity + 1) * half)
            ends = _ends(numbers[rows] >> 1)[is_ghost[rows]]
            wanted, slots = np.unique(ends), np.zeros(len(ghosts), int)
            slots[neighbours[rows][is_ghost[rows]] - count] = np.searchsorted(wanted, ends)
            self._halos[parity] = Halo(ranks, starts >> 1, wanted), slots

    @property
    def largest(self) -> float:
        return self._largest

    def hop(self, table: Table, parity: int | None, weights: Weights, *vectors: Array) -> None:
        """Run the kernel on inner sites until the ghosts have come, and then on all the others.

        The edge of those first sites takes a second pass over memory, so they are kept few.
        """
        halo, slots = self._halos[parity]
        x = vectors[0].reshape(len(vectors[0]), -1)
        half_spinors = x[:6][None]

        def run(start: int, stop: int, ghosts: Ghosts) -> None:
            part = Table(*(array[start:stop] for array in table))
            hop(part, int(parity is not None), self.sign, weights, *vectors, ghosts=ghosts)

        count, done = len(table.sites), 0
        with halo.arriving_packed(half_spinors, partial(project, x, self.sign)) as values:
            ghosts = Ghosts(values.reshape(-1, x.shape[1]), slots, len(self.sites))
            while done < count and not halo.has_arrived():
                start, done = done, done + max(count // _STEPS, _FEWEST_SITES_A_STEP)
                run(start, done, ghosts._replace(edge=False))
        run(0, done, ghosts._replace(inner=False))
        run(done, count, ghosts)

    def _hops(self, links: Array, boundary: Array) -> tuple[Array, Array]:
        """Each row's neighbours, numbered across the ranks, and the links from them."""
        blocks, links, live = self.blocks, links.copy(), math.prod(self.shape)
        for mu in range(4):
            if blocks.place[mu] == blocks.grid[mu] - 1:
                np.moveaxis(links[mu], mu, 0)[-1] *= boundary[mu]
        first = blocks.ranks.rank * blocks.sites
        numbers = blocks.extended(first + np.arange(live).reshape(self.shape))
        inside = np.arange(numbers.size).reshape(numbers.shape)[blocks.inside].ravel()
        is_padding = self.sites >= live
        order = inside[np.where(is_padding, 0, self.sites)]
        neighbours, carriers = hops(blocks.extended(links, 1), np.ones(4), order)
        carriers[is_padding] = 0
        own = first + self.sites[:, None].astype(np.int64)
        return np.where(is_padding[:, None], own, numbers.ravel()[neighbours]), carriers


def _ends(neighbours: Array) -> Array:
    """A number for each neighbour and direction, as a ghost's half spinor depends on both."""
    ends: Array = 8 * neighbours + np.arange(8)
    return ends


class SpreadWilson(WilsonOperator):
    """The Dirac operator from each rank's block of the links."""

    def __init__(self, ranks: Ranks, grid: tuple[int, ...], *arguments: Any, **terms: Any) -> None:
        """`grid` has the ranks along each axis. The rest is as for a `WilsonOperator`."""
        self._ranks, self._grid = ranks, grid
        super().__init__(*arguments, **terms)

    def _stencil(self, even_odd: bool) -> Stencil:
        blocks = Blocks(self._ranks, self._grid, self.links.shape[1:5])
        links = blocks.extended(self.links, 1)
        if (term := self._site_term(links)) is not None:
            term = term.reshape(*links.shape[1:5], 2, 6, 6)[blocks.inside].reshape(-1, 2, 6, 6)
        return SpreadStencil(blocks, self.links, self.kappa, self.boundary, term, even_odd)

    @property
    def nbytes(self) -> int:
        return 49 * self.n + self.stencil.nbytes
