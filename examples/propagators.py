"""The pion correlator and effective mass on a quenched gauge field, from 12 point sources.

python examples/pion.py [X Y Z T]
"""

import sys
import tempfile

import numpy as np

import ritz

shape = tuple(map(int, sys.argv[1:])) or (6, 6, 6, 16)
links = ritz.gallery.gauge_field(shape, beta=6.0)
dirac = ritz.WilsonDirac(links, kappa=0.150)
sources = np.eye(dirac.shape[0], 12)  # every spin and colour, at the origin

with tempfile.TemporaryDirectory() as folder, ritz.local(folder) as client:
    result = client.solve(dirac, sources, rtol=1e-10)
print(f"plaquette {ritz.gallery.plaquette(links):.4f}; {result}")

# By gamma-5 hermiticity, the correlator at rest is the propagator's squared norm on each slice.
propagator = result.x.reshape(*shape, 12, 12)
correlator = (np.abs(propagator) ** 2).sum(axis=(0, 1, 2, 4, 5))
folded = (correlator + np.roll(correlator[::-1], 1)) / 2

print(" t  correlator  effective mass")
for t in range(1, shape[3] // 2 + 1):
    mass = np.arccosh(max(1, (folded[t - 1] + folded[(t + 1) % shape[3]]) / (2 * folded[t])))
    print(f"{t:2}  {folded[t]:.4e}  {mass:.3f}")
