"""Test problems. Each is the same on every machine, up to rounding."""

from ritz.gallery.grids import bidiagonal, convection_diffusion, helmholtz
from ritz.gallery.qcd import gauge_field, plaquette, wilson
from ritz.gallery.vectors import right_hand_sides

__all__ = [
    "bidiagonal",
    "convection_diffusion",
    "gauge_field",
    "helmholtz",
    "plaquette",
    "right_hand_sides",
    "wilson",
]
