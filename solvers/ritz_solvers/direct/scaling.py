"""Brings a matrix into a form that can be factorised with little pivoting.

Pivots are later exchanged only within a panel, so that the factors' size is known beforehand. That
is safe once the diagonal is large, or each small diagonal entry has a partner to follow.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import xxhash

from ritz_solvers.base.arrays import Array, Reals
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.direct.matching import heaviest_matching
from ritz_solvers.direct.symmetry import Symmetry, find_symmetry, row_maxima

__all__ = ["ScaledMatrix", "SingularError", "Symmetry", "scale"]

# How far an entry may exceed the diagonal before rows are permuted. The bar is higher where that
# would destroy symmetry or a saddle point's pattern, which costs far more fill.
_MOST_GROWTH, _MOST_GROWTH_IF_SYMMETRIC = 4.0, 100.0


class SingularError(ArithmeticError):
    """The matrix is structurally singular: no values of this pattern could make it otherwise."""


@dataclass(frozen=True, kw_only=True, eq=False)
class ScaledMatrix:
    """What is factorised: diag(row_scale) B diag(column_scale), with entries of size 1 at most.

    B is `matrix`. The user's A is (I + coupling) times B with its rows in the order `rows` undone.
    """

    matrix: Any
    symmetry: Symmetry
    rows: Array
    """The row of A that each row of B is."""
    row_scale: Array
    column_scale: Reals
    partners: Array
    """For an unknown with no usable diagonal, such as a pressure, one to eliminate first; or -1."""
    coupling: Any
    """Holds the columns of unknowns that a row fixes alone, as a Dirichlet condition does."""
    is_matched: bool = False

    @property
    def n(self) -> int:
        return len(self.rows)

    @cached_property
    def transposed(self) -> Any:
        """B^T, which a matrix with a symmetry never needs."""
        return sp.csr_array(self.matrix.T)

    @cached_property
    def pattern_key(self) -> str:
        """Equal for matrices that can share an analysis."""
        digest = xxhash.xxh3_128()
        for array in self.matrix.indptr.astype(np.int64), self.matrix.indices, self.partners < 0:
            digest.update(np.ascontiguousarray(array).view(np.uint8).data)
        return digest.hexdigest()

    @property
    def fits_single(self) -> bool:
        """Whether a scaled right-hand side will keep all its parts in single precision."""
        sizes = np.abs(self.row_scale)
        return bool(sizes.max() < 1e10 * sizes.min())

    @property
    def nbytes(self) -> int:
        """The most memory that it takes beside the user's matrix."""
        B = self.matrix
        copies = (not self.symmetry) + bool(self.coupling.nnz or self.is_permuted)
        return int(copies * (B.data.nbytes + B.indices.nbytes) + 48 * self.n)

    @cached_property
    def is_permuted(self) -> bool:
        return bool((self.rows[1:] < self.rows[:-1]).any())


def scale(A: Any, *, symmetric: bool = True) -> Stepwise[ScaledMatrix]:
    """Prepare a CSR matrix with sorted indices. `symmetric=False` forces LU with matching."""
    n = A.shape[0]
    B, coupling = _without_fixed_columns(A)
    yield 0.3
    plain = ScaledMatrix(
        matrix=B,
        symmetry=Symmetry.GENERAL,
        rows=np.arange(n, dtype=np.int32),
        row_scale=np.ones(n, A.dtype),
        column_scale=np.ones(n),
        partners=np.full(n, -1, np.int32),
        coupling=coupling,
    )
    if symmetric:
        symmetry, d = find_symmetry(B)
        yield 0.6
        if found := (yield from _by_diagonal(replace(plain, symmetry=symmetry, row_scale=d))):
            return found
    return (yield from _by_matching(plain))


def _without_fixed_columns(A: Any) -> tuple[Any, Any]:
    """B and E, with A = (I + E) B. B is symmetric if A was before some rows became unit rows."""
    diagonal = A.diagonal()
    fixed = (np.diff(A.indptr) == 1) & (diagonal != 0)
    if not fixed.any() or np.count_nonzero(moved := fixed[A.indices]) == fixed.sum():
        return A, sp.csr_array(A.shape, dtype=A.dtype)
    moved[A.indptr[:-1][fixed]] = False
    starts, columns = np.r_[0, np.cumsum(moved)][A.indptr], A.indices[moved]
    with np.errstate(over="ignore"):
        E = sp.csr_array((A.data[moved] / diagonal[columns], columns, starts), A.shape)
    kept = A.data[~moved], A.indices[~moved], (A.indptr - starts).astype(A.indptr.dtype)
    return sp.csr_array(kept, A.shape), E


