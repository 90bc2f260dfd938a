"""Where solves run: on this machine's threads, or on Ray's actors. Both are an `Executor`."""

import math
from collections.abc import AsyncGenerator
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
import scipy.linalg

from ritz_cache.names import Key
from ritz_proto.arrays import Array
from ritz_server.execution.columns import Columns
from ritz_solvers import Column, Options, Status
from ritz_solvers.service import RefineOptions, SolveRequest

ProgressEvent: TypeAlias = str | tuple[int, float]
"""What `prepare` is trying, or the products and residual that `refine` has got to."""


@dataclass(frozen=True)
class ColumnRange:
    """Consecutive columns of a request."""

    key: Key
    request: SolveRequest
    first: int
    vectors: Columns


class Listener(Protocol):
    """Called from any thread."""

    def answered(self, first: int, columns: list[Column]) -> None: ...
    def progressed(self, column: int, matvecs: int, residual: float, activity: str) -> None: ...


class Executor(Protocol):
    """Used from the event loop. Cancelling a call ends its work within a cycle."""

    @property
    def cores(self) -> int:
        """Those that it has now."""

    async def solve(self, part: ColumnRange, listener: Listener) -> None:
        """Return once each column is answered. A request's pieces start in the order of the calls."""

    def improve(
        self, key: Key, user: str, options: Options | RefineOptions
    ) -> AsyncGenerator[ProgressEvent]:
        """Prepare a matrix, or refine a space."""

    async def sync(self, key: Key) -> None:
        """Bring the server's own view of a matrix and that of the solves into step."""

    async def close(self) -> None: ...


def timed_out(b: Array, dtype: np.dtype, options: Options) -> Column:
    """The answer, x = 0, for a column whose time ran out before its matrix was at hand."""
    norm = float(scipy.linalg.norm(b, check_finite=False))
    converged = math.isfinite(norm) and norm <= max(options.rtol * norm, options.atol)
    is_complex = any(shift.imag for shift in options.shifts)
    column = Column(
        x=np.zeros(len(b), np.result_type(b, dtype, complex if is_complex else float)),
        status=Status.CONVERGED if converged else Status.TIMEOUT,
        residual=float(norm != 0),
        history=np.array([float(norm != 0)]),
        methods=("none",),
        cache_hit=False,
    )
    return Column.of_shifts([column] * len(options.shifts)) if options.shifts else column
