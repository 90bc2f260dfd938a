"""A finished factorisation: solves with it, and its form as plain arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.direct import blas, substitution
from ritz_solvers.direct.analysis import inverse
from ritz_solvers.direct.symmetry import Symmetry

_INTEGERS = ("indices", "pivots", "rows", "columns")

# The bits of a stored factorisation's flags.
_SINGULAR, _ON_DIAGONAL, _ROUNDED = 1, 2, 4


def flush_constant(dtype: np.dtype[Any]) -> Any:
    """The number whose addition and subtraction rounds away what would be slow and subnormal."""
    size = 1e-11 if np.finfo(dtype).bits == 32 else 1e-280
    return dtype.type(complex(size, size) if dtype.kind == "c" else size)


@dataclass(frozen=True, kw_only=True, eq=False)
class Factorisation:
    """diag(row_scale) B[rows][:, columns] diag(column_scale) = L D U, for A = (I + coupling) B."""

    symmetry: Symmetry
    panels: Array
    indices: Array
    """The panels' layout and their rows, as in `Analysis`."""
    pivots: Array
    """The analysis's column that each column has become, and with a symmetry each row too."""
    L: Array
    U: Array
    """U transposed. With a symmetry it is `L`, which is conjugated in use if that is Hermitian."""
    D: Array
    """The pivots, in the precision of the arithmetic, even if the triangles have been rounded."""
    rows: Array
    columns: Array
    row_scale: Array
    column_scale: Array
    coupling: Any
    replaced_pivots: int
    on_diagonal: bool
    """Whether the matrix's own diagonal was trusted, with no matching."""
    singular: bool
    """Whether elimination left an exact zero as one of the last pivots."""

    @property
    def single(self) -> bool:
        return bool(np.finfo(self.D.dtype).bits == 32)

    @property
    def is_rounded(self) -> bool:
        return bool(self.L.dtype != self.D.dtype)

    @property
    def is_self_adjoint(self) -> bool:
        """Whether A = A^H."""
        real = self.symmetry is Symmetry.SYMMETRIC and self.L.dtype.kind != "c"
        alike = not self.coupling.nnz and np.array_equal(self.row_scale, self.column_scale)
        return alike and (real or self.symmetry is Symmetry.HERMITIAN)

    @property
    def kind(self) -> str:
        """The factorisation's usual name."""
        if not self.symmetry:
            return "LU"
        definite = not self.D.imag.any() and abs(np.sign(self.D.real).sum()) == len(self.D)
        if definite and (self.symmetry is Symmetry.HERMITIAN or self.D.dtype.kind != "c"):
            return "Cholesky"
        return "LDL^H" if self.symmetry is Symmetry.HERMITIAN else "LDL^T"

    @property
    def nbytes(self) -> int:
        arrays = [self.panels, self.L, self.D, self.row_scale, self.column_scale]
        arrays += [getattr(self, name) for name in _INTEGERS]
        arrays.append(self.indices)  # again, for `_pivoted`
        if not self.symmetry:
            arrays.append(self.U)
        return sum(array.nbytes for array in arrays) + 20 * int(self.coupling.nnz)

    def solve(
        self, b: Array, x: Array, scratch: Scratch, *, adjoint: bool = False, roughly: bool = False
    ) -> None:
        """x = A^-1 b or A^-H b, for interleaved columns (n, L) in double precision. x may be b.

        Rounded triangles are applied in double precision, or `roughly` in their own.
        """
        D = self.D.astype(self.L.dtype, copy=False) if roughly else self.D
        lower = self.L, self._pivoted if self.symmetry else self.indices, self.rows, self.row_scale
        upper = self.U, self._pivoted, self.columns, self.column_scale
        # A Hermitian matrix is its own adjoint. Otherwise A^H x = b is A^T conj(x) = conj(b).
        hermitian = self.symmetry is Symmetry.HERMITIAN
        transposed = adjoint and not hermitian
        first, second = (upper, lower) if transposed else (lower, upper)
        if self.coupling.nnz and not adjoint:
            b = b - self.coupling @ b
        register = substitution.register_for(D.dtype, roughly and b.shape[1] * D.itemsize <= 32)
        unit = len(register) // (2 if D.dtype.kind == "c" else 1)
        width = 1 if b.shape[1] == 1 and D.dtype == self.L.dtype else -(-b.shape[1] // unit) * unit
        W = scratch.of((len(b), width), D.dtype, "substitution")
        sizes = substitution.gather(b, *first[2:], transposed, W)
        self._substitute(*first[:2], W, scratch, register, forward=True)
        substitution.divide(W, D, hermitian)
        self._substitute(*second[:2], W, scratch, register, forward=False)
        substitution.scatter(W, *second[2:], sizes, transposed or hermitian, x)
        if self.coupling.nnz and adjoint:
            x -= self.coupling.conj().T @ x

    @property
    def arrays(self) -> dict[str, Array]:
        """The whole factorisation as arrays to store. The large ones are not copied."""
        E = self.coupling
        integers = [getattr(self, name) for name in _INTEGERS] + [E.indptr, E.indices]
        bits = {_SINGULAR: self.singular, _ON_DIAGONAL: self.on_diagonal, _ROUNDED: self.is_rounded}
        flags = sum(bit for bit, is_set in bits.items() if is_set)
        facts = [int(self.symmetry), self.replaced_pivots, flags, E.nnz, len(self.D)]
        return {
            "layout": np.vstack([self.panels, facts]),
            "integers": np.concatenate(integers, dtype=np.int32, casting="same_kind"),
            "scalars": np.concatenate([self.D, self.row_scale, self.column_scale, E.data]),
            "L": self.L,
        } | ({} if self.symmetry else {"U": self.U})

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        """The factorisation whose `arrays` these are."""
        symmetry, replaced, flags, coupled, n = arrays["layout"][-1].tolist()
        count = len(arrays["integers"]) - 4 * n - 1 - coupled
        ends = np.cumsum([count, n, n, n, n + 1])
        *integers, indptr, indices = np.split(arrays["integers"], ends)
        D, row_scale, column_scale, values = np.split(arrays["scalars"], [n, 2 * n, 3 * n])
        return cls(
            symmetry=Symmetry(symmetry),
            panels=arrays["layout"][:-1],
            L=arrays["L"],
            U=arrays.get("U", arrays["L"]),
            D=D.astype(D.dtype if flags & _ROUNDED else arrays["L"].dtype),
            row_scale=row_scale,
            column_scale=column_scale,
            coupling=sp.csr_array((values, indices, indptr), (n, n)),
            replaced_pivots=replaced,
            singular=bool(flags & _SINGULAR),
            on_diagonal=bool(flags & _ON_DIAGONAL),
            **dict(zip(_INTEGERS, integers, strict=True)),
        )

    @cached_property
    def _pivoted(self) -> Array:
        """`indices` after the exchanges of pivots."""
        indices: Array = inverse(self.pivots)[self.indices]
        return indices

    @cached_property
    def _widest_panel(self) -> int:
        return int(self.panels[:, 1].max())

    def _substitute(
        self, T: Array, indices: Array, W: Array, scratch: Scratch, register: Any, *, forward: bool
    ) -> None:
        if W.shape[1] == 1:
            step = substitution.forward_one if forward else substitution.backward_one
            work = scratch.of((len(W),), W.dtype, "panel")
            step(self.panels, indices, T, W.reshape(-1), work, blas.routines(W.dtype))
        else:
            steps = substitution.forward if forward else substitution.backward
            flush = float(flush_constant(W.dtype).real)
            work = scratch.of((4 * self._widest_panel,), W.dtype, "four rows")
            steps(self.panels, indices, T, W, work, flush, register)