def _by_diagonal(plain: ScaledMatrix) -> Stepwise[ScaledMatrix | None]:
    """Scale the diagonal to 1, and the constraints of a saddle point to pivots of about 1."""
    B, d = plain.matrix, np.abs(plain.row_scale)
    diagonal = d * np.abs(B.diagonal())
    weak = diagonal == 0
    s = np.where(weak, 0.0, 1 / np.sqrt(np.where(weak, 1, diagonal)))
    reach = d * row_maxima(B, s)
    if (swamped := s * reach > _MOST_GROWTH_IF_SYMMETRIC).any():
        small = 1e-3 if plain.symmetry else 1e-8
        weak |= swamped & (diagonal < small * d * row_maxima(B, np.ones(plain.n)))
        s[weak] = 0
        reach = d * row_maxima(B, s)
    most = _MOST_GROWTH_IF_SYMMETRIC if plain.symmetry or weak.any() else _MOST_GROWTH
    if not (s * reach <= most).all():
        return None
    scaled: ScaledMatrix | None = replace(plain, row_scale=s, column_scale=s)
    # A constraint may act on constraints alone, as the one that fixes a pressure's mean does.
    for _ in range(2):
        if scaled and not scaled.column_scale.all():
            scaled = yield from _with_partners(scaled, d)
    if not (scaled and scaled.column_scale.all()):
        return None
    row_scale = plain.row_scale * _power_of_two(scaled.row_scale)
    return replace(scaled, row_scale=row_scale, column_scale=_power_of_two(scaled.column_scale))


def _with_partners(scaled: ScaledMatrix, d: Reals) -> Stepwise[ScaledMatrix | None]:
    """Match and scale the unknowns whose scales are still 0, if they have a scaled neighbour.

    The rows' scales are those of diag(d) B.
    """
    B, left, right = scaled.matrix, scaled.row_scale.copy(), scaled.column_scale.copy()
    weak, partners = np.flatnonzero(right == 0), scaled.partners.copy()
    rows, columns = B[weak], sp.csr_array(B[:, weak].T)
    half = sp.diags_array(np.sqrt(d) * np.sqrt(left) * np.sqrt(right))  # or the product overflows
    pivots = sp.csr_array((abs(rows) @ half).multiply(abs(columns) @ half))
    pivots.eliminate_zeros()
    can_pivot = np.diff(pivots.indptr) > 0
    if not can_pivot.any():
        return None
    matching = yield from heaviest_matching(pivots[can_pivot])
    if not matching:
        return None
    weak = weak[can_pivot]
    partners[weak] = matching.columns
    reach = d[weak] * row_maxima(rows, right)[can_pivot]
    right[weak] = 1 / row_maxima(columns, d * left)[can_pivot]
    left[weak] = right[weak] if scaled.symmetry else 1 / reach
    return replace(scaled, row_scale=left, column_scale=right, partners=partners)


def _by_matching(plain: ScaledMatrix) -> Stepwise[ScaledMatrix]:
    """Permute the rows to make the diagonal's product largest, and scale by the dual variables."""
    if not (matching := (yield from heaviest_matching(plain.matrix))):
        raise SingularError
    rows = np.argsort(matching.columns).astype(np.int32)
    scaled = replace(plain, rows=rows, is_matched=True)
    if scaled.is_permuted:
        scaled = replace(scaled, matrix=plain.matrix[rows])
    u, v = matching.log_row_scale[rows], matching.log_column_scale
    if np.ptp(v) < 230:
        shift = (u.mean() - v.mean()) / 2
        row_scale, column_scale = np.exp(np.clip([u - shift, v + shift], -700, 700))
    else:  # the duals of a nearly triangular matrix can grow without bound
        row_scale = 1 / row_maxima(scaled.matrix, plain.column_scale)
        column_scale = 1 / row_maxima(scaled.transposed, row_scale)
    row_scale = _power_of_two(row_scale).astype(plain.row_scale.dtype)
    return replace(scaled, row_scale=row_scale, column_scale=_power_of_two(column_scale))


def _power_of_two(sizes: Reals) -> Reals:
    """The nearest powers of two, so that scaling rounds nothing."""
    _, exponents = np.frexp(np.minimum(sizes, 1e300) * 0.71)
    powers: Reals = np.ldexp(1.0, np.clip(exponents, -1000, 1000))
    return powers
