"""Products with a matrix of dense complex blocks, for interleaved columns.

Unknowns go in groups of six. A block lists the groups of its rows and of its columns, where -1
stands for one that is left out. No two blocks share a row.
"""

from typing import Any, NamedTuple

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.threads import split
from ritz_solvers.kernels import registers
from ritz_solvers.kernels.jit import inlined, lean_kernel
from ritz_solvers.kernels.lanes import prefetch_rows
from ritz_solvers.kernels.simd import (
    BEYOND_CACHE,
    broadcast,
    fma,
    lanes,
    load,
    prefetch,
    splat,
    store,
    times_i,
    zeros_for,
)

GROUP = 6

# Long vectors are fetched so many groups ahead.
_AHEAD = 8


class BlockMatrix(NamedTuple):
    """A matrix of dense blocks in single precision. Rows that are in no block are not written."""

    values: Array
    """(blocks, rows, columns). Only as many rows and columns are read as the groups need."""
    rows: Array
    columns: Array
    is_adjoint: bool = False
    """Whether each block is the conjugate transpose of its `values`."""

    def apply(self, x: Array, out: Array, factor: float = 1.0, y: Array | None = None) -> None:
        """out = y + factor B x. y may be `out`, or None for 0."""
        values, width = self.values.reshape(-1), self.values.shape[2]
        strides = width * self.values.shape[1], *((1, width) if self.is_adjoint else (width, 1))
        factors = float(factor), -1.0 if self.is_adjoint else 1.0, float(y is not None)
        arguments = values, strides, self.rows, self.columns, factors, x, out if y is None else y
        split(_multiply, len(self.rows), values.nbytes, *arguments, out, registers.for_rows_of(x))

    @property
    def adjoint(self) -> "BlockMatrix":
        """The adjoint, if no two blocks share a column either."""
        return BlockMatrix(self.values, self.columns, self.rows, not self.is_adjoint)


@lean_kernel
def _multiply(
    values: Array,
    strides: tuple[int, int, int],
    rows: Array,
    columns: Array,
    factors: tuple[float, float, float],
    x: Array,
    y: Array,
    out: Array,
    register: tuple[float, ...],
    start: int,
    stop: int,
) -> int:
    zero, step = zeros_for(register), 2 * x.shape[1]
    size, down, across = strides
    factor, conjugation = splat(factors[0], zero), splat(factors[1], zero)
    for block in range(start, stop):
        for i in range(rows.shape[1]):
            if rows[block, i] < 0:
                continue
            _fetch_ahead(out, rows, block, i, values, size, down)
            for lane in range(0, step, lanes(zero)):
                s0 = s1 = s2 = s3 = s4 = s5 = (zero, zero)
                for j in range(columns.shape[1]):
                    if columns[block, j] < 0:
                        continue
                    if i == 0:
                        _fetch_ahead(x, columns, block, j, values, size, across)
                    source = GROUP * columns[block, j] * step + lane
                    at = block * size + GROUP * (i * down + j * across)
                    for _ in range(GROUP):
                        v = load(x, source, zero)
                        s0, s1 = _add(s0, values, at, v), _add(s1, values, at + down, v)
                        s2 = _add(s2, values, at + 2 * down, v)
                        s3 = _add(s3, values, at + 3 * down, v)
                        s4 = _add(s4, values, at + 4 * down, v)
                        s5 = _add(s5, values, at + 5 * down, v)
                        source, at = source + step, at + across
                target = GROUP * rows[block, i] * step + lane
                for real, imaginary in s0, s1, s2, s3, s4, s5:
                    total = factor * fma(conjugation, times_i(imaginary), real)
                    store(out, target, total + load(y, target, zero) if factors[2] else total)
                    target += step
    return 0


@inlined
def _fetch_ahead(
    x: Array, groups: Array, block: int, at: int, values: Array, size: int, stride: int
) -> None:
    """If x is long, prefetch one of its later groups, and the block's values for that."""
    if x.size * x.itemsize > BEYOND_CACHE:
        prefetch_rows(x, GROUP, groups[block, min(at + _AHEAD, groups.shape[1] - 1)])
        for offset in range(0, GROUP * stride, 8):
            prefetch(values, block * size + GROUP * (at + _AHEAD) * stride + offset)


@inlined
def _add(sums: tuple[Any, Any], values: Array, at: int, v: Any) -> tuple[Any, Any]:
    """Add the products of v with an entry's real and imaginary parts, which are summed apart."""
    real, imaginary = broadcast(values, 2 * at, v), broadcast(values, 2 * at + 1, v)
    return fma(real, v, sums[0]), fma(imaginary, v, sums[1])
