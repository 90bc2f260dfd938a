"""Residual norms against products."""

from array import array

import numpy as np

from ritz_solvers.arrays import Reals


class History:
    """The residual norms of the columns of a block, as products are spent on it."""

    def __init__(self, norms: list[float]) -> None:
        self._columns = len(norms)
        self._matvecs = array("q", [0])
        self._norms = array("d", norms)

    def record(self, matvecs: int, norms: list[float]) -> None:
        self._matvecs.append(matvecs)
        self._norms.extend(norms)

    def record_each(self, before: int, each: int, norms: list[float]) -> None:
        """A single column's norms after consecutive steps of `each` products."""
        self._matvecs.extend(range(before + each, before + each * len(norms) + 1, each))
        self._norms.extend(norms)

    def of_column(self, column: int, matvecs: int) -> Reals:
        """A column's norm at the start and after each product of its share of `matvecs`.

        A block's products are shared out evenly, so that the shares add up to the total.
        """
        if self._columns == 1 and self._matvecs == array("q", range(matvecs + 1)):
            return np.array(self._norms)  # one norm was recorded after each product
        share = len(range(column, matvecs, self._columns))
        moments = np.arange(share + 1) * self._columns
        latest = np.searchsorted(self._matvecs, moments, side="right") - 1
        latest[0] = 0
        return np.array(self._norms[column :: self._columns])[latest]
