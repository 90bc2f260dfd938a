"""One pass over a real sparse matrix whose rows are stored three at a time.

The three rows of a triple share one list of columns, so each entry of x is loaded once for all of
them. That suits the unknowns of a mesh node, and those of an aggregate. A triple with fewer rows
has -1 for the others. The values are in single precision, whatever the vectors' is.
"""

from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.threads import split
from ritz_solvers.kernels.jit import inlined, kernel, lean_kernel, signed, unsigned
from ritz_solvers.kernels.simd import broadcast, fma, lanes, load, prefetch, splat, store, zeros

Triples = tuple[Array, Array, Array, Array]
"""Each triple's rows (count, 3), its start, the columns, and the values (columns, 3)."""

# The processor cannot foresee which row of x is next, so it is told, this many columns before.
_AHEAD = 192


def sweep(A: Triples, blocks: Array, b: Array | None, x: Array, out: Array) -> None:
    """out = block (b + A x) in each triple, for interleaved columns. No b stands for 0.

    With `blocks` the triples go in order, and x may be `out`. Empty ones stand for the identity.
    """
    part = _scalars if out.shape[1] == 1 else _registers
    arguments = (*A, blocks, b is not None, out if b is None else b, x, out)
    split(part, len(A[0]), 0 if len(blocks) else len(A[2]) * (16 + out[0].nbytes), *arguments)


@kernel
def pack(csr: tuple[Array, Array, Array], triple_of: Array, A: Triples, blocks: Array) -> None:
    """Fill A with a CSR matrix. If A has no room for columns, only find its starts.

    If there are `blocks`, they take the entries within a triple, and A the negated ones before it.
    """
    (indptr, indices, entries), (members, starts, columns, values) = csr, A
    places, size = np.full(len(triple_of), -1, np.int64), 0
    for triple in range(len(members)):
        first = size
        for row in range(3):
            i = members[triple, row]
            for at in range(indptr[i], indptr[i + 1] if i >= 0 else 0):
                j = indices[at]
                if len(blocks) and triple_of[j] >= triple:
                    for column in range(3 if triple_of[j] == triple else 0):
                        if members[triple, column] == j:
                            blocks[triple, row, column] = entries[at]
                    continue
                if places[j] < first:
                    places[j], size = size, size + 1
                if len(columns):
                    columns[places[j]] = j
                    values[places[j], row] = -entries[at] if len(blocks) else entries[at]
        starts[triple + 1] = size


@lean_kernel
def _scalars(
    members: Array,
    starts: Array,
    columns: Array,
    values: Array,
    blocks: Array,
    has_b: bool,
    b: Array,
    x: Array,
    out: Array,
    start: int,
    stop: int,
) -> int:
    zero, one = out.dtype.type(0), unsigned(1)
    for t in range(unsigned(start), unsigned(stop)):
        u = v = w = u1 = v1 = w1 = zero
        at, end = starts[t], starts[t + one]
        while at < end:  # two sets of sums, taking turns
            s = x[columns[at], 0]
            u, u1 = u1, u + values[at, 0] * s
            v, v1 = v1, v + values[at, 1] * s
            w, w1 = w1, w + values[at, 2] * s
            at += one
        u += u1 + (b[members[t, 0], 0] if has_b else zero)
        v += v1 + (b[members[t, 1], 0] if has_b and members[t, 1] >= 0 else zero)
        w += w1 + (b[members[t, 2], 0] if has_b and members[t, 2] >= 0 else zero)
        for row in range(3):
            i = members[t, row]
            if i < 0:
                break
            if len(blocks):
                out[i, 0] = blocks[t, row, 0] * u + blocks[t, row, 1] * v + blocks[t, row, 2] * w
            else:
                out[i, 0] = (u, v, w)[row]
    return 0


@lean_kernel
def _registers(
    members: Array,
    starts: Array,
    columns: Array,
    values: Array,
    blocks: Array,
    has_b: bool,
    b: Array,
    x: Array,
    out: Array,
    start: int,
    stop: int,
) -> int:
    A, vectors = (members, starts, columns, values), (b, x, out)
    wide, narrow, width = zeros(out, 64), zeros(out, 32), out.shape[1]
    whole = width - width % lanes(wide)
    for t in range(unsigned(start), unsigned(stop)):
        for lane in range(0, whole, lanes(wide)):
            _triple(A, blocks, has_b, vectors, t, lane, wide)
        if whole < width:
            _triple(A, blocks, has_b, vectors, t, whole, narrow)
    return 0


@inlined
def _triple(
    A: Triples, blocks: Array, has_b: bool, vectors: Any, t: Any, lane: int, zero: Any
) -> None:
    (members, starts, columns, values), (b, x, out) = A, vectors
    one, width = unsigned(1), out.shape[1]
    u = load(b, members[t, 0] * width + lane, zero) if has_b else zero
    v = load(b, members[t, 1] * width + lane, zero) if has_b and members[t, 1] >= 0 else zero
    w = load(b, members[t, 2] * width + lane, zero) if has_b and members[t, 2] >= 0 else zero
    at, end = starts[t], starts[t + one]
    ahead = unsigned(_AHEAD if signed(end) + _AHEAD <= len(columns) else 0)
    first = second = zero, zero, zero
    while at + one < end:  # two sets of sums hide the latency of the additions
        prefetch(columns, signed(at) + 3 * _AHEAD)
        prefetch(values, 3 * (signed(at) + 2 * _AHEAD))
        first = _add(first, A, at, ahead, x, lane)
        second = _add(second, A, at + one, ahead, x, lane)
        at += one + one
    if at < end:
        first = _add(first, A, at, ahead, x, lane)
    u, v, w = u + first[0] + second[0], v + first[1] + second[1], w + first[2] + second[2]
    for row in range(3):
        i = members[t, row]
        if i < 0:
            break
        if len(blocks):
            total = fma(splat(blocks[t, row, 1], zero), v, splat(blocks[t, row, 2], zero) * w)
            total = fma(splat(blocks[t, row, 0], zero), u, total)
        else:
            total = u if row == 0 else v if row == 1 else w
        store(out, i * width + lane, total)


@inlined
def _add(sums: Any, A: Triples, at: Any, ahead: Any, x: Array, lane: int) -> Any:
    """Add one column's products to a triple's sums, and fetch a later column's row of x."""
    _, _, columns, values = A
    prefetch(x, signed(columns[at + ahead]) * x.shape[1] + lane)
    s, first = load(x, signed(columns[at]) * x.shape[1] + lane, sums[0]), 3 * signed(at)
    return (
        fma(broadcast(values, first, s), s, sums[0]),
        fma(broadcast(values, first + 1, s), s, sums[1]),
        fma(broadcast(values, first + 2, s), s, sums[2]),
    )
