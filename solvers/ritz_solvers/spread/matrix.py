"""A sparse matrix of which each rank holds a range of rows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.operators.csr_factor import CsrFactor
from ritz_solvers.spread.halo import Halo
from ritz_solvers.spread.ranks import Ranks
from ritz_solvers.spread.rows import compressed, shifted, split, times


class Coupling:
    """The entries of a rank's rows that lie in other ranks' columns."""

    def __init__(self, ranks: Ranks, starts: Array, entries: Any) -> None:
        """`entries` has the rank's rows, and all columns. Those of rank r begin at `starts[r]`."""
        self.ranks, self.starts, self.entries = ranks, starts, sp.csr_array(entries)
        self.edge = np.flatnonzero(np.diff(self.entries.indptr))
        """The rows that have any."""
        self.block, columns = compressed(self.entries[self.edge])
        """Those rows, with a column for each ghost."""
        self.halo = Halo(ranks, starts, columns)
        self._factor, self._scratch = CsrFactor.of(self.block.copy()), Scratch()

    @contextmanager
    def adding(self, x: Array, out: Array) -> Iterator[None]:
        """Add the product with interleaved columns to `out`, after a block that hides the wait."""
        with self.halo.arriving(x) as ghosts:
            yield
        if len(self.edge):
            sums = self._scratch.of((len(self.edge), out.shape[1]), out.dtype, "edge")
            self._factor(ghosts, sums, b=out.take(self.edge, 0, sums, "clip"))
            out[self.edge] = sums

    def times(self, rows_at: Callable[[Array], Any]) -> Any:
        """The product with a sparse matrix, of which each rank can give its own rows."""
        return times(compressed(self.entries)[0], self.halo.fetch_sparse(rows_at))

    def adjoint(self) -> "Coupling":
        """The coupling of the adjoint matrix."""
        entries, rank = self.entries.tocoo(), self.ranks.rank
        row_starts = self.ranks.starts(entries.shape[0])
        low, high = self.starts[rank : rank + 2]
        order = np.argsort(entries.col, kind="stable")
        triples = (
            entries.col[order],
            entries.row[order] + row_starts[rank],
            entries.data[order].conj(),
        )
        ends = np.searchsorted(triples[0], self.starts)
        parts = self.ranks.swap([[a[slice(*at)] for a in triples] for at in pairwise(ends)])
        i, j, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        transposed = sp.csr_array((values, (i - low, j)), (high - low, row_starts[-1]))
        return Coupling(self.ranks, row_starts, transposed)


@dataclass(frozen=True, eq=False)
class SpreadMatrix:
    """A rank's diagonal block, in SciPy's CSR form, and its `Coupling` to the others."""

    own: Any
    coupling: Coupling

    @classmethod
    def of_rows(cls, ranks: Ranks, rows: Any, starts: Array | None = None) -> Self:
        """All ranks' rows, one below another. Unless it is square, `starts` shares its columns."""
        starts = ranks.starts(rows.shape[0]) if starts is None else starts
        own, others = split(rows, *starts[ranks.rank : ranks.rank + 2].tolist())
        return cls(own, Coupling(ranks, starts, others))

    @property
    def ranks(self) -> Ranks:
        return self.coupling.ranks

    @property
    def starts(self) -> Array:
        return self.coupling.starts

    @property
    def first(self) -> int:
        """This rank's first column, which in a square matrix is also its first row."""
        return int(self.starts[self.ranks.rank])

    def rows_at(self, rows: Array | slice) -> Any:
        """Some of this rank's rows, with all columns."""
        own = shifted(self.own[rows], self.first, int(self.starts[-1]))
        own.sort_indices()
        return own + self.coupling.entries[rows]

    def adjoint(self) -> "SpreadMatrix":
        return SpreadMatrix(sp.csr_array(self.own.T.conj()), self.coupling.adjoint())
