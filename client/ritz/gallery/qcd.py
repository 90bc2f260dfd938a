"""Quenched gauge fields, and the Wilson matrix assembled from one."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_proto.arrays import Array

_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_Z, _I = np.zeros((2, 2)), np.eye(2)
GAMMA = np.array(  # chiral basis, in which gamma_5 is diagonal
    [np.block([[_Z, -1j * s], [1j * s, _Z]]) for s in _PAULI] + [np.block([[_Z, _I], [_I, _Z]])]
)

# So that the intermediate arrays stay in cache, and take no fresh pages.
_SITES_AT_ONCE = 512


def _dagger(u: Array) -> Array:
    """Return the adjoints of matrices that are indexed [..., row, column]."""
    return np.swapaxes(u.conj(), -1, -2)


def _by_colour(links: Array) -> Array:
    """Reorder links as [mu, colour, colour, site], in which NumPy multiplies them much faster."""
    return np.ascontiguousarray(np.moveaxis(links.reshape(4, -1, 3, 3), 1, -1))


def _times(u: Array, v: Array) -> Array:
    """Multiply matrices that are indexed [row, column, site]."""
    product: Array = u[:, 0, None] * v[0]
    for k in range(1, len(v)):
        product += u[:, k, None] * v[k]
    return product


def _adjoint(u: Array) -> Array:
    """Return the adjoints of matrices that are indexed [row, column, site]."""
    return u.conj().swapaxes(0, 1)


def _neighbours(shape: tuple[int, ...]) -> Array:
    """Return each site's neighbours, indexed [forward or backward, mu, site]."""
    sites = np.arange(np.prod(shape)).reshape(shape)
    return np.array([[np.roll(sites, step, mu).ravel() for mu in range(4)] for step in (-1, 1)])


def _staple(U: Array, neighbours: Array, mu: int, x: Array) -> Array:
    """Return the sum of the six staples around the links in direction mu at the sites x."""
    if len(x) > _SITES_AT_ONCE:
        return np.dstack([_staple(U, neighbours, mu, half) for half in np.array_split(x, 2)])

    def link(direction: int, sites: Array) -> Array:
        return np.take(U[direction], sites, axis=-1)

    (up, down), total = neighbours, np.zeros((3, 3, len(x)), complex)
    for nu in set(range(4)) - {mu}:
        total += _times(link(nu, up[mu, x]), _adjoint(_times(link(nu, x), link(mu, up[nu, x]))))
        y = down[nu, x]
        total += _times(_adjoint(_times(link(mu, y), link(nu, up[mu, y]))), link(nu, y))
    return total


def _su2_heatbath(weight: Array, rng: np.random.Generator) -> Array:
    """Draw SU(2) matrices with density exp(weight * trace / 2): Kennedy and Pendleton's method."""
    a0, todo = np.empty_like(weight), np.arange(weight.size)
    while todo.size:
        r = 1 - rng.random((4, todo.size))
        delta = -(np.log(r[0]) + np.cos(2 * np.pi * r[1]) ** 2 * np.log(r[2])) / weight[todo]
        a0[todo] = 1 - delta
        todo = todo[r[3] ** 2 > 1 - delta / 2]
    a = rng.standard_normal((weight.size, 3))
    a *= (np.sqrt(1 - a0**2) / np.linalg.norm(a, axis=1))[:, None]
    return _I[:, :, None] * a0 + 1j * np.tensordot(_PAULI, a, (0, 1))


