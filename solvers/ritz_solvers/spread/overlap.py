"""A rank's rows together with some layers of the rows around them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array
from ritz_solvers.spread.halo import Halo
from ritz_solvers.spread.matrix import SpreadMatrix


@dataclass(frozen=True, eq=False)
class Overlap:
    """A matrix on a subdomain: a rank's own unknowns, and after them the ghosts of its `halo`."""

    halo: Halo
    block: Any
    cut_off: Array
    """For each row, the sum of its entries that lie outside the subdomain."""

    @classmethod
    def of(cls, A: SpreadMatrix, layers: int, most: float = np.inf) -> Self:
        """Add so many layers, or fewer once the ghosts are `most` times some rank's own rows."""
        ghosts, rows = _layers(A, layers, most)
        count, size = A.own.shape[0], A.own.shape[0] + len(ghosts)
        rest = sp.vstack([A.coupling.entries, rows], format="coo")
        places = np.searchsorted(ghosts, rest.col)
        is_ghost = np.append(ghosts, -1)[places] == rest.col
        columns = np.where(is_ghost, count + places, rest.col - A.first)
        kept = is_ghost | ((columns >= 0) & (columns < count))
        cut_off = np.zeros(size, rest.dtype)
        np.add.at(cut_off, rest.row[~kept], rest.data[~kept])
        i, j = (each[kept].astype(np.int32) for each in (rest.row, columns))
        added = sp.csr_array((rest.data[kept], (i, j)), (size, size))
        indptr = np.pad(A.own.indptr, (0, len(ghosts)), "edge")
        block = sp.csr_array((A.own.data, A.own.indices, indptr), (size, size))
        if layers:
            block = block + added
            block.sort_indices()
        return cls(Halo(A.ranks, A.starts, ghosts), block, cut_off)

    def extended(self, own: Array) -> Array:
        """A value for each unknown of the subdomain, from each rank's for its own."""
        return np.concatenate([own, self.halo.fetch(own)])


def _layers(A: SpreadMatrix, layers: int, most: float) -> tuple[Array, Any]:
    """The numbers of the ghosts, and their rows.

    The last layer leaves out unknowns with no diagonal entry, as a `Decomposition`'s does.
    """
    layer, count = A.coupling.halo.wanted, A.own.shape[0]
    ghosts, rows, is_kept = layer[:0], A.rows_at(slice(0)), np.ones(0, bool)
    for _ in range(layers):
        fetched = Halo(A.ranks, A.starts, layer).fetch_sparse(A.rows_at)
        entries = fetched.tocoo()
        has_diagonal = np.zeros(len(layer), bool)
        has_diagonal[entries.row[(entries.col == layer[entries.row]) & (entries.data != 0)]] = True
        is_kept = np.append(np.ones(len(ghosts), bool), has_diagonal)
        ghosts, rows = np.append(ghosts, layer), sp.vstack([rows, fetched], format="csr")
        layer = np.setdiff1d(fetched.indices, ghosts)
        layer = layer[(layer < A.first) | (layer >= A.first + count)]
        if A.ranks.largest(len(ghosts) / count) > most:
            break
    kept = np.flatnonzero(is_kept)
    kept = kept[np.argsort(ghosts[kept])]
    return ghosts[kept], rows[kept]
