"""Implicit Euler for heat in a recirculating flow, in which each step's b is the last step's x.

python examples/time_stepping.py
"""

import tempfile

import numpy as np
import scipy.sparse as sp

import ritz

STEPS, DT = 40, 0.002

L = 33**2 * ritz.gallery.convection_diffusion(32)  # on the unit cube, whose grid spacing is 1/33
A = sp.eye_array(L.shape[0]) + DT * L

grid = np.linspace(0, 1, 34)[1:-1]
x, y, z = np.meshgrid(grid, grid, grid, indexing="ij")
heat = np.exp(-((x - 0.3) ** 2 + (y - 0.5) ** 2 + (z - 0.5) ** 2) / 0.01).ravel()


def right_hand_sides():
    for _ in range(STEPS):
        yield heat  # `stream` asks for it only after the loop below has updated it


with tempfile.TemporaryDirectory() as folder, ritz.local(folder) as client:
    print("step  time   peak       matvecs  method")
    for step, result in enumerate(client.matrix(A).stream(right_hand_sides(), related=True), 1):
        heat = result.x
        if step <= 2 or step % 10 == 0:
            print(
                f"{step:4}  {step * DT:.3f}  {heat.max():.6f}  {result.matvecs:8}  {result.method}"
            )
