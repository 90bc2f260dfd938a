"""Loads matrices into memory as the budget allows, and keeps them there while they are used."""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace

from ritz_cache.cache import Cache
from ritz_cache.entries.entry import Entry
from ritz_cache.names import Key
from ritz_cache.summary import MatrixOutline
from ritz_server.resources.admission import Admission, Reservation
from ritz_server.resources.spreading import Spreading
from ritz_solvers.service import MemoryLimitError

# A stored matrix may be this much over the budget, which differs a little from start to start.
_MOST_EXCESS = 128 << 20


class MatrixLoader:
    """Opens a `Cache`'s matrices under admission control. Use it on the event loop."""

    def __init__(self, cache: Cache, budget: int, max_per_user: int) -> None:
        cache.resize(budget)
        self.cache = cache
        self.admission = Admission(budget, max_per_user, cache)
        self.spreading = Spreading()

    async def outline(self, key: Key) -> MatrixOutline:
        """Get a matrix's size, type and number of ranks, without loading it or reserving memory."""
        if entry := self.cache.resident(key):
            return MatrixOutline.of_entry(entry)
        A = await asyncio.to_thread(self.cache.outline, key)
        return replace(A, ranks=self.spreading.ranks_for(A.n, A.vector_bytes, A.stored_bytes))

    async def is_new(self, key: Key) -> bool:
        """Whether a matrix is neither in memory nor in the store."""
        if self.cache.resident(key):
            return False
        return self.cache.is_surely_new(key) or await asyncio.to_thread(self.cache.is_new, key)

    @asynccontextmanager
    async def opened(
        self, reservation: Reservation, seconds: float = math.inf
    ) -> AsyncIterator[Entry]:
        """Wait for the reservation, load its matrix, and hold both for a block.

        Raises TimeoutError if there is no room within `seconds`.
        """
        key = reservation.key
        reservation.matrix = reservation.matrix or (await self.outline(key)).nbytes
        async with self.admission.admitted(reservation, seconds):
            yield self.cache.resident(key) or await asyncio.to_thread(self._open, key)

    def _open(self, key: Key) -> Entry:
        nbytes, budget = self.cache.outline(key).stored_bytes, self.admission.budget
        if nbytes > budget + _MOST_EXCESS:
            raise MemoryLimitError(
                f"the matrix's size in bytes is {nbytes:,}, over this server's {budget:,}, which "
                "--memory or RITZ_MEMORY sets: use the server that has stored it"
            )
        return self.cache.open(key)
