"""Interpolation from a level's coarse points, with real weights and a few entries a row."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_solvers.kernels import interpolate
from ritz_solvers.kernels.coarsen import COARSE
from ritz_solvers.preconditioners.multigrid.coarsening import Connections
from ritz_solvers.preconditioners.multigrid.pieces import Steps, by_rows, row_pointer

# The most entries in a row. The usual 4 makes a cycle a tenth dearer, and rarely saves one.
_WIDTH = 3


def interpolation(graph: Connections, *, aggressive: bool) -> Steps[Any]:
    """The prolongation P. With no coarse point it is one column of zeros.

    It is extended+i (De Sterck, Falgout, Nolting and Yang, Numer. Linear Algebra Appl. 15, 2008).
    Aggressive coarsening leaves points out of that formula's reach, and takes Stueben's multipass
    interpolation, improved by one relaxation sweep.
    """
    coarse = graph.state == COARSE
    n, m, indptr = len(coarse), int(np.count_nonzero(coarse)), graph.couplings[0]
    counts = coarse.astype(np.uint8)
    columns, weights = np.empty((n, _WIDTH), np.uint32), np.empty((n, _WIDTH))
    columns[coarse, 0], weights[coarse, 0] = np.arange(m), 1
    room = m + int(np.diff(indptr).max()) + 2
    work = np.full(n, -1, np.int32), np.empty(room, np.uint32), np.zeros(room)
    shared = *graph.strong, graph.excess, counts, columns, weights, *work
    if aggressive:
        known = np.zeros(n, bool)
        while np.count_nonzero(counts) > np.count_nonzero(known):
            known = counts > 0
            yield from by_rows(interpolate.average, indptr, ~known, known, *shared)
        yield from by_rows(interpolate.average, indptr, ~coarse, known, *shared)
    else:
        yield from by_rows(interpolate.extended, indptr, *graph.couplings, graph.state, *shared)
    pointer = row_pointer(counts)
    indices, values = np.empty(pointer[-1], np.int32), np.empty(pointer[-1])
    interpolate.compress(counts, columns, weights, indices, values)
    return sp.csr_array((values, indices, pointer), (n, max(m, 1)))
