"""The paper's bidiagonal matrix, and finite differences in a cube."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_proto.arrays import Array


def bidiagonal(n: int = 2000) -> Any:
    """Return the bidiagonal test matrix of Morgan and Wilcox (2004), Example 1.

    It has 0.1, 1, 2, ..., n - 1 on the diagonal and ones above it. Its few small eigenvalues stall
    restarted GMRES, so it is the simplest problem on which deflation matters.

    Parameters
    ----------
    n : int
        The order.

    Returns
    -------
    scipy.sparse.csr_array
        A real matrix of shape (n, n).

    Examples
    --------
    >>> ritz.gallery.bidiagonal(3).toarray()
    array([[0.1, 1. , 0. ],
           [0. , 1. , 1. ],
           [0. , 0. , 2. ]])
    """
    diagonal = np.arange(n, dtype=float)
    diagonal[0] = 0.1
    return (sp.diags_array(diagonal) + sp.eye_array(n, k=1)).tocsr()


def _along(axis: int, matrix: Any) -> Any:
    """Apply a one-dimensional operator along one axis of the grid, by Kronecker products."""
    out: Any = sp.eye_array(1)
    for d in range(3):
        out = sp.kron(out, matrix if d == axis else sp.eye_array(matrix.shape[0]))
    return out.tocsr()


def _laplacian(m: int) -> Any:
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
    return _along(0, second) + _along(1, second) + _along(2, second)


def _grid(m: int) -> list[Array]:
    points = np.linspace(-1, 1, m + 2)[1:-1]
    return [g.ravel() for g in np.meshgrid(points, points, points, indexing="ij")]


def convection_diffusion(m: int = 48, speed: float = 20.0) -> Any:
    """Return the convection-diffusion matrix of a recirculating flow in a cube.

    It uses central differences and Dirichlet boundaries, scaled so that the diagonal is 6.

    Parameters
    ----------
    m : int
        Number of interior grid points along each edge.
    speed : float
        Strength of the convection. With 0, the matrix is the seven-point Laplacian.

    Returns
    -------
    scipy.sparse.csr_array
        A real nonsymmetric matrix of order m^3.

    Examples
    --------
    >>> ritz.gallery.convection_diffusion(10).shape
    (1000, 1000)
    """
    x, y, _ = _grid(m)
    first = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(m, m)) / (m + 1)
    flow = sp.diags_array(2 * y * (1 - x**2)) @ _along(0, first)
    flow -= sp.diags_array(2 * x * (1 - y**2)) @ _along(1, first)
    return (_laplacian(m) + speed * flow).tocsr()


def helmholtz(m: int = 40, wavelengths: float = 3.0) -> Any:
    """Return the Helmholtz matrix of waves in a cube with a slow lens and absorbing walls.

    Parameters
    ----------
    m : int
        Number of interior grid points along each edge.
    wavelengths : float
        Number of wavelengths along an edge, away from the lens.

    Returns
    -------
    scipy.sparse.csr_array
        A complex symmetric, indefinite matrix of order m^3.

    Examples
    --------
    >>> A = ritz.gallery.helmholtz(10, wavelengths=1)
    >>> A.shape, A.dtype
    ((1000, 1000), dtype('complex128'))
    """
    x, y, z = _grid(m)
    slowness = 1 + 0.5 * np.exp(-8 * ((x - 0.2) ** 2 + y**2 + z**2))
    wall = np.clip((np.abs([x, y, z]).max(axis=0) - 0.8) / 0.2, 0, 1) ** 2
    kh = 2 * np.pi * wavelengths / (m + 1)
    return (_laplacian(m) - sp.diags_array(kh**2 * slowness * (1 + 1j * wall))).tocsr()
