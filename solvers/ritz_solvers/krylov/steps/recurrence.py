"""The vector operations of a short recurrence, with one scalar for each column.

A scalar here is a number for an `IterationState`, and an array with one for each lane for an
`InterleavedBatch`. So is the flag `live`, which says which columns still iterate. The residual of
such a method does not fall steadily, so both forms can go back to a better iterate at the end.
"""

import math
from typing import Any, Protocol, TypeAlias

import numpy as np

from ritz_solvers.base.arrays import EPS, Array, aligned
from ritz_solvers.krylov.batch import Batch
from ritz_solvers.krylov.interleaved import InterleavedBatch
from ritz_solvers.krylov.state import IterationState

Scalars: TypeAlias = Any

# The matvecs without a new lowest residual, after which a single column's run is given up.
_PATIENCE = 4000

# Interleaved columns keep their best iterate only for so many matvecs at the end of a run.
_LAST_MATVECS = 6


class Recurrence(Protocol):
    """What a short recurrence of two matvecs an iteration, such as BiCGStab, does to a batch."""

    @property
    def r(self) -> Array: ...

    @property
    def norms(self) -> Scalars:
        """The norms of r."""

    def begin(self, matvecs: int | None) -> tuple[Array, Scalars]:
        """Start a run of at most so many matvecs. Returns the work vectors, and `live`."""

    def has_room(self, live: Scalars) -> bool:
        """Whether to take another iteration, of two matvecs."""

    def multiply(self, x: Array, out: Array, live: Scalars) -> None: ...
    def dot(self, u: Array, w: Array) -> Scalars: ...
    def norm(self, w: Array) -> Scalars: ...

    def step(self, length: Scalars, u: Array, Au: Array, live: Scalars) -> Scalars:
        """x += length u, and r -= length A u. Returns the new `live`."""

    def combine(self, p: Array, a: Scalars, b: Scalars, v: Array) -> None:
        """p = r + a p + b v."""

    def end(self, live: Scalars, *, broke_down: bool) -> None: ...


def recurrence_for(batch: Batch, vectors: int) -> Recurrence:
    """The operations for this kind of batch, with so many work vectors."""
    if isinstance(batch, InterleavedBatch):
        return _Interleaved(batch, vectors)
    return _OneColumn(batch, vectors)


def ratio(top: Scalars, bottom: Scalars, live: Scalars) -> Scalars:
    """top / bottom where `live`, and 0 elsewhere."""
    if isinstance(live, np.ndarray):
        return np.where(live, top, 0) / np.where(live, bottom, 1)
    return top / bottom if live else 0.0


class _OneColumn:
    """A single column. A run that is cut short ends on its best iterate."""

    def __init__(self, state: IterationState, vectors: int) -> None:
        self._state, self._vectors = state, state.vectors
        self._work = aligned((vectors + 1, state.A.n), state.A.dtype)

    @property
    def r(self) -> Array:
        r: Array = self._state.r[0]
        return r

    @property
    def norms(self) -> Scalars:
        return self._state.norms[0]

    def begin(self, matvecs: int | None) -> tuple[Array, Scalars]:
        state = self._state
        self._stop = state.matvecs + (matvecs or math.inf)
        self._lowest, self._lowest_at, self._saved = state.norms[0], state.matvecs, False
        return self._work[1:], True

    def has_room(self, live: Scalars) -> bool:
        return bool(live and self._state.matvecs < self._stop)

    def multiply(self, x: Array, out: Array, live: Scalars) -> None:
        self._state.multiply(x, out)

    def dot(self, u: Array, w: Array) -> Scalars:
        return self._vectors.dot(u, w)

    def norm(self, w: Array) -> Scalars:
        return self._vectors.norm(w)

    def step(self, length: Scalars, u: Array, Au: Array, live: Scalars) -> Scalars:
        if not live:
            return False
        state, x = self._state, self._state.x[0]
        if not self._saved:
            self._work[0], self._saved = x, True
        self._vectors.update(x, length, u)
        norm = self._vectors.add_multiple(state.r[0], -length, Au)
        if norm < self._lowest:
            self._lowest, self._lowest_at, self._saved = norm, state.matvecs, False
        hopeful = norm * EPS < self._lowest and state.matvecs - self._lowest_at < _PATIENCE
        return state.report(np.array([norm])) and hopeful

    def combine(self, p: Array, a: Scalars, b: Scalars, v: Array) -> None:
        self._vectors.combine(p, a, 1, self.r, b, v)

    def end(self, live: Scalars, *, broke_down: bool) -> None:
        if not live and self._saved:
            self._state.x[0] = self._work[0]
        if broke_down or (not live and self._saved):
            self._state.request_check()


class _Interleaved:
    """Lanes. Each ends on the best of its last iterates: a restart from a peak loses the run."""

    def __init__(self, batch: InterleavedBatch, vectors: int) -> None:
        self._batch, self._vectors, self._count = batch, batch.vectors, vectors
        self._ones = np.ones(batch.width)

    @property
    def r(self) -> Array:
        return self._batch.r

    @property
    def norms(self) -> Scalars:
        return self._batch.norms

    def begin(self, matvecs: int | None) -> tuple[Array, Scalars]:
        batch = self._batch
        work = batch.work(self._count + 2)
        self._limit, self._best = matvecs or math.inf, (work[0], work[1])
        self._lowest = np.full(batch.width, np.inf)
        return work[2:], batch.norms > batch.goals

    def has_room(self, live: Scalars) -> bool:
        batch = self._batch
        left = self._limit - len(batch.trace)
        if left < 2 or not live.any() or batch.is_cancelled():
            return False
        if batch.trace and left <= _LAST_MATVECS:
            better = live & (batch.norms < self._lowest)
            _copy_lanes(better, (batch.r, batch.y), self._best)
            self._lowest[better] = batch.norms[better]
        return True

    def multiply(self, x: Array, out: Array, live: Scalars) -> None:
        self._batch.multiply(x, out)
        self._batch.steps += live

    def dot(self, u: Array, w: Array) -> Scalars:
        return self._vectors.lane_inner_products(u[None], w)[0]

    def norm(self, w: Array) -> Scalars:
        return self._vectors.lane_norms(w)

    def step(self, length: Scalars, u: Array, Au: Array, live: Scalars) -> Scalars:
        batch = self._batch
        self._vectors.lane_update(batch.y, self._ones, u[None], length[None])
        batch.norms = self._vectors.lane_combine(batch.r, self._ones, Au[None], -length[None])
        batch.trace.append(batch.norms)
        return live & (batch.norms > batch.goals)

    def combine(self, p: Array, a: Scalars, b: Scalars, v: Array) -> None:
        self._vectors.lane_update(p, a, v[None], b[None])
        self._vectors.lane_update(p, self._ones, self.r[None], self._ones[None])

    def end(self, live: Scalars, *, broke_down: bool) -> None:
        batch = self._batch
        worse = self._lowest < batch.norms
        _copy_lanes(worse, self._best, (batch.r, batch.y))
        batch.norms = np.where(worse, self._lowest, batch.norms)
        for lane in np.flatnonzero(worse):
            batch.trace[batch.steps[lane] - 1][lane] = self._lowest[lane]


def _copy_lanes(which: Array, sources: tuple[Array, ...], targets: tuple[Array, ...]) -> None:
    if which.any():
        for source, target in zip(sources, targets, strict=True):
            np.copyto(target, source, where=which)
