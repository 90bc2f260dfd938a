"""Systems as simulation packages assemble them, each with the right-hand sides of its own job.

Nothing here is shaped for a solver: units, padding cells, absorbing layers and the order of the
unknowns are the packages' own. `size` scales the number of cells along each axis.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse as sp

from .catalogue import SOURCES, Problem


def _points(n: int, candidates: np.ndarray) -> sp.csc_array:
    rows = np.random.default_rng(0).choice(candidates, SOURCES, replace=False)
    return sp.csc_array((np.ones(SOURCES), (rows, np.arange(SOURCES))), shape=(n, SOURCES))


def _smooth_noise(shape: tuple[int, ...], width: float) -> np.ndarray:
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(1).standard_normal(shape), width)
    return field / field.std()


def elasticity(size: float = 1) -> Problem:
    """A clamped steel beam under point loads: quadratic tetrahedra, positive definite."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    across = np.linspace(0, 0.1, round(10 * size) + 1)
    mesh = skfem.MeshTet.init_tensor(np.linspace(0, 0.6, round(40 * size) + 1), across, across)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP2()), intorder=2)
    stiffness = linear_elasticity(*lame_parameters(210e9, 0.3)).assemble(basis)
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    top = np.flatnonzero(np.isclose(basis.doflocs[2, free], 0.1))
    return stiffness[free][:, free], 1e3 * _points(free.size, top)


def oseen(size: float = 1) -> Problem:
    """Linearised flow through a duct, forced at points: a Taylor-Hood saddle point in 3-D."""
    import skfem
    from skfem.helpers import ddot, div, dot, grad

    across = np.linspace(0, 1, round(11 * size) + 1)
    mesh = skfem.MeshTet.init_tensor(np.linspace(0, 2, round(22 * size) + 1), across, across)
    velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP2()), intorder=4)
    pressure = velocity.with_element(skfem.ElementTetP1())

    @skfem.BilinearForm
    def momentum(u, v, w):
        _, y, z = w.x
        return 0.01 * ddot(grad(u), grad(v)) + 16 * y * (1 - y) * z * (1 - z) * dot(
            grad(u)[:, 0], v
        )

    divergence = skfem.BilinearForm(lambda u, q, _: -div(u) * q).assemble(velocity, pressure)
    whole = sp.bmat([[momentum.assemble(velocity), divergence.T], [divergence, None]], "csr")
    walls = velocity.get_dofs(mesh.facets_satisfying(lambda x: x[0] < 2, boundaries_only=True))
    free = np.setdiff1d(np.arange(whole.shape[0]), walls.all())
    return whole[free][:, free], _points(free.size, np.arange(free.size - pressure.N))


def photonics(size: float = 1) -> Problem:
    """Light at 1550 nm in a patterned silicon slab, by ceviche: 2-D, complex, with a PML."""
    from ceviche import fdfd_ez

    cells = round(500 * size)
    permittivity = np.where(_smooth_noise((cells, cells), 6) > 0, 12.25, 2.25)
    permittivity[:60] = permittivity[-60:] = permittivity[:, :60] = permittivity[:, -60:] = 2.25
    simulation = fdfd_ez(2 * np.pi * 3e8 / 1.55e-6, 25e-9, permittivity, [20, 20])
    entries, (rows, columns) = simulation._make_A(permittivity.ravel())
    line = 40 * cells + np.arange(40, cells - 40)
    return sp.coo_array((entries, (rows, columns))), _points(cells**2, line)


def _earth(core: tuple[int, int, int], padding: int) -> tuple[Any, np.ndarray]:
    import discretize

    widths = [[(25.0, padding, -1.4), (25.0, cells), (25.0, padding, 1.4)] for cells in core]
    mesh = discretize.TensorMesh(widths, origin="CCC")
    ground = 1e-2 * 10 ** (0.7 * _smooth_noise(mesh.shape_cells, 2).ravel(order="F"))
    return mesh, np.where(mesh.cell_centers[:, 2] > 0, 1e-8, ground)


def resistivity(size: float = 1) -> Problem:
    """A DC survey, by SimPEG: stretched cells, air over uneven ground, and electrode pairs."""
    from simpeg.electromagnetics.static import resistivity as dc

    mesh, conductivity = _earth((round(56 * size), round(56 * size), round(24 * size)), 8)
    matrix = dc.Simulation3DNodal(mesh, sigma=conductivity).getA()
    x, y, z = mesh.nodes.T
    surface = np.flatnonzero((abs(z) < 1) & (np.maximum(abs(x), abs(y)) < 600 * size))
    return matrix, _points(mesh.n_nodes, surface) - _points(mesh.n_nodes, surface + 2)


def induction(size: float = 1) -> Problem:
    """A controlled-source survey at 10 Hz, by SimPEG: curl-curl on edges, complex symmetric."""
    from simpeg.electromagnetics import frequency_domain as fdem

    mesh, conductivity = _earth((round(22 * size), round(22 * size), round(14 * size)), 6)
    matrix = fdem.Simulation3DElectricField(mesh, sigma=conductivity).getA(10.0)
    x, y, z = mesh.edges_x.T
    surface = np.flatnonzero((abs(z) < 1) & (np.maximum(abs(x), abs(y)) < 250 * size))
    return matrix, -20j * np.pi * _points(mesh.n_edges, surface)


def seismic(size: float = 1) -> Problem:
    """Shots over layered rock, 10 points a wavelength at its slowest: 3-D Helmholtz with a PML."""
    shape = (round(64 * size), round(64 * size), round(44 * size))
    speed = np.linspace(1.0, 2.5, shape[2]) * (1 + 0.06 * _smooth_noise(shape, 3))
    matrix = -sp.diags_array(((2 * np.pi / 10 / speed) ** 2).ravel().astype(complex))
    for axis, cells in enumerate(shape):
        place = np.arange(2 * cells + 1) / 2
        stretch = 1 + 4j * (np.maximum(8 - np.minimum(place, cells - place), 0) / 8) ** 2
        slope = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(cells + 1, cells))
        factors = [sp.eye_array(n) for n in shape]
        factors[axis] = (
            sp.diags_array(1 / stretch[1::2]) @ slope.T @ sp.diags_array(1 / stretch[::2]) @ slope
        )
        matrix = matrix + sp.kron(sp.kron(factors[0], factors[1]), factors[2])
    return matrix, _points(
        speed.size, np.arange(speed.size).reshape(shape)[10:-10, 10:-10, 9].ravel()
    )


def grid(size: float = 1) -> Problem:
    """The power-flow Jacobian of PEGASE's 9,241 buses, by pandapower, with unit injections."""
    import pandapower
    import pandapower.networks

    network = pandapower.networks.case9241pegase()
    pandapower.runpp(network, numba=False)
    jacobian = network._ppc["internal"]["J"]
    return jacobian, _points(jacobian.shape[0], np.arange(jacobian.shape[0]))
