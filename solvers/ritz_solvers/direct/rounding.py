"""Factors that are computed in double precision and kept in single, a stage of panels at a time.

Curl-curl operators have true pivots of 1e-12, which elimination in single precision would lose.
Rounding the finished triangles loses nothing of the kind. A stage passes its updates on to the
later panels before it is rounded, so only it and its ancestors are ever held in double precision.
"""

import mmap
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array, single_type
from ritz_solvers.direct.analysis import Analysis

_MOST_STAGES, _LEAST_ENTRIES = 32, 1 << 20


class RoundedTriangle:
    """The entries of a triangle, in `double` until they have been moved to `single`."""

    def __init__(self, entries: int, dtype: np.dtype[Any]) -> None:
        # A page takes no memory until it is written, and can be handed back by itself.
        self._pages = mmap.mmap(-1, entries * dtype.itemsize, mmap.MAP_PRIVATE)
        with suppress(AttributeError, OSError):  # large pages are Linux's, and optional there
            self._pages.madvise(mmap.MADV_HUGEPAGE)
        self.double: Array = np.frombuffer(self._pages, dtype)
        self.single: Array = np.empty(entries, single_type(dtype))
        self._done = 0

    def round_up_to(self, stop: int) -> None:
        """Move the entries before `stop` to `single`, and free their pages of `double`."""
        self.single[self._done : stop] = self.double[self._done : stop]
        self._done = stop
        nbytes = stop * self.double.itemsize
        if whole_pages := nbytes - nbytes % mmap.PAGESIZE:
            self._pages.madvise(mmap.MADV_DONTNEED, 0, whole_pages)


def stages(analysis: Analysis) -> list[range]:
    """Runs of panels with about equal numbers of entries."""
    count = min(analysis.entries // _LEAST_ENTRIES + 1, _MOST_STAGES)
    starts = np.searchsorted(analysis.panels[:, 4], np.arange(count) * analysis.entries // count)
    bounds = np.unique([*starts, len(analysis.panels)]).tolist()
    return [range(*pair) for pair in pairwise(bounds)]


def peak_entries(analysis: Analysis) -> int:
    """The most that a triangle holds at one time, counted in entries of single precision."""
    first, width, height, start, offset = analysis.panels.T
    peak = 0
    for stage in stages(analysis):
        panel = stage[-1]
        rounded = offset[panel] + width[panel] * height[panel]
        double = rounded - offset[stage.start]
        while height[panel] > width[panel]:
            panel = np.searchsorted(first, analysis.rows[start[panel] + width[panel]], "right") - 1
            double += width[panel] * height[panel]
        peak = max(peak, int(rounded + 2 * double))
    return peak
