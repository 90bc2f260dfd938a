"""Scatters a solve's columns from the first rank to all, and gathers its answers there."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ritz_proto.arrays import Array
from ritz_server.execution.columns import Columns
from ritz_server.execution.executor import Listener
from ritz_server.execution.mpi.job import Job
from ritz_solvers import Column, Options
from ritz_solvers.service import InRanges, VectorError


@dataclass(frozen=True, kw_only=True)
class SolveCommand:
    """What the ranks must know of a `ColumnRange`. Its timeout is the time that is left."""

    options: Options
    first: int
    count: int
    dtype: np.dtype[Any]
    has_x0: bool
    backlog: int
    cache_hit_possible: bool
    had_past_solutions: bool | None


class Caller(NamedTuple):
    """The first rank's side of a solve."""

    vectors: Columns
    listener: Listener


def scattered(matrix: InRanges, command: SolveCommand, whole: Any, name: str) -> Array:
    """The first rank's vectors, as the operator's."""
    ranks, starts = matrix.ranks, matrix.starts(matrix.order)
    vectors = np.empty((command.count, matrix.A.n), command.dtype)
    flaw = ""
    for i, vector in enumerate(vectors):
        given = None if whole is None else np.asarray(whole[i : i + 1])[0]
        part = ranks.scatter(given, starts, command.dtype)
        del given  # it may be a copy of a whole vector
        if not flaw and not (is_finite := np.isfinite(part)).all():
            flaw = f"at row {starts[ranks.rank] + is_finite.argmin()}, column {command.first + i}"
        vector[:] = matrix.inward(part, matrix.order)
    if where := next(filter(None, ranks.of_all(flaw)), ""):
        raise VectorError(f"{name} holds NaN or infinity {where}")
    return vectors


class Gatherer:
    """The solvers' listener. It brings each answer to the first rank, which passes it on."""

    def __init__(self, matrix: InRanges, listener: Listener | None, job: Job) -> None:
        self._matrix, self._listener, self._job = matrix, listener, job
        self._errors: list[Exception] = []

    def answered(self, first: int, columns: list[Column]) -> None:
        columns = [self._whole(column) for column in columns]
        if self._listener:
            self._listener.answered(first, columns)

    def failed(self, error: Exception) -> None:
        self._job.survive(error)
        self._errors.append(error)

    def progressed(self, column: int, matvecs: int, residual: float, activity: str) -> None:
        if self._listener:
            self._listener.progressed(column, matvecs, residual, activity)

    def raise_any_error(self) -> None:
        try:
            if self._errors:
                raise self._errors[0]
        finally:
            self._errors.clear()  # a traceback would keep the vectors alive in a reference cycle

    def _whole(self, column: Column) -> Column:
        if column.shifted:
            return replace(column, shifted=tuple(map(self._whole, column.shifted)))
        return replace(column, x=self._matrix.collected(column.x))
