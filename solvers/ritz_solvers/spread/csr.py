"""A spread sparse matrix as an operator."""

from functools import cached_property

import numpy as np

from ritz_solvers.base.arrays import Array, Reals
from ritz_solvers.kernels.sparse import largest_in_rows
from ritz_solvers.operators.base import Operator, RowWeights
from ritz_solvers.operators.csr import fits_single, is_hermitian
from ritz_solvers.operators.csr_factor import CsrFactor
from ritz_solvers.operators.equilibrated import equilibrating
from ritz_solvers.spread.layout import padded_length
from ritz_solvers.spread.matrix import SpreadMatrix
from ritz_solvers.spread.vectors import SpreadVectors


class SpreadCsr(Operator):
    """A `SpreadMatrix` on padded vectors. Its first use of each property is collective."""

    has_lanes = has_entries = True

    def __init__(self, matrix: SpreadMatrix, P: SpreadMatrix | None = None) -> None:
        """Preconditioners are built from P if it is given. Its ranks must have the same rows."""
        self._P = P and SpreadCsr(P)
        self.matrix, self.ranks, self.rows = matrix, matrix.ranks, int(matrix.own.shape[0])
        self.n, self.dtype = padded_length(matrix.starts), matrix.own.dtype
        self.vectors = SpreadVectors(self.ranks, self.rows, self.n)
        self._factor = CsrFactor.sharing(matrix.own)
        self._entries = int(self.ranks.largest(matrix.own.nnz + matrix.coupling.entries.nnz))

    @property
    def entries(self) -> int:
        return self._entries

    @property
    def nbytes(self) -> int:
        """The memory on a rank, with the single-precision copy and any adjoint formed so far."""
        nbytes = self._entries * (4 + self.dtype.itemsize * 3 // 2) + 16 * self.n
        copies = 2 if "_adjoint" in vars(self) else 1
        return copies * nbytes + (self._P.nbytes if self._P else 0)

    @property
    def preconditioner_matrix(self) -> "SpreadCsr":
        return self._P or self

    @cached_property
    def fits_single(self) -> bool:
        return fits_single(self._extreme_sizes[1])

    @cached_property
    def row_weights(self) -> RowWeights | None:
        rows = equilibrating(np.append(self._row_sizes, self._extreme_sizes))
        return rows and rows._replace(values=rows.values[: self.n])

    @cached_property
    def may_be_definite(self) -> bool:
        diagonal = self.diagonal().real
        has_one_sign = self.vectors.everywhere([diagonal.min() > 0, diagonal.max() < 0]).any()
        return bool(has_one_sign) and is_hermitian(self, diagonal)

    def diagonal(self) -> Array:
        """This rank's part of the diagonal. The padding repeats its last entry."""
        return np.pad(self.matrix.own.diagonal(), (0, self.n - self.rows), "edge")

    def apply(self, x: Array, out: Array) -> None:
        if x.ndim == 1 or len(x) == 1:
            self.apply_lanes(x.reshape(-1, 1), out.reshape(-1, 1))
            return
        columns, products = np.zeros((2, self.n, self.vectors.width_for(len(x), x.dtype)), x.dtype)
        columns[:, : len(x)] = x.T
        self.apply_lanes(columns, products)
        out[:] = products.T[: len(x)]

    def apply_lanes(self, x: Array, out: Array) -> None:
        with self.matrix.coupling.adding(x, out):
            self._factor.apply(x, out[: self.rows])
            out[self.rows :] = 0

    def adjoint(self) -> "SpreadCsr":
        return self._adjoint

    @cached_property
    def _adjoint(self) -> "SpreadCsr":
        return SpreadCsr(self.matrix.adjoint())

    @cached_property
    def _row_sizes(self) -> Reals:
        sizes, coupling = np.zeros(self.n), self.matrix.coupling
        for rows, part in (slice(self.rows), self.matrix.own), (coupling.edge, coupling.block):
            pattern = part.indptr.astype(np.int64), part.indices.astype(np.int32, copy=False)
            largest = largest_in_rows(*pattern, part.data, np.ones(part.shape[1]))
            sizes[rows] = np.maximum(sizes[rows], largest)
        return sizes

    @cached_property
    def _extreme_sizes(self) -> tuple[float, float]:
        """The least and the greatest size of a row that is not zero, on any rank."""
        sizes = self._row_sizes
        least, most = self.ranks.largest([-sizes[sizes > 0].min(initial=np.inf), sizes.max()])
        return min(-least, most), most
