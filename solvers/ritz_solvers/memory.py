"""What a solver remembers of one matrix."""

from collections.abc import Iterator
from contextlib import contextmanager

from ritz_solvers.arrays import Array
from ritz_solvers.spaces import Eigenspace, PastSolutions


class Memory:
    """Kept in this process, for one solve at a time. The cache's subclass shares and stores it."""

    def __init__(self) -> None:
        self.space: Eigenspace | None = None
        self.past = PastSolutions()

    def keep(self, space: Eigenspace) -> None:
        self.space = space

    def remember(self, x: Array, Ax: Array) -> None:
        self.past = self.past.with_newest(x, Ax)

    @contextmanager
    def turn_to_build(self) -> Iterator[bool]:
        """Whether the caller is the one to build the space, for the length of the block."""
        yield True

    def wait_for_builder(self) -> None:
        """Pause briefly, or until the builder is done."""
