"""The Wilson stencil against SciPy's product with the assembled matrix, on one core."""

from statistics import median

import numpy as np

import ritz
from benchmarks.common import system, table, timed
from ritz import gallery
from ritz_solvers.operators import as_operator

ROUNDS = 200


def main() -> None:
    A = system("wilson")
    stencil = as_operator(ritz.WilsonDirac(gallery.gauge_field((8, 8, 8, 8)), 0.157))
    x = gallery.right_hand_sides(A, 1)[:, 0].copy()
    out = np.empty_like(x)
    rounds = [(timed(stencil.apply, x, out)[0], timed(A.dot, x)[0]) for _ in range(ROUNDS)]
    np.testing.assert_allclose(out, A @ x, atol=1e-13)
    ours, theirs = (f"{median(times) * 1e3:.2f}" for times in zip(*rounds, strict=True))
    ratio = median(b / a for a, b in rounds)
    print(f"\nA Wilson matvec on 8⁴ in double precision, ms: medians of {ROUNDS} paired rounds.\n")
    print(table(["stencil", "SciPy CSR", "speed-up"], [[ours, theirs, f"{ratio:.1f}"]]))
