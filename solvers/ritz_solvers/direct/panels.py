"""The kernels of the numeric factorisation B = L D U, with unit triangles, one panel at a time.

A panel is assembled from the matrix, receives an update from each earlier panel that has rows in
its columns, and is then factorised (Ng and Peyton, 1993). U is stored transposed, in L's layout.
With a symmetry, `U` is `L` itself. BLAS sees a panel, which is stored row by row, as its transpose.
"""

from typing import Any, NamedTuple

import numpy as np

from ritz_solvers.arrays import Array
from ritz_solvers.direct.blas import (
    ADJOINT,
    GEMM,
    GEMV,
    GETRF,
    LEFT,
    NO,
    TRANSPOSE,
    TRMM,
    TRSM,
    TRTRI,
    UNIT,
    UPPER,
    at,
    call,
)
from ritz_solvers.kernels.jit import inlined, lean_kernel
from ritz_solvers.kernels.jit import unsigned as _u
from ritz_solvers.kernels.sparse import magnitude

# Why `advance` has returned.
FINISHED, PAUSED, BLOCKED = range(3)

# The counts of pivots that were too small, and of those that were zero with nothing below them.
SMALL, ZERO = range(2)

# Rows of an update that are computed at once, so that they are still in cache when scattered.
STRIP = 512

_WORK_A_CALL = 4e8


class Problem(NamedTuple):
    """What all threads share."""

    by_column: Any
    """The matrix's columns: CSR arrays, the scale of each line, and that of each index."""
    by_row: Any
    order: Array
    place: Array
    panels: Array
    rows: Array
    update_starts: Array
    updates: Array
    """For each panel's updates: the source, and its first row and count of rows in the panel."""
    L: Array
    U: Array
    D: Array
    pivots: Array
    """The column, as the analysis numbers them, that each column of the factors has become."""
    routines: Any
    symmetric: bool
    hermitian: bool
    small: float
    """A pivot under this is replaced by one of size `substitute`."""
    substitute: float
    flush: Any
    """Adding and subtracting this rounds away entries whose products would be subnormal."""


@lean_kernel
def advance(
    p: Problem, task: Array, unfinished: Array, indices: Array, work: Array, counts: Array
) -> int:
    """Go on with a task: (panel, last panel, next update or -1), which is changed to say how far.

    It is blocked by an update from a panel in one of the `unfinished` ranges. `indices` and `work`
    are this thread's scratch space.
    """
    spent = 0.0
    while task[0] <= task[1]:
        target = task[0]
        _, k, height, start, _ = _panel(p.panels, target)
        for i in range(height):
            indices[p.rows[start + i]] = i
        if task[2] < 0:
            _assemble(p, target, indices)
            task[2] = p.update_starts[target]
        while task[2] < p.update_starts[target + 1]:
            if _is_among(p.updates[task[2], 0], unfinished):
                return BLOCKED
            if spent > _WORK_A_CALL:
                return PAUSED
            for upper in range(1 if p.symmetric else 2):
                spent += _update(p, target, task[2], upper, indices, work) + 3000
            task[2] += 1
        if p.symmetric:
            _symmetric_block(p, target, work, counts)
        else:
            _general_block(p, target, indices[len(p.order) :], counts)
        for upper in range(1 if p.symmetric else 2):
            _below_block(p, target, upper, work)
        spent += k * k * height
        task[0], task[2] = target + 1, -1
    return FINISHED


@inlined
def _is_among(panel: int, ranges: Array) -> bool:
    found = False
    for i in range(len(ranges)):
        found |= ranges[i, 0] <= panel <= ranges[i, 1]
    return found


@inlined
def _panel(panels: Array, i: int) -> tuple[int, int, int, int, int]:
    return panels[i, 0], panels[i, 1], panels[i, 2], panels[i, 3], panels[i, 4]


