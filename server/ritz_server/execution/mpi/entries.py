"""A rank's share of a spread matrix with its cached work, and the memory that all shares take."""

from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from ritz_cache.names import Key, subspace_in
from ritz_solvers import Eigenspace
from ritz_solvers.service import InRanges, MatrixCache


def is_portable(slot: str) -> bool:
    """Whether a slot holds a subspace that is valid for any number of ranks.

    Other work is not stored, as a preconditioner depends on how the matrix is cut.
    """
    key = subspace_in(slot)
    return key is not None and key.preconditioner in ("none", "none-equilibrated")


class SpreadEntry(MatrixCache):
    """The `MatrixCache` of a spread matrix. Its sizes are alike on all ranks."""

    def __init__(self, matrix: InRanges, budget: int, make_room: Callable[[int], None]) -> None:
        super().__init__(budget)
        self.matrix, self.A, self._make_room = matrix, matrix.A, make_room
        self.versions: dict[str, str] = {}
        """On the first rank, the version of each record that was read, saved or passed over."""
        self.unsaved: set[str] = set()

    @property
    def nbytes(self) -> int:
        return self.A.nbytes + super().nbytes

    def subspace_in_slot(self, slot: str) -> Eigenspace:
        """The subspace that is stored in this slot."""
        (subspace,) = (each for name, each in self.subspaces.items() if str(name) == slot)
        return subspace

    def reserving(self, nbytes: int) -> AbstractContextManager[object]:
        self._make_room(nbytes)
        return nullcontext()

    def _claiming(self, nbytes: int) -> AbstractContextManager[Callable[[], bool]]:
        self._make_room(nbytes)
        return nullcontext(lambda: True)

    def _changed(self, what: str) -> None:
        if is_portable(what):
            self.unsaved.add(what)


class SpreadEntries:
    """The matrices that the ranks hold. All ranks evict alike, least recently used first."""

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self.held: dict[Key, SpreadEntry] = {}
        """The entries, latest last. The dict is replaced whole, so any thread may read it."""

    def add(self, key: Key, matrix: InRanges) -> None:
        self.held = self.held | {key: SpreadEntry(matrix, self.budget, self.make_room)}

    def drop(self, key: Key) -> None:
        self.held = {other: entry for other, entry in self.held.items() if other != key}

    def use(self, key: Key) -> SpreadEntry:
        """Make a matrix the latest, which is the one at work."""
        held = dict(self.held)
        held[key] = held.pop(key)
        self.held = held
        return held[key]

    def make_room(self, nbytes: int, spared: int = 1) -> None:
        """Evict until so many bytes are free, or only the `spared` latest are left."""
        while len(self.held) > spared and self.bytes_by_tenant().total() + nbytes > self.budget:
            self.drop(next(iter(self.held)))

    def bytes_by_tenant(self) -> Counter[str]:
        """The memory on one rank."""
        sizes = Counter[str]()
        for key, entry in self.held.items():
            sizes[key.tenant] += entry.nbytes
        return sizes
