"""The Wilson-Dirac operator, described by its gauge links."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from ritz.canonical import numbers
from ritz.errors import InvalidInputError, translated
from ritz_proto.arrays import Array
from ritz_proto.wilson import Wilson

_NAMED_BOUNDARIES = {"antiperiodic": (1, 1, 1, -1), "periodic": (1, 1, 1, 1)}


class WilsonDirac:
    """1 - kappa D, for `client.matrix` or `client.solve`. See docs/qcd.md for the conventions.

    `links` are [mu, x, y, z, t, colour, colour], and are copied. Vectors are flat, in the order
    [x, y, z, t, spin, colour]. `boundary` is that of time, or a factor for each direction.
    """

    dtype = np.dtype(np.complex128)
    links: Array
    boundary: Array
    kappa: float
    even_odd: bool

    def __init__(
        self,
        links: ArrayLike,
        kappa: float,
        *,
        boundary: str | Sequence[complex] = "antiperiodic",
        even_odd: bool = True,
    ) -> None:
        links = numbers(links, "links", "INVALID_MATRIX")
        if links.ndim != 7 or (len(links), *links.shape[5:]) != (4, 3, 3) or not links.size:
            raise _refusal(f"links must have shape (4, X, Y, Z, T, 3, 3), not {links.shape}")
        if not isinstance(kappa, Real):
            raise _refusal(f"kappa must be a real number, not {kappa!r}")
        factors = np.asarray(
            _NAMED_BOUNDARIES.get(boundary) if isinstance(boundary, str) else boundary
        )
        if factors.shape != (4,) or factors.dtype.kind not in "iufc":
            choices = '"antiperiodic", "periodic" or four numbers'
            raise _refusal(f"boundary must be {choices}, not {boundary!r}")
        # Adding 0 turns -0 into 0.
        self.links = np.ascontiguousarray(links, "<c16") + 0
        self.boundary = factors.astype("<c16") + 0
        self.links.flags.writeable = self.boundary.flags.writeable = False
        self.kappa, self.even_odd = float(kappa), bool(even_odd)
        with translated():
            wire_form(self).check()

    @property
    def shape(self) -> tuple[int, int]:
        n = wire_form(self).n
        return n, n

    def __repr__(self) -> str:
        return f"<ritz.WilsonDirac {'x'.join(map(str, self.links.shape[1:5]))}, kappa={self.kappa}>"


def wire_form(A: WilsonDirac) -> Wilson:
    return Wilson(A.links, A.boundary, A.kappa, A.even_odd)


def _refusal(message: str) -> InvalidInputError:
    return InvalidInputError(message, "INVALID_MATRIX")
