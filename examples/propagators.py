"""Quark propagators from a gauge file, and from them the pion's correlator and effective mass.

    python examples/propagators.py [GAUGE_FILE [KAPPA]]

The file is NERSC, ILDG or MILC. With none, a small quenched field is generated.
"""

import sys
import tempfile

import numpy as np

import ritz

links = ritz.read_gauge(sys.argv[1]) if sys.argv[1:] else ritz.gallery.gauge_field((4, 4, 4, 12))
dirac = ritz.WilsonDirac(links, kappa=float(sys.argv[2]) if sys.argv[2:] else 0.15)
shape = links.shape[1:5]
sources = np.eye(dirac.shape[0], 12)  # every spin and colour, at the origin

with tempfile.TemporaryDirectory() as folder, ritz.local(folder) as client:
    result = client.solve(dirac, sources, rtol=1e-10)
print(f"{dirac}, plaquette {ritz.gallery.plaquette(links):.6f}\n{result}")

# By gamma-5 hermiticity, the correlator at rest is the propagator's squared norm on each slice.
propagator = result.x.reshape(*shape, 12, 12)
correlator = (np.abs(propagator) ** 2).sum(axis=(0, 1, 2, 4, 5))
folded = (correlator + np.roll(correlator[::-1], 1)) / 2

print(" t  correlator  effective mass")
for t in range(1, shape[3] // 2 + 1):
    mass = np.arccosh(max(1, (folded[t - 1] + folded[(t + 1) % shape[3]]) / (2 * folded[t])))
    print(f"{t:2}  {folded[t]:.4e}  {mass:.3f}")
