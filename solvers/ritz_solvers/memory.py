"""What a solver remembers of one matrix."""

from collections.abc import Iterator
from contextlib import contextmanager

from ritz_solvers.arrays import Array
from ritz_solvers.spaces import Eigenspace, PastSolutions, SpaceKey


class Memory:
    """Kept in this process, for one solve at a time. The cache's subclass shares and stores it."""

    def __init__(self) -> None:
        self.spaces: dict[SpaceKey, Eigenspace] = {}  # replaced whole, so it is safe to iterate
        self.past = PastSolutions()

    def keep(self, key: SpaceKey, space: Eigenspace) -> None:
        self.spaces = self.spaces | {key: space}

    def remember(self, x: Array, Ax: Array) -> None:
        self.past = self.past.with_newest(x, Ax)

    @contextmanager
    def turn_to_build(self, key: SpaceKey) -> Iterator[bool]:
        """Whether the caller is the one to build this space, for the length of the block."""
        yield True

    def wait_for_builder(self, key: SpaceKey) -> None:
        """Pause briefly, or until the builder is done."""
