"""The paper's bidiagonal matrix, and finite differences in a cube."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_proto.arrays import Array


def bidiagonal(n: int = 2000) -> Any:
    """Example 1 of Morgan and Wilcox: 0.1, 1, 2, ... on the diagonal, ones above it."""
    diagonal = np.arange(n, dtype=float)
    diagonal[0] = 0.1
    return (sp.diags_array(diagonal) + sp.eye_array(n, k=1)).tocsr()


def _along(axis: int, matrix: Any, dims: int = 3) -> Any:
    out: Any = sp.eye_array(1)
    for d in range(dims):
        out = sp.kron(out, matrix if d == axis else sp.eye_array(matrix.shape[0]))
    return out.tocsr()


def _laplacian(m: int) -> Any:
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
    return _along(0, second) + _along(1, second) + _along(2, second)


def _grid(m: int) -> list[Array]:
    points = np.linspace(-1, 1, m + 2)[1:-1]
    return [g.ravel() for g in np.meshgrid(points, points, points, indexing="ij")]


def convection_diffusion(m: int = 48, speed: float = 20.0) -> Any:
    """A recirculating flow in a cube, by central differences on m^3 points."""
    x, y, _ = _grid(m)
    first = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(m, m)) / (m + 1)
    flow = sp.diags_array(2 * y * (1 - x**2)) @ _along(0, first)
    flow -= sp.diags_array(2 * x * (1 - y**2)) @ _along(1, first)
    return (_laplacian(m) + speed * flow).tocsr()


def helmholtz(m: int = 40, wavelengths: float = 3.0) -> Any:
    """Waves in a cube with a slow lens and absorbing walls: complex and indefinite."""
    x, y, z = _grid(m)
    slowness = 1 + 0.5 * np.exp(-8 * ((x - 0.2) ** 2 + y**2 + z**2))
    wall = np.clip((np.abs([x, y, z]).max(axis=0) - 0.8) / 0.2, 0, 1) ** 2
    kh = 2 * np.pi * wavelengths / (m + 1)
    return (_laplacian(m) - sp.diags_array(kh**2 * slowness * (1 + 1j * wall))).tocsr()
