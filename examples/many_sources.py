"""Where does a pollutant come from? One finite-element matrix, and 49 candidate sources.

    pip install scikit-fem
    python examples/many_sources.py

Each source is a column of one call. A second call, with the adjoint, gets the same readings from
one column for each sensor.
"""

import tempfile
import time

import numpy as np
import skfem
from skfem.helpers import dot, grad

import ritz


@skfem.BilinearForm
def transport(u, v, w):
    wind = np.array([1 + w.x[1], 0.5 - w.x[0]])
    return 0.05 * dot(grad(u), grad(v)) + dot(wind, grad(u)) * v


basis = skfem.Basis(skfem.MeshTri().refined(7), skfem.ElementTriP1())
inner = basis.complement_dofs(basis.get_dofs())  # the concentration is zero on the boundary
A = transport.assemble(basis)[inner][:, inner]

places = np.linspace(0.125, 0.875, 7)
candidates = np.array(np.meshgrid(places, places)).reshape(2, -1)
sources = basis.probes(candidates).tocsr()[:, inner].T
sensors = basis.probes(np.array([[0.9, 0.9, 0.9, 0.6], [0.2, 0.5, 0.8, 0.4]])).tocsr()[:, inner]

with tempfile.TemporaryDirectory() as folder, ritz.local(folder) as client:
    matrix = client.matrix(A)
    start = time.perf_counter()
    plumes = matrix.solve(sources, rtol=1e-10)
    print(f"{A.shape[0]} unknowns, {time.perf_counter() - start:.2f} s, {plumes}")
    influence = matrix.solve(sensors.T, adjoint=True, rtol=1e-10)

readings = sensors @ plumes.x
print(f"the adjoint's readings differ by {abs(readings - (sources.T @ influence.x).T).max():.0e}")

measured = 3.7 * readings[:, 23]  # from a source of unknown strength
best = np.argmax(measured @ readings / np.linalg.norm(readings, axis=0))
print(f"the readings point to candidate {best}, at {candidates[:, best]}")
