"""A complete LU factorisation by rows, with threshold pivoting and a limit on its work."""

from ritz_solvers.base.arrays import Array
from ritz_solvers.kernels.factor import _pop, _push
from ritz_solvers.kernels.jit import inlined, lean_kernel, unsigned
from ritz_solvers.kernels.sparse import magnitude

# The diagonal stays the pivot, as the ordering has assumed, down to this share of the largest.
_THRESHOLD = 0.01

# Relative to its row of A, a smaller pivot suggests a singular or badly scaled matrix.
_LEAST_PIVOT = 1e-9

# Relative to its row of A, a larger entry suggests an unstable elimination.
_MOST_GROWTH = 1e5

# Taking a column through the heap costs as much as this many multiplications.
_HEAP_WORK = 8


@lean_kernel
def lu_by_rows(
    A: tuple[Array, Array, Array],
    rows: Array,
    column_sizes: Array,
    L: tuple[Array, Array, Array],
    U: tuple[Array, Array, Array],
    inverse_pivots: Array,
    w: Array,
    lists: Array,
    work: int,
) -> bool:
    """Eliminate A's `rows` in turn. Returns False at a poor pivot, or if `work` or room runs out.

    L and U get their strict triangles, negated. `lists` is (5, n) and holds -1. Its first row
    becomes the step at which each column was the pivot, by which U's columns are numbered. Entries
    are compared relative to their `column_sizes`.
    """
    step_of, column_of, marks, heap, free = lists[0], lists[1], lists[2], lists[3], lists[4]
    (l_ptr, l_indices, l_values), (u_ptr, u_indices, u_values) = L, U
    for i in range(len(rows)):
        waiting = count = 0
        end, size = l_ptr[i], _row_size(A, rows[i], column_sizes)
        indices, values, factor = A[1], A[2], w.dtype.type(1)
        low, high = A[0][rows[i]], A[0][rows[i] + 1]
        while True:  # add A's row, and then a multiple of U's for each column that has been a pivot
            for at in range(unsigned(low), unsigned(high)):
                j = unsigned(indices[at])
                if marks[j] != i:
                    marks[j], w[j] = i, 0
                    if step_of[j] >= 0:
                        waiting = _push(heap, waiting, step_of[j])
                    else:
                        free[count], count = j, count + 1
                w[j] += factor * values[at]
            work -= high - low + _HEAP_WORK
            if not waiting or end == len(l_values):
                break
            k, waiting = _pop(heap, waiting), waiting - 1
            factor = w[column_of[k]] * inverse_pivots[k]
            l_indices[end], l_values[end], end = k, -factor, end + 1
            indices, values, low, high = u_indices, u_values, u_ptr[k], u_ptr[k + 1]
        l_ptr[i + 1], end = end, u_ptr[i]
        pivot = _pivot(w, column_sizes, free, count, rows[i], size)
        if pivot < 0 or waiting or work < 0 or end + count > len(u_values):
            return False
        step_of[pivot], column_of[i], inverse_pivots[i] = i, pivot, 1 / w[pivot]
        for at in range(count):
            if free[at] != pivot:
                u_indices[end], u_values[end], end = free[at], -w[free[at]], end + 1
        u_ptr[i + 1] = end
    _renumber(u_indices, u_ptr[-1], step_of)
    return True


@lean_kernel
def largest_in_columns(A: tuple[Array, Array, Array], row_sizes: Array, out: Array) -> None:
    """Raise `out` to the size of each column's largest entry, relative to that entry's row."""
    for i in range(len(row_sizes)):
        for at in range(A[0][i], A[0][i + 1]):
            out[A[1][at]] = max(out[A[1][at]], magnitude(A[2][at]) / row_sizes[i])


@lean_kernel
def join_rows(
    A: tuple[Array, Array],
    AT: tuple[Array, Array],
    squared: bool,
    out: tuple[Array, Array],
    marks: Array,
) -> None:
    """Fill `out` with the pattern of A + A^T, or of A A^T, less its diagonal. `marks` holds -1."""
    (indptr, indices), end = out, 0
    for i in range(len(marks)):
        marks[i] = i
        if squared:
            for at in range(A[0][i], A[0][i + 1]):
                end = _append_unmarked(AT, A[1][at], marks, i, indices, end)
        else:
            end = _append_unmarked(A, i, marks, i, indices, end)
            end = _append_unmarked(AT, i, marks, i, indices, end)
        indptr[i + 1] = end


@inlined
def _append_unmarked(
    pattern: tuple[Array, Array], row: int, marks: Array, mark: int, out: Array, end: int
) -> int:
    for at in range(pattern[0][row], pattern[0][row + 1]):
        j = pattern[1][at]
        if marks[j] != mark:
            marks[j], out[end], end = mark, j, end + 1
    return end


@inlined
def _row_size(A: tuple[Array, Array, Array], row: int, column_sizes: Array) -> float:
    size = 0.0
    for at in range(A[0][row], A[0][row + 1]):
        size = max(size, magnitude(A[2][at]) / column_sizes[A[1][at]])
    return size


@inlined
def _renumber(indices: Array, count: int, numbers: Array) -> None:
    for at in range(count):
        indices[at] = numbers[indices[at]]


@inlined
def _pivot(
    w: Array, column_sizes: Array, free: Array, count: int, diagonal: int, size: float
) -> int:
    """The one of the `free` columns to pivot on, or -1 if the row is not to be trusted."""
    best, largest, own = -1, 0.0, 0.0
    for at in range(count):
        entry = magnitude(w[free[at]]) / column_sizes[free[at]]
        if entry > largest:
            best, largest = free[at], entry
        if free[at] == diagonal:
            own = entry
    if not _LEAST_PIVOT * size < largest < _MOST_GROWTH * size:
        return -1
    return diagonal if own >= _THRESHOLD * largest else best
