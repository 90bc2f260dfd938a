"""The exchange of the rows that a rank reads but does not own: its ghosts."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.spread.ranks import Ranks

_ROWS_A_MESSAGE = 4096


class Halo:
    """Brings the same rows of any spread array to this rank, with one message from each owner."""

    def __init__(self, ranks: Ranks, starts: Array, wanted: Array) -> None:
        """Rank r owns the rows from `starts[r]` to `starts[r + 1]`. `wanted` is in rising order."""
        self._ranks, self.wanted, self._scratch = ranks, wanted, Scratch()
        parts = [slice(*ends) for ends in pairwise(np.searchsorted(wanted, starts).tolist())]
        self._asked = ranks.swap([wanted[part] - starts[r] for r, part in enumerate(parts)])
        self._sources = [(r, part) for r, part in enumerate(parts) if part.stop > part.start]
        self._targets = [(r, rows) for r, rows in enumerate(self._asked) if len(rows)]
        self._posted: list[Any] = []

    def arriving(self, x: Array) -> AbstractContextManager[Array]:
        """The ghosts of x. They travel during the block, and last until the next exchange."""
        return self.arriving_packed(x, lambda rows, out: x.take(rows, 0, out, "clip"))

    @contextmanager
    def arriving_packed(
        self, like: Array, pack: Callable[[Array, Array], object]
    ) -> Iterator[Array]:
        """`arriving`, for rows shaped as in `like` that owners compute with `pack(rows, out)`."""
        ghosts = self._scratch.of((len(self.wanted), *like.shape[1:]), like.dtype, "ghosts")
        sends = [(r, self._buffer(like, r)) for r, _ in self._targets]
        for r, buffer in sends:
            pack(self._asked[r], buffer)
        self._posted = self._ranks.post(sends, [(r, ghosts[part]) for r, part in self._sources])
        yield ghosts
        self._ranks.wait(self._posted)

    def has_arrived(self) -> bool:
        """Within an `arriving` block, whether the ghosts are there. Asking moves them along."""
        return self._ranks.are_done(self._posted)

    def fetch(self, x: Array) -> Array:
        """The ghosts of x. They last until the next exchange."""
        with self.arriving(x) as ghosts:
            return ghosts

    def add_to_owners(self, ghosts: Array, x: Array) -> None:
        """The adjoint of `fetch`: add each ghost to its row of x."""
        receives = [(r, self._buffer(x, r)) for r, _ in self._targets]
        sends = [(r, ghosts[part]) for r, part in self._sources]
        self._ranks.exchange(sends, receives)
        for r, values in receives:
            x[self._asked[r]] += values

    def fetch_sparse(self, rows_at: Callable[[Array], Any]) -> Any:
        """The ghost rows of a sparse matrix, of which each rank can give its own."""
        return sp.vstack(self._ranks.swap([rows_at(rows) for rows in self._asked]), format="csr")

    def fetch_rows(self, A: Any) -> Any:
        """The ghost rows of a CSR matrix, sent in pieces so that they need no second copy."""
        ranks = self._ranks
        lengths = self.fetch(np.diff(A.indptr).astype(np.int64))
        kind = np.int32 if max(int(ranks.largest(lengths.sum())), A.shape[1]) < 2**31 else np.int64
        indptr = np.append(0, lengths.cumsum()).astype(kind)
        data, indices = np.empty(indptr[-1], A.dtype), np.empty(indptr[-1], kind)
        parts = dict(self._sources)
        for step in range(ranks.count):
            to, source = (ranks.rank + step) % ranks.count, (ranks.rank - step) % ranks.count
            asked, part = self._asked[to], parts.get(source, slice(0, 0))
            ends, count = indptr[part.start :], part.stop - part.start
            for first in range(0, max(len(asked), count), _ROWS_A_MESSAGE):
                last = first + _ROWS_A_MESSAGE
                sends, receives = [], []
                if first < len(asked):
                    rows = A[asked[first:last]]
                    sends = [(to, rows.data), (to, rows.indices.astype(kind))]
                if first < count:
                    entries = slice(ends[first], ends[min(last, count)])
                    receives = [(source, data[entries]), (source, indices[entries])]
                ranks.exchange(sends, receives)
        return sp.csr_array((data, indices, indptr), (len(self.wanted), A.shape[1]))

    def _buffer(self, x: Array, rank: int) -> Array:
        return self._scratch.of((len(self._asked[rank]), *x.shape[1:]), x.dtype, rank)
