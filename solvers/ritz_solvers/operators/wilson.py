"""The Wilson-Dirac operator 1 - kappa D, applied from its links, and its even-odd reduction."""

import copy
import threading
from typing import Any, Self

import numpy as np

from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.errors import MatrixError
from ritz_solvers.kernels.stencil import hop
from ritz_solvers.operators.base import Operator, TransformedSystem

_GAMMA5 = np.repeat(np.array([1, 1, -1, -1], np.int8), 3)


class WilsonOperator(Operator):
    """The Wilson-Dirac matrix as a stencil.

    Links are [mu, x, y, z, t, colour, colour], and unknowns [x, y, z, t, spin, colour]. `boundary`
    is the factor that a hop across the lattice's edge picks up, in each direction.
    """

    has_lanes = True

    def __init__(self, links: Array, kappa: float, boundary: Array, even_odd: bool = True) -> None:
        _check(links, kappa, boundary)
        self.links = np.ascontiguousarray(links, np.complex128)
        self.kappa, self.boundary = float(kappa), np.asarray(boundary, np.complex128)
        # An odd extent joins sites of the same parity across the edge.
        self.even_odd = even_odd and not any(extent % 2 for extent in links.shape[1:5])
        self.n, self.dtype = links[0].size // 9 * 12, self.links.dtype
        self.signs = np.tile(_GAMMA5, self.n // 12)
        self.table = _table(self.links, self.boundary, self.even_odd)
        self.sign = 1.0
        self._tables = {self.dtype: self.table}

    @property
    def nbytes(self) -> int:
        carriers = sum(table[2].nbytes for table in list(self._tables.values()))
        return self.links.nbytes + self.n + self.table[0].nbytes + self.table[1].nbytes + carriers

    @property
    def entries(self) -> int:
        return 14 * self.n

    @property
    def system(self) -> TransformedSystem:
        return EvenOdd(self) if self.even_odd else TransformedSystem(self)

    def apply(self, x: Array, out: Array) -> None:
        for vector, result in zip(np.atleast_2d(x), np.atleast_2d(out), strict=True):
            hop(self.table, 0, self.sign, -self.kappa, vector, vector, result)

    def apply_lanes(self, x: Array, out: Array) -> None:
        hop(self.table_in(x.dtype), 0, self.sign, -self.kappa, x, x, out)

    @property
    def fits_single(self) -> bool:
        return bool(abs(self.kappa) * np.abs(self.table[2]).max() < 1e3)

    def table_in(self, dtype: np.dtype[Any]) -> tuple[Array, Array, Array]:
        if dtype not in self._tables:
            self._tables[dtype] = (*self.table[:2], self.table[2].astype(dtype))
        return self._tables[dtype]

    def adjoint(self) -> Self:
        adjoint = copy.copy(self)
        adjoint.sign = -self.sign
        return adjoint


class Schur(Operator):
    """The Schur complement 1 - kappa^2 D_eo D_oe, on the even sites. It counts as one matvec."""

    has_lanes = True

    def __init__(self, whole: WilsonOperator) -> None:
        self._whole, self.vectors = whole, whole.vectors
        self.n, self.dtype = whole.n // 2, whole.dtype
        self.signs = None if whole.signs is None else whole.signs[: self.n]
        self._scratch = threading.local()

    def hop_to(self, parity: int, sign: int, x: Array, y: Array | None, out: Array) -> None:
        """out = y + sign kappa D x, from the other parity to this one."""
        half = slice(parity * self.n // 12, (parity + 1) * self.n // 12)
        table = tuple(array[half] for array in self._whole.table_in(x.dtype))
        hop(table, 1, self._whole.sign, sign * self._whole.kappa, x, y, out)

    def apply(self, x: Array, out: Array) -> None:
        for vector, result in zip(np.atleast_2d(x), np.atleast_2d(out), strict=True):
            self.apply_lanes(vector, result)

    def apply_lanes(self, x: Array, out: Array) -> None:
        odd = vars(self._scratch).setdefault("of this thread", Scratch()).like(x, "odd")
        self.hop_to(1, 1, x, None, odd)
        self.hop_to(0, -1, odd, x, out)

    def adjoint(self) -> "Schur":
        return Schur(self._whole.adjoint())


class EvenOdd(TransformedSystem):
    """The even-odd reduction. The odd sites are solved for exactly, and leave no residual."""

    reduces = True
    extra_matvecs = 1
    A: Schur

    def __init__(self, whole: WilsonOperator) -> None:
        super().__init__(Schur(whole))
        self._even, self._odd = whole.table[0].reshape(2, -1)

    def reduce(self, r: Array) -> Array:
        even, odd = self._part(r, self._even), self._part(r, self._odd)
        for r_even, r_odd in zip(even, odd, strict=True):
            self.A.hop_to(0, 1, r_odd, r_even, r_even)
        return even

    def expand(self, y: Array, r: Array) -> Array:
        odd = self._part(r, self._odd)
        for y_even, r_odd in zip(y, odd, strict=True):
            self.A.hop_to(1, 1, y_even, r_odd, r_odd)
        return self._joined(y, odd)

    # With s = sqrt(1 - theta), a pair (theta, y) here is (1 - s, [y, kappa D y / s]) of the whole.

    def eigenvalues(self, theta: Array, residuals: Array) -> tuple[Array, Array]:
        s = _root(theta)
        return theta / (1 + s), residuals / abs(s)

    def eigenvector(self, theta: complex, y: Array) -> Array:
        odd = np.empty_like(y)
        self.A.hop_to(1, 1, y, None, odd)
        vector: Array = self._joined(y[None], odd[None] / _root(np.array(theta)))[0]
        return vector

    def _part(self, vectors: Array, sites: Array) -> Array:
        return np.take(vectors.reshape(len(vectors), -1, 12), sites, 1).reshape(len(vectors), -1)

    def _joined(self, even: Array, odd: Array) -> Array:
        whole = np.empty((len(even), 2 * len(self._even), 12), even.dtype)
        whole[:, self._even] = even.reshape(len(even), -1, 12)
        whole[:, self._odd] = odd.reshape(len(even), -1, 12)
        return whole.reshape(len(even), -1)


def _root(theta: Array) -> Array:
    return np.where(theta == 1, 1, np.sqrt(1 - theta + 0j))


def _table(links: Array, boundary: Array, by_parity: bool) -> tuple[Array, Array, Array]:
    """The stencil's sites, neighbours and links. Each link is held twice, so that it streams."""
    shape = links.shape[1:5]
    sites = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    parity = np.indices(shape).sum(axis=0).ravel() % 2
    order = np.argsort(parity * by_parity, kind="stable")
    neighbours = np.empty((sites.size, 8), np.int32)
    carriers = np.empty((sites.size, 8, 3, 3), links.dtype)
    for mu in range(4):
        U = links[mu].copy()
        np.moveaxis(U, mu, 0)[-1] *= boundary[mu]
        backward = np.roll(U, 1, mu).conj().swapaxes(-1, -2)
        for direction, step, carrier in (mu, 1, U), (mu + 4, -1, backward):
            neighbours[:, direction] = np.roll(sites, -step, mu).ravel()[order]
            carriers[:, direction] = carrier.reshape(-1, 3, 3)[order]
    return order.astype(np.int32), neighbours, carriers


def _check(links: Array, kappa: float, boundary: Array) -> None:
    if links.ndim != 7 or (links.shape[0], *links.shape[5:]) != (4, 3, 3) or not links.size:
        raise MatrixError(f"the links must have shape (4, X, Y, Z, T, 3, 3), not {links.shape}")
    if np.shape(boundary) != (4,):
        raise MatrixError("the boundary must be four factors, one for each direction")
    for name, values in ("links", links), ("kappa", kappa), ("boundary", boundary):
        if not np.isfinite(values).all():
            raise MatrixError(f"there is NaN or infinity in the {name}")
