"""Restricted additive Schwarz (Cai and Sarkis, 1999), with a subdomain on each rank."""

from functools import partial
from typing import ClassVar, TypeVar

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.errors import MemoryLimitError
from ritz_solvers.operators import CsrOperator, Operator
from ritz_solvers.preconditioners import Factory, Preconditioner, SetUpRequest, set_up
from ritz_solvers.preconditioners.ilu0 import Ilu0
from ritz_solvers.preconditioners.ilut import Ilut
from ritz_solvers.preconditioners.jacobi import Jacobi
from ritz_solvers.preconditioners.multigrid.estimates import sampled
from ritz_solvers.preconditioners.schwarz import Schwarz
from ritz_solvers.preconditioners.schwarz.subdomains import wave_in
from ritz_solvers.spread.csr import SpreadCsr
from ritz_solvers.spread.halo import Halo
from ritz_solvers.spread.overlap import Overlap
from ritz_solvers.spread.preconditioner import Padded, SpreadFactory

T = TypeVar("T")

# A subdomain takes a further layer only while its overlap is less than this share of its own rows.
_MOST_OVERLAP = 0.2

_SAMPLED_ROWS = 50_000

# Other matrices make way for factors of up to so many times the memory of a rank's rows.
_FACTOR_COPIES = 40


class _OnSubdomains(SpreadFactory):
    """One of the ordinary preconditioners on each rank's rows, with some layers of overlap."""

    local: ClassVar[Factory]
    layers: ClassVar[int]

    def build_for(self, A: Operator, request: SetUpRequest) -> Stepwise[Preconditioner]:
        nbytes = self.peak_bytes(A)
        if isinstance(self.local, Schwarz):
            nbytes = max(nbytes, min(request.room, _FACTOR_COPIES * A.nbytes))
        room = request.room - self._overlap_bytes(A)
        own = SetUpRequest(room=room, claimed=partial(_within, room), exact=request.exact)
        return request.claimed(nbytes, self.name, self._built(self.as_spread(A), own))

    def peak_bytes(self, A: Operator) -> int:
        return self._overlap_bytes(A) + self.local.peak_bytes(A)

    def _overlap_bytes(self, A: Operator) -> int:
        if not self.layers:
            return 0
        return int((1 + _MOST_OVERLAP) * (A.dtype.itemsize + 4) * A.entries)

    def _built(self, A: SpreadCsr, request: SetUpRequest) -> Stepwise[Preconditioner]:
        overlap = Overlap.of(A.matrix, self.layers, _MOST_OVERLAP)
        halo, block = overlap.halo, overlap.block
        if isinstance(self.local, Schwarz) and (wave := _outgoing_wave(A)):
            block = sp.csr_array(block + sp.diags_array(wave * overlap.cut_off))
        subdomain = CsrOperator(block.indptr, block.indices, block.data)
        work = set_up(self.local, subdomain, request)
        return Padded(A, _Restricted(halo, (yield from A.ranks.in_step(work))))


class SpreadJacobi(_OnSubdomains):
    name, set_up_steps = Jacobi.name, Jacobi.set_up_steps
    local = Jacobi()
    layers = 0
    is_tuning_candidate = True


class SpreadIlu0(_OnSubdomains):
    name, set_up_steps = Ilu0.name, Ilu0.set_up_steps
    local = Ilu0()
    layers = 1
    is_tuning_candidate = True


class SpreadIlut(_OnSubdomains):
    name, set_up_steps = Ilut.name, Ilut.set_up_steps
    local = Ilut()
    layers = 1


class SpreadSchwarz(_OnSubdomains):
    """Each subdomain is factorised, or cut further if its factors do not fit."""

    name, set_up_steps = Schwarz.name, Schwarz.set_up_steps
    local = Schwarz(parts=1)
    layers = 2


class _Restricted(Preconditioner):
    """Solves on the subdomain, and keeps the rank's own rows of the result."""

    def __init__(self, halo: Halo, M: Preconditioner, *, is_adjoint: bool = False) -> None:
        self._halo, self.inner, self._is_adjoint = halo, (M,), is_adjoint

    def apply(self, x: Array, out: Array, scratch: Scratch) -> None:
        rows = len(x)
        r, z = scratch.of((2, rows + len(self._halo.wanted), x.shape[1]), x.dtype, self)
        r[:rows] = x
        r[rows:] = 0 if self._is_adjoint else self._halo.fetch(x)
        self.inner[0].apply(r, z, scratch)
        out[:] = z[:rows]
        if self._is_adjoint:
            self._halo.add_to_owners(z[rows:], out)

    @property
    def multiplications(self) -> int:
        return self.inner[0].multiplications

    def _adjoint(self) -> "_Restricted":
        return _Restricted(self._halo, self.inner[0].adjoint, is_adjoint=not self._is_adjoint)


def _within(room: int, nbytes: int, name: str, work: Stepwise[T]) -> Stepwise[T]:
    """Let a rank's set-up run if it fits in `room`. It evicts nothing, as ranks' needs differ."""
    if nbytes > room:
        raise MemoryLimitError.for_set_up(name, nbytes, room)
    return work


def _outgoing_wave(A: SpreadCsr) -> complex:
    """`outgoing_wave` from a sample of all ranks' rows, as some may have nothing that absorbs."""
    if A.dtype.kind != "c":
        return 0
    diagonal = A.diagonal()
    if not A.vectors.everywhere(diagonal.all()):
        return 0
    rows = sampled(A.rows, _SAMPLED_ROWS // A.ranks.count + 1)
    sums = A.matrix.rows_at(rows).sum(axis=1) / diagonal[rows]
    return wave_in(np.concatenate(A.ranks.of_all(sums)))