@inlined
def _assemble(p: Problem, target: int, local: Array) -> None:
    """Copy the scaled matrix's entries into a panel, which is zero. L gets all its square block."""
    first, k, _, _, offset = _panel(p.panels, target)
    for upper in range(1 if p.symmetric else 2):
        indptr, indices, values, line_scale, index_scale = p.by_row if upper else p.by_column
        out = p.U if upper else p.L
        for j in range(k):
            line = p.order[first + j]
            for entry in range(_u(indptr[line]), _u(indptr[line + 1])):
                index = np.uint32(indices[entry])
                if p.place[index] >= first + k * upper:
                    value = line_scale[line] * values[entry] * index_scale[index]
                    where = offset + local[p.place[index]] * k + j
                    out[where] = np.conj(value) if p.hermitian else value


@inlined
def _update(p: Problem, target: int, update: int, upper: int, local: Array, work: Array) -> int:
    """Subtract L D U of a source panel from the target's part of L or U. Returns the work done."""
    first, k, _, _, offset = _panel(p.panels, target)
    source, low, count = p.updates[update, 0], p.updates[update, 1], p.updates[update, 2]
    its_first, depth, height, start, its_offset = _panel(p.panels, source)
    own, other = (p.U, p.L) if upper else (p.L, p.U)
    one, zero, strip = own.dtype.type(1), own.dtype.type(0), count * depth
    for i in range(count):
        row, out = _u(its_offset + (low + i) * depth), _u(i * depth)
        for j in range(_u(depth)):
            value = other[row + j] * p.D[_u(its_first) + j]
            work[out + j] = np.conj(value) if p.hermitian else value
    column = p.rows[start + low] - first
    in_one_run = p.rows[start + low + count - 1] - first - column == count - 1
    for top in range(low + count * upper, height, STRIP):
        m, row = min(STRIP, height - top), local[p.rows[start + top]]
        factors = at(work, 0), depth, at(own, its_offset + top * depth), depth
        if in_one_run and local[p.rows[start + top + m - 1]] - row == m - 1:
            result = one, at(own, offset + row * k + column), k
            call(p.routines[GEMM], (TRANSPOSE, NO, count, m, depth, -one, *factors, *result))
            continue
        result = zero, at(work, strip), count
        call(p.routines[GEMM], (TRANSPOSE, NO, count, m, depth, one, *factors, *result))
        for i in range(m):
            out, part = offset + local[p.rows[start + top + i]] * k, _u(strip + i * count)
            if in_one_run:
                for j in range(_u(count)):
                    own[_u(out + column) + j] -= work[part + j]
            else:
                for j in range(_u(count)):
                    own[_u(out - first + p.rows[_u(start + low) + j])] -= work[part + j]
    return int(count * depth * (height - low))


@inlined
def _usable(p: Problem, pivot: complex, is_root: bool, counts: Array) -> Any:
    """The pivot, or its substitute if it is too small."""
    size = magnitude(pivot)
    if size >= p.small:
        return p.D.dtype.type(pivot)
    counts[SMALL] += 1
    counts[ZERO] += is_root and size == 0
    return p.D.dtype.type(p.substitute if pivot.real > 0 else -p.substitute)


@inlined
def _symmetric_block(p: Problem, target: int, work: Array, counts: Array) -> None:
    """L D L^T or L D L^H of the square block, a column at a time, with diagonal pivoting."""
    first, k, height, _, offset = _panel(p.panels, target)
    L, D, pivots, one = p.L, p.D, p.pivots, p.L.dtype.type(1)
    scaled = k * k  # in `work`, after a copy of the block
    for i in range(k * k):
        work[i] = L[offset + i]
    for i in range(k):
        D[first + i], pivots[first + i] = L[offset + i * k + i], first + i
    for j in range(k):
        _choose_pivot(p.L, D, pivots, first, k, offset, j)
        pivot = L.dtype.type(D[first + j].real) if p.hermitian else D[first + j]
        # An earlier zero may only be the corner of a 2 x 2 pivot.
        D[first + j] = pivot = _usable(p, pivot, height == j + 1, counts)
        for i in range(j):
            value = L[offset + j * k + i] * D[first + i]
            work[scaled + i] = np.conj(value) if p.hermitian else value
        for i in range(j + 1, k):
            work[scaled + i] = work[(pivots[first + i] - first) * k + pivots[first + j] - first]
        if 0 < j < k - 1:
            known = at(L, offset + (j + 1) * k), k, at(work, scaled), 1
            column = one, at(work, scaled + j + 1), 1
            call(p.routines[GEMV], (TRANSPOSE, j, k - j - 1, -one, *known, *column))
        inverse = one / pivot
        for i in range(j + 1, k):
            value = work[scaled + i]
            L[offset + i * k + j] = entry = value * inverse + p.flush - p.flush
            D[first + i] -= entry * (np.conj(value) if p.hermitian else value)


