"""The tables that the Dirac operator T - kappa D is applied from. T is the site term, or 1."""

import copy
from abc import abstractmethod
from contextlib import suppress
from typing import Any, Self

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.kernels.stencil import Table, Weights, hop
from ritz_solvers.operators.base import Operator
from ritz_solvers.operators.vectors import VectorOps

EVEN, ODD = 0, 1

# A site term whose inverse has a larger entry is too nearly singular for the even-odd reduction.
_LARGEST_INVERSE = 1e3

_NO_BLOCKS = np.zeros((0, 2, 6, 6), complex)


class Stencil:
    """A gauge field's links and a site term, laid out for the kernel, in either precision."""

    vectors = VectorOps()
    sign = 1.0
    """It is -1 for the adjoint."""

    def __init__(
        self, links: Array, kappa: float, boundary: Array, site_term: Array | None, even_odd: bool
    ) -> None:
        self.shape: tuple[int, ...] = links.shape[1:5]
        self.kappa, parities = kappa, np.indices(self.shape).sum(axis=0).ravel() % 2
        # An odd extent joins sites of the same parity across the edge.
        even_odd = even_odd and not any(extent % 2 for extent in self.shape)
        self.sites = np.argsort(parities * even_odd, kind="stable").astype(np.int32)
        """The sites in the order of the tables' rows: the even ones first, if that may serve."""
        self._set_tables(*hops(links, boundary, self.sites), site_term, even_odd)

    def _set_tables(
        self, neighbours: Array, carriers: Array, site_term: Array | None, even_odd: bool
    ) -> None:
        self._neighbours, self._links = neighbours, _Precisions(carriers)
        self._set_site_term(_NO_BLOCKS if site_term is None else site_term[self.sites], even_odd)

    def _set_site_term(self, blocks: Array, even_odd: bool) -> None:
        inverse = _inverse(blocks[len(blocks) // 2 :]) if even_odd else None
        self.even_odd = bool(self.vectors.everywhere(inverse is not None))
        self._blocks = _Precisions(blocks)
        self._odd_inverse = _Precisions(_NO_BLOCKS if inverse is None else inverse)

    @property
    def has_site_term(self) -> bool:
        return bool(len(self._blocks.double))

    @property
    def nbytes(self) -> int:
        return self.sites.nbytes + self._neighbours.nbytes + self._links.nbytes + self.site_bytes

    @property
    def site_bytes(self) -> int:
        """The bytes of the site term, which is all that `with_kappa_times` does not share."""
        return self._blocks.nbytes + self._odd_inverse.nbytes

    @property
    def largest(self) -> float:
        """The size of the operator's largest entry."""
        hopping = abs(self.kappa) * np.abs(self._links.double).max()
        return float(max(hopping, np.abs(self._blocks.double).max(initial=1)))

    def table(self, dtype: np.dtype[Any], parity: int | None = None) -> Table:
        """The table of all sites with T, of the even ones with T, or of the odd ones with T^-1."""
        half = len(self.sites) // 2
        rows = slice(None) if parity is None else slice(parity * half, (parity + 1) * half)
        blocks = self._odd_inverse[dtype] if parity == ODD else self._blocks[dtype][rows]
        return Table(self.sites[rows], self._neighbours[rows], self._links[dtype][rows], blocks)

    def multiply(self, parity: int | None, x: Array, y: Array, out: Array) -> None:
        """out = T y - kappa D x, on all sites or on the even ones."""
        weights = Weights(-self.kappa, Ty=1) if self.has_site_term else Weights(-self.kappa, y=1)
        self.hop(self.table(x.dtype, parity), parity, weights, x, y, y, out)

    def relax(
        self, parity: int | None, x: Array, y: Array, b: Array | None, omega: float, out: Array
    ) -> None:
        """out = y + omega (b - T y + kappa D x), on all sites or on the even ones."""
        own, Ty = (1.0, -omega) if self.has_site_term else (1 - omega, 0.0)
        weights = Weights(omega * self.kappa, y=own, w=omega * (b is not None), Ty=Ty)
        self.hop(self.table(x.dtype, parity), parity, weights, x, y, y if b is None else b, out)

    def solve_odd(self, x: Array, b: Array | None, out: Array) -> None:
        """out = T^-1 (b + kappa D x) on the odd sites. b may be None, for 0."""
        weights, y = Weights(self.kappa, y=b is not None), x if b is None else b
        self.hop(self.table(x.dtype, ODD), ODD, weights, x, y, y, out)

    def hop(self, table: Table, parity: int | None, weights: Weights, *vectors: Array) -> None:
        """Run the kernel, on vectors of the whole lattice or else of one parity each."""
        hop(table, int(parity is not None), self.sign, weights, *vectors)

    def with_kappa_times(self, factor: float) -> Self:
        """The stencil for another mass. T - 1 is proportional to kappa too."""
        other, one = copy.copy(self), np.eye(6)
        other.kappa = factor * self.kappa
        other._set_site_term(one + factor * (self._blocks.double - one), self.even_odd)
        return other

    def adjoint(self, *, is_site_term_hermitian: bool) -> Self:
        adjoint = copy.copy(self)
        adjoint.sign = -self.sign
        if not is_site_term_hermitian:
            adjoint._blocks, adjoint._odd_inverse = (
                _Precisions(np.conjugate(blocks.double.swapaxes(2, 3), order="C"))
                for blocks in (self._blocks, self._odd_inverse)
            )
        return adjoint


class StencilOperator(Operator):
    """The Dirac operator or its even-odd reduction: what multigrid needs of either."""

    has_lanes = True
    stencil: Stencil
    is_reduced: bool

    def apply(self, x: Array, out: Array) -> None:
        for vector, result in zip(np.atleast_2d(x), np.atleast_2d(out), strict=True):
            self.apply_lanes(vector, result)

    @abstractmethod
    def relax(self, x: Array, b: Array | None, omega: float) -> None:
        """x += omega (b - A x), a Richardson step on interleaved columns. None stands for 0."""

    @abstractmethod
    def on_all_sites(self, x: Array) -> Array:
        """Interleaved columns on the whole lattice. Any added sites have no residual in A x = 0."""

    @abstractmethod
    def adjoint(self) -> "StencilOperator": ...


class _Precisions:
    """An array in double precision, and in single once that has been asked for."""

    def __init__(self, double: Array) -> None:
        self.double, self._copies = double, {double.dtype: double}

    def __getitem__(self, dtype: np.dtype[Any]) -> Array:
        if dtype not in self._copies:
            self._copies[dtype] = self.double.astype(dtype)
        return self._copies[dtype]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in list(self._copies.values()))


def _inverse(blocks: Array) -> Array | None:
    with suppress(np.linalg.LinAlgError):
        inverse: Array = np.linalg.inv(blocks)
        if np.abs(inverse).max(initial=0) < _LARGEST_INVERSE:
            return inverse
    return None


def hops(links: Array, boundary: Array, order: Array) -> tuple[Array, Array]:
    """These sites' neighbours, and the links from them. Each link is held twice, so it streams."""
    sites = np.arange(links[0].size // 9, dtype=np.int32).reshape(links.shape[1:5])
    neighbours = np.empty((len(order), 8), np.int32)
    carriers = np.empty((len(order), 8, 3, 3), links.dtype)
    for mu in range(4):
        U = links[mu].copy()
        np.moveaxis(U, mu, 0)[-1] *= boundary[mu]
        backward = np.roll(U, 1, mu).conj().swapaxes(-1, -2)
        for direction, step, carrier in (mu, 1, U), (mu + 4, -1, backward):
            neighbours[:, direction] = np.roll(sites, -step, mu).ravel()[order]
            carriers[:, direction] = carrier.reshape(-1, 3, 3)[order]
    return neighbours, carriers
