"""Right-hand sides and initial guesses, as they are held until they are solved."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ritz_proto.arrays import Array
from ritz_proto.sparse import SparseVector


@dataclass(frozen=True, eq=False)
class SparseBlock:
    """Vectors of length n, kept sparse as they were sent. `np.asarray` expands them to rows."""

    vectors: list[SparseVector | Array]
    n: int
    dtype: np.dtype[Any]

    def __len__(self) -> int:
        return len(self.vectors)

    def __getitem__(self, which: slice) -> Self:
        return type(self)(self.vectors[which], self.n, self.dtype)

    def __array__(self, dtype: np.dtype[Any] | None = None, copy: bool | None = None) -> Array:
        if len(self) == 1 and not copy and not isinstance(whole := self.vectors[0], SparseVector):
            return np.asarray(whole[None], dtype)
        block = np.zeros((len(self), self.n), dtype or self.dtype)
        for i, vector in enumerate(self.vectors):
            if isinstance(vector, SparseVector):
                block[i][vector.indices] = vector.values
            else:
                block[i] = vector
        return block


@dataclass(frozen=True, eq=False)
class Columns:
    """Consecutive columns of a batch, each a row of `B` and, if it has a guess, of `X0`."""

    B: Array | SparseBlock
    X0: Array | SparseBlock | None = None

    def __len__(self) -> int:
        return len(self.B)

    def __getitem__(self, which: slice) -> Self:
        return type(self)(self.B[which], None if self.X0 is None else self.X0[which])

    def right_hand_sides(self) -> Iterator[Array]:
        """Yield each b as a dense vector."""
        for i in range(len(self)):
            yield np.asarray(self.B[i : i + 1])[0]
