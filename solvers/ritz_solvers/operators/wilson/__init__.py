"""The Wilson-Dirac operator, with a clover term and a twisted mass, applied from its links."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.errors import MatrixError
from ritz_solvers.operators.base import TransformedSystem
from ritz_solvers.operators.wilson.clover import site_term
from ritz_solvers.operators.wilson.even_odd import EvenOdd
from ritz_solvers.operators.wilson.stencil import Stencil, StencilOperator

__all__ = ["Stencil", "StencilOperator", "WilsonOperator", "check_field"]

_GAMMA5 = np.repeat(np.array([1, 1, -1, -1], np.int8), 3)


class WilsonOperator(StencilOperator):
    """The Wilson-Dirac matrix as a stencil. docs/qcd.md defines it.

    Links are [mu, x, y, z, t, colour, colour], and unknowns [x, y, z, t, spin, colour]. `boundary`
    is the factor that a hop across the lattice's edge picks up, in each direction.
    """

    is_reduced = False

    def __init__(
        self,
        links: Array,
        kappa: float,
        boundary: Array,
        even_odd: bool = True,
        *,
        clover: float = 0.0,
        twisted_mass: float = 0.0,
    ) -> None:
        numbers = {"kappa": kappa, "clover": clover, "twisted_mass": twisted_mass}
        check_field(links, boundary, numbers)
        self.links = np.ascontiguousarray(links, np.complex128)
        self.boundary = np.asarray(boundary, np.complex128)
        self.kappa, self.clover, self.twisted_mass = map(float, numbers.values())
        self.stencil = self._stencil(even_odd)
        self.vectors, self.even_odd = self.stencil.vectors, self.stencil.even_odd
        self.n, self.dtype = 12 * len(self.stencil.sites), self.links.dtype
        self.signs = None if twisted_mass else np.tile(_GAMMA5, self.n // 12)

    @classmethod
    def like(cls, A: Any) -> "WilsonOperator":
        """The operator that the client's `WilsonDirac`, or the protocol's `Wilson`, describes."""
        terms = {"clover": A.clover, "twisted_mass": A.twisted_mass}
        return cls(A.links, A.kappa, np.array(A.boundary), A.even_odd, **terms)

    @property
    def nbytes(self) -> int:
        return self.links.nbytes + self.n + self.stencil.nbytes

    @property
    def entries(self) -> int:
        return (20 if self.stencil.has_site_term else 14) * self.n

    @property
    def system(self) -> TransformedSystem:
        return EvenOdd(self) if self.even_odd else TransformedSystem(self)

    @cached_property
    def fits_single(self) -> bool:
        return self.stencil.largest < 1e3

    def apply_lanes(self, x: Array, out: Array) -> None:
        self.stencil.multiply(None, x, x, out)

    def relax(self, x: Array, b: Array | None, omega: float) -> None:
        self.stencil.relax(None, x.copy(), x, b, omega, x)

    def on_all_sites(self, x: Array) -> Array:
        return x

    def with_kappa_times(self, factor: float) -> "WilsonOperator":
        """The operator for another mass, 1 + factor (A - 1), which shares the links."""
        other = copy.copy(self)
        vars(other).pop("_adjoint", None)
        vars(other).pop("fits_single", None)
        other.stencil = self.stencil.with_kappa_times(factor)
        other.kappa, other.even_odd = other.stencil.kappa, other.stencil.even_odd
        return other

    def adjoint(self) -> "WilsonOperator":
        return self._adjoint

    def _stencil(self, even_odd: bool) -> Stencil:
        return Stencil(self.links, self.kappa, self.boundary, self._site_term(self.links), even_odd)

    def _site_term(self, links: Array) -> Array | None:
        terms = self.clover, self.twisted_mass
        return site_term(links, self.kappa, *terms) if any(terms) else None

    @cached_property
    def _adjoint(self) -> "WilsonOperator":
        adjoint = copy.copy(self)
        adjoint.stencil = self.stencil.adjoint(is_site_term_hermitian=not self.twisted_mass)
        return adjoint


def check_field(links: Array, boundary: Array, numbers: dict[str, float]) -> None:
    """Raise a `MatrixError` if a gauge field or one of the operator's numbers is malformed."""
    if links.ndim != 7 or (links.shape[0], *links.shape[5:]) != (4, 3, 3) or not links.size:
        raise MatrixError(f"the links must have shape (4, X, Y, Z, T, 3, 3), not {links.shape}")
    if np.shape(boundary) != (4,):
        raise MatrixError("the boundary must be four factors, one for each direction")
    named: dict[str, Any] = {"links": links, "boundary": boundary, **numbers}
    for name, values in named.items():
        if not np.isfinite(values).all():
            raise MatrixError(f"there is NaN or infinity in the {name}")
