"""The object that `splu` returns."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import SuperLU

from ritz.canonical import numbers
from ritz.errors import ConvergenceWarning, InvalidInputError
from ritz.scipy.accuracy import probe
from ritz.scipy.arguments import double
from ritz.scipy.factors import Factors, ServerFactors, factorise, recall_or_factorise
from ritz_proto.arrays import Array

_OF_SUPERLU = ("L", "U", "nnz", "perm_c", "perm_r")


class Factorisation:
    """A factorised matrix, with the interface of ``scipy.sparse.linalg.SuperLU``.

    `L`, `U`, `nnz`, `perm_c` and `perm_r` are SuperLU's. If a server holds the factors, asking for
    one of them factorises the matrix here too. A pickle holds the matrix, and not its factors.
    """

    def __init__(self, A: Any, options: dict[str, Any]) -> None:
        """A is a CSC matrix that nothing else changes, and `options` are those of `splu`."""
        self._A, self._options = A, options
        self.shape: tuple[int, int] = A.shape

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """SuperLU, so that ``isinstance`` accepts this in its place. It cannot be subclassed."""
        return SuperLU

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_SUPERLU:
            raise AttributeError(f"a factorisation has no attribute {name!r}")
        factors = self._factors
        return getattr((factors.local if isinstance(factors, ServerFactors) else factors).lu, name)

    def __dir__(self) -> list[str]:
        return [*_OF_SUPERLU, "shape", "solve"]

    def __reduce__(self) -> tuple[Any, ...]:
        return Factorisation, (self._A, self._options)

    def solve(self, rhs: Any, trans: str = "N") -> Array:
        """Solve with the matrix ("N"), its transpose ("T") or its conjugate transpose ("H").

        `rhs` has shape (n,) or (n, p), and a type that can be cast safely to the matrix's.
        """
        return self._solve(numbers(rhs, "b", "INVALID_VECTOR"), trans)

    def solve_widening(self, b: Any, trans: str = "N") -> Array:
        """Like `solve`, but b may also be complex or double where the matrix is not."""
        b = numbers(b, "b", "INVALID_VECTOR")
        if np.can_cast(b.dtype, self._A.dtype) or b.shape[:1] != self.shape[:1]:
            return self._solve(b, trans)
        if b.dtype.kind == "c" and self._A.dtype.kind != "c":
            return self.solve_widening(b.real, trans) + 1j * self.solve_widening(b.imag, trans)
        return self._in_double._solve(b.astype(double(b.dtype)), trans)

    def _factorise_now(self) -> None:
        """Do the work, so that a singular matrix is reported before any solve."""
        self._factors = factorise(self._A, self._options, must_factorise=True)
        if isinstance(self._factors, ServerFactors):
            self._factors.solve(probe(self._A))

    @cached_property
    def _factors(self) -> Factors:
        """The factors of a copy, made on first use. Equal copies are factorised twice at most."""
        return recall_or_factorise(self._A, self._options, must_factorise=True)

    @cached_property
    def _in_double(self) -> "Factorisation":
        dtype = double(self._A.dtype)
        if dtype == self._A.dtype:
            return self
        return Factorisation(self._A.astype(dtype), self._options)

    def _solve(self, b: Array, trans: str) -> Array:
        if trans not in ("N", "T", "H", "n", "t", "h"):
            raise InvalidInputError(f"trans must be N, T, or H, not {trans!r}", "INVALID_OPTION")
        b = b.astype(self._A.dtype, casting="safe", copy=False)
        if b.ndim > 2:
            message = "object too deep for desired array: b must have shape (n,) or (n, p)"
            raise InvalidInputError(message, "INVALID_VECTOR")
        if b.shape[:1] != self.shape[:1]:
            message = f"b is of incompatible size: {b.shape}, for a matrix of shape {self.shape}"
            raise InvalidInputError(message, "INVALID_VECTOR")
        if not b.size:
            return b.copy()
        conjugate = trans in "Hh"
        x, warning = self._factors.solve(b.conj() if conjugate else b, trans not in "Nn")
        if warning:
            warnings.warn(warning, ConvergenceWarning, stacklevel=3)
        return x.conj() if conjugate else x
