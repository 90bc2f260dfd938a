"""Product counts of Morgan and Wilcox (2004), through the service: the median of five seeds."""

import numpy as np

from ritz import gallery
from support import residual

A = gallery.bidiagonal()


def test_example_1(client):
    counts = []
    for seed in range(5):
        B = gallery.right_hand_sides(A, 10, seed)
        related = np.column_stack([B[:, 0], B[:, :1] + 1e-4 * B[:, 1:]])
        row = []
        for block, options in (B, {}), (related, {"related": True}):
            matrix = client.matrix(A)
            first = matrix.solve(block[:, 0], method="gmres-dr", m=25, k=10, rtol=1e-6)
            rest = matrix.solve(block[:, 1:], method="gmres-proj", m=15, k=10, rtol=1e-6, **options)
            assert residual(A, np.column_stack([first.x, rest.x]), block) <= 1e-6
            row += [first.matvecs, rest.columns[0].matvecs, first.matvecs + rest.matvecs]
            matrix.forget()
        counts.append([*row[:3], row[5]])
    assert (np.median(counts, axis=0) <= 1.1 * np.array([280, 130, 1405, 521])).all()