def gauge_field(
    shape: tuple[int, ...], beta: float = 6.0, sweeps: int = 40, seed: int = 0
) -> Array:
    """Generate a quenched SU(3) gauge field by heat-bath sweeps from a cold start.

    Parameters
    ----------
    shape : tuple of 4 int
        The lattice extents (X, Y, Z, T).
    beta : float
        The inverse coupling of the Wilson gauge action.
    sweeps : int
        Number of heat-bath sweeps.
    seed : int
        Seed of the random numbers.

    Returns
    -------
    complex ndarray of shape (4, X, Y, Z, T, 3, 3)
        The links, indexed ``[mu, x, y, z, t, colour, colour]``, as `WilsonDirac` takes them.

    Examples
    --------
    >>> ritz.gallery.gauge_field((2, 2, 2, 4), sweeps=5).shape
    (4, 2, 2, 2, 4, 3, 3)
    """
    rng = np.random.default_rng(seed)
    parity, neighbours = np.indices(shape).sum(axis=0).ravel() % 2, _neighbours(shape)
    U = np.tile(np.eye(3, dtype=complex)[:, :, None], (4, 1, 1, parity.size))
    for _, mu, side in np.ndindex(sweeps, 4, 2):
        here = np.flatnonzero(parity == side)
        u, staple = np.take(U[mu], here, axis=-1), _staple(U, neighbours, mu, here)
        for pair in (slice(0, 2), slice(1, 3), slice(0, 3, 2)):
            w = _times(u[pair], staple[:, pair])
            a, b = (w[0, 0] + w[1, 1].conj()) / 2, (w[0, 1] - w[1, 0].conj()) / 2
            size = np.sqrt(abs(a) ** 2 + abs(b) ** 2)
            v = np.array([[a, b], [-b.conj(), a.conj()]]) / size
            u[pair] = _times(_times(_su2_heatbath(2 * beta * size / 3, rng), _adjoint(v)), u[pair])
        U[mu][:, :, here] = u
    return np.ascontiguousarray(np.moveaxis(U, -1, 1)).reshape(4, *shape, 3, 3)


def plaquette(links: Array) -> float:
    """Return the mean plaquette of a gauge field.

    Parameters
    ----------
    links : complex ndarray of shape (4, X, Y, Z, T, 3, 3)
        The gauge field.

    Returns
    -------
    float
        The mean of Re tr(U_p) / 3. It is 1 for unit links, and about 0.594 at beta = 6.0.

    Examples
    --------
    >>> ritz.gallery.plaquette(ritz.gallery.gauge_field((2, 2, 2, 2), sweeps=0))
    1.0
    """
    U, neighbours = _by_colour(links), _neighbours(links.shape[1:5])
    staples = (_staple(U, neighbours, mu, np.arange(U.shape[-1])) for mu in range(4))
    traces = [np.einsum("ijx,jix->x", u, staple).real for u, staple in zip(U, staples, strict=True)]
    return float(np.mean(traces) / 18)


def hopping(links: Array) -> Any:
    """Assemble the hopping term D of 1 - kappa D, antiperiodic in time, as a sparse matrix."""
    sites = np.arange(np.prod(links.shape[1:5])).reshape(links.shape[1:5])
    total: Any = sp.csr_array((12 * sites.size,) * 2, dtype=complex)
    for mu in range(4):
        u = links[mu].copy()
        if mu == 3:
            u[:, :, :, -1] *= -1
        for step, link in ((1, u), (-1, np.roll(_dagger(u), 1, mu))):
            spin = np.eye(4) - step * GAMMA[mu]
            blocks = np.einsum("st,nab->nsatb", spin, link.reshape(-1, 3, 3)).reshape(-1, 12, 12)
            columns = np.roll(sites, -step, mu).ravel()
            term = sp.bsr_array((blocks, columns, np.arange(sites.size + 1))).tocsr()
            term.eliminate_zeros()
            total += term
    return total


def wilson(shape: tuple[int, ...] = (8, 8, 8, 8), kappa: float = 0.157) -> Any:
    """Return the Wilson-Dirac matrix of ``gauge_field(shape)``, assembled.

    It is antiperiodic in time, and has no even-odd reduction. `WilsonDirac` gives the same operator
    as a stencil, which is faster.

    Parameters
    ----------
    shape : tuple of 4 int
        The lattice extents (X, Y, Z, T).
    kappa : float
        The hopping parameter. The default is near the critical value.

    Returns
    -------
    scipy.sparse.csr_array
        A complex matrix of order 12 X Y Z T.

    Examples
    --------
    >>> ritz.gallery.wilson((2, 2, 2, 2), kappa=0.12).shape
    (192, 192)
    """
    d = hopping(gauge_field(shape))
    return (sp.eye_array(d.shape[0]) - kappa * d).tocsr()