@inlined
def _choose_pivot(
    L: Array, D: Array, pivots: Array, first: int, k: int, offset: int, j: int
) -> None:
    """Exchange column j for the one with the largest diagonal entry, if its own is much smaller."""
    best = j
    for i in range(j + 1, k):
        best = i if magnitude(D[first + i]) > magnitude(D[first + best]) else best
    if magnitude(D[first + j]) < 0.1 * magnitude(D[first + best]):
        D[first + j], D[first + best] = D[first + best], D[first + j]
        pivots[first + j], pivots[first + best] = pivots[first + best], pivots[first + j]
        for i in range(j):
            a, b = offset + j * k + i, offset + best * k + i
            L[a], L[b] = L[b], L[a]


@inlined
def _general_block(p: Problem, target: int, swaps: Array, counts: Array) -> None:
    """L D U of the square block by LAPACK, whose row exchanges are exchanges of columns here."""
    first, k, height, _, offset = _panel(p.panels, target)
    L, D, pivots = p.L, p.D, p.pivots
    call(p.routines[GETRF], (k, k, at(L, offset), k, at(swaps, 0), at(swaps, k)))
    for j in range(k):
        pivots[first + j] = first + j
    for j in range(k):
        other = first + swaps[j] - 1
        pivots[first + j], pivots[other] = pivots[other], pivots[first + j]
        D[first + j] = _usable(p, L[offset + j * k + j], height == k, counts)
        inverse = L.dtype.type(1) / D[first + j]
        for i in range(j + 1, k):
            L[offset + i * k + j] = L[offset + i * k + j] * inverse + p.flush - p.flush
            p.U[offset + i * k + j] = L[offset + j * k + i] + p.flush - p.flush


@inlined
def _exchange_columns(T: Array, row: int, pivots: Array, first: int, k: int, work: Array) -> None:
    """Put one row of a panel into the order of the pivots."""
    for j in range(k):
        work[j] = T[row + pivots[first + j] - first]
    for j in range(k):
        T[row + j] = work[j]


@inlined
def _below_block(p: Problem, target: int, upper: int, work: Array) -> None:
    """The panel's other rows of L or U, by a triangular solve with the other factor's block."""
    first, k, height, _, offset = _panel(p.panels, target)
    own, other = (p.U, p.L) if upper else (p.L, p.U)
    one, pivoted, flush = own.dtype.type(1), False, p.flush
    for j in range(k):
        pivoted |= p.pivots[first + j] != first + j
        work[k + j] = one / p.D[first + j]
    routine, triangle = p.routines[TRSM], at(other, offset)
    if k >= 8 and height > 2 * k:  # then multiplying by the inverse is twice as fast
        for i in range(_u(k * k)):
            work[_u(2 * k) + i] = other[_u(offset) + i]
        routine, triangle = p.routines[TRMM], at(work, 2 * k)
        call(p.routines[TRTRI], (UPPER, UNIT, k, triangle, k, 0))
    for top in range(k, height, STRIP):
        m, start = min(STRIP, height - top), offset + top * k
        for row in range(start, start + m * k * (pivoted and not upper), k):
            _exchange_columns(own, row, p.pivots, first, k, work)
        if k > 1:
            shape = LEFT, UPPER, ADJOINT if p.hermitian else TRANSPOSE, UNIT, k, m
            call(routine, (*shape, one, triangle, k, at(own, start), k))
        for row in range(start, start + m * k, k):
            for j in range(_u(k)):
                own[_u(row) + j] = own[_u(row) + j] * work[_u(k) + j] + flush - flush
