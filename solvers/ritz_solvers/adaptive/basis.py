"""The coarse space: test vectors, cut into a piece for each aggregate and chirality.

Keeping the chiralities apart gives the coarse operator a gamma_5 too.
"""

from dataclasses import dataclass

import numpy as np

from ritz_solvers.adaptive.aggregates import Aggregates
from ritz_solvers.base.arrays import Array
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.kernels.blocks import GROUP, BlockMatrix

LANES = 8
"""The vectors that the set-up works on at once."""

_PIECES_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class Basis:
    """N orthonormal vectors on each piece. A coarse vector is [aggregate, chirality, N]."""

    aggregates: Aggregates
    values: Array
    """(pieces, unknowns of a piece, N), with the sites in the order of `Aggregates.members`."""
    test_vectors: Array
    """The vectors that it was made from, as coarse vectors in N columns."""
    origin: Array
    """The `signature` of the operator that it was made for."""

    @property
    def size(self) -> int:
        """N, the number of vectors on each piece."""
        return int(self.values.shape[2])

    def prolongation(self, *, to_even: bool = False, sites: Array | None = None) -> BlockMatrix:
        """P, to the whole lattice or to vectors of the even sites. `sites` marks those to keep."""
        members = self.aggregates.even_members >> 1 if to_even else self.aggregates.members
        members = members if sites is None else np.where(sites[members], members, -1)
        coarse = np.arange(len(self.values) * self.size // GROUP, dtype=np.int32)
        return BlockMatrix(self.values, _groups(members), coarse.reshape(len(self.values), -1))


def empty_values(aggregates: Aggregates, size: int) -> Array:
    count, sites = aggregates.members.shape
    return np.empty((2 * count, GROUP * sites, size), np.complex64)


def insert(values: Array, aggregates: Aggregates, first: int, vectors: Array) -> None:
    """Cut interleaved vectors of the whole lattice into `values`, from column `first` on."""
    groups, count = _groups(aggregates.members), vectors.shape[1]
    by_group = vectors.reshape(-1, GROUP, count)
    for part in _parts(len(values)):
        pieces = by_group[groups[part]]
        pieces[groups[part] < 0] = 0
        values[part, :, first : first + count] = pieces.reshape(len(pieces), -1, count)


def orthonormalised(aggregates: Aggregates, values: Array, origin: Array) -> Stepwise[Basis]:
    """Make each piece's vectors orthonormal in place, by a Cholesky QR in double precision."""
    size = values.shape[2]
    factors = np.empty((len(values), size, size), values.dtype)
    for part in _parts(len(values)):
        pieces = values[part].astype(np.complex128)
        gram = pieces.conj().swapaxes(1, 2) @ pieces
        gram += 1e-14 * np.trace(gram, axis1=1, axis2=2)[:, None, None] * np.eye(size)
        factors[part] = R = np.linalg.cholesky(gram).conj().swapaxes(1, 2)
        values[part] = pieces @ np.linalg.inv(R)
        yield part.start / len(values)
    return Basis(aggregates, values, factors.reshape(-1, size), origin)


def _groups(members: Array) -> Array:
    """For each piece, its groups of six unknowns: one chirality of each site."""
    groups = np.where(members[:, None] < 0, -1, 2 * members[:, None] + np.arange(2)[:, None])
    return groups.reshape(2 * len(members), -1).astype(np.int32)


def _parts(count: int) -> list[slice]:
    return [slice(low, low + _PIECES_AT_ONCE) for low in range(0, count, _PIECES_AT_ONCE)]
