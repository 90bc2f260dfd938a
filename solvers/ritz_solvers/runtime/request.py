"""A request to solve, and the receiver of its answers."""

from typing import Protocol

from ritz_solvers.base.cancellation import Cancellation
from ritz_solvers.krylov.config import LANES
from ritz_solvers.operators import Operator
from ritz_solvers.options import Options
from ritz_solvers.planner import named
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.cache.shifted import can_separate
from ritz_solvers.planner.model import footprint
from ritz_solvers.preconditioners import AUTO
from ritz_solvers.results import Column


class Listener(Protocol):
    """Takes a request's answers and progress. It is called from any thread, and must not block."""

    def answered(self, first: int, columns: list[Column]) -> None:
        """Take the outcomes of consecutive columns, from number `first` on."""

    def failed(self, error: Exception) -> None:
        """Take an error in place of some columns' outcomes."""

    def progressed(self, column: int, matvecs: int, residual: float, activity: str) -> None:
        """Take a report on a column that is being solved, or waits for a set-up."""


class SolveRequest:
    """The options and limits that a call's right-hand sides share.

    It holds no matrix, so a request that waits keeps none in memory.
    """

    def __init__(self, options: Options, columns: int = 1, user: str = "") -> None:
        self.options, self.user = options, user
        self.cancellation = Cancellation(options.timeout)
        self.unfinished = columns
        """The columns that have not been answered, among them those still to arrive."""
        self.cache_hit_possible = True
        """False once the request has built stored work itself, whose use is then no cache hit."""
        self.had_past_solutions: bool | None = None
        """Whether the matrix had any when the request's first column came."""

    @property
    def is_auto(self) -> bool:
        """Whether its columns join the matrix's `RhsQueue`, to be solved in batches with others."""
        return self.options.method == AUTO and not self.options.shifts

    @property
    def has_auto_shifts(self) -> bool:
        """Whether it has shifts, and leaves it to `auto` how they are solved."""
        options = self.options
        return bool(options.shifts) and options.method == options.preconditioner == AUTO

    def may_separate_shifts(self, A: Operator) -> bool:
        """Whether its shifts may each be given a matrix and a preconditioner."""
        return self.has_auto_shifts and can_separate(A, self.options.shifts)

    @property
    def columns_at_once(self) -> int:
        """The columns that are best handed over together, if there is memory for them."""
        if self.has_auto_shifts:
            return LANES // 2
        return LANES if self.is_auto and not self.options.related else self.options.width

    def part(self, options: Options, columns: int) -> "SolveRequest":
        """A request for a part of this one's work, which is stopped when this one is."""
        request = SolveRequest(options, columns, self.user)
        request.cancellation = self.cancellation
        request.cache_hit_possible = self.cache_hit_possible
        return request

    def is_sequential(self, A: Operator, cache: MatrixCache) -> bool:
        """Whether the next columns leave work behind that those after them should wait for."""
        builds = not self.is_auto and named.builds(A, cache, self.options)
        return bool(self.options.related) or builds

    def work_bytes(self, columns: int, n: int, vector_bytes: int) -> int:
        """About the memory that solving so many of its columns at once takes."""
        if self.is_auto:
            return columns * footprint.LANE * vector_bytes
        basis = min(self.options.basis_size(columns), n)
        if shifts := len(self.options.shifts):
            return (basis + footprint.COLUMN * shifts) * 16 * n
        return (basis + footprint.COLUMN * columns) * vector_bytes
