"""Where an iteration that proves slow is finished: by SuperLU here, or on a server."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ritz.canonical import is_sparse
from ritz.errors import LimitError
from ritz.options import Options
from ritz.scipy import costs, server
from ritz.scipy.accuracy import probe
from ritz.scipy.arguments import System, compressed, summed
from ritz.scipy.costs import Price
from ritz.scipy.factors import KEPT_BYTES
from ritz.scipy.recent import Recent, digest
from ritz.scipy.superlu import SuperLuFactors
from ritz_proto.arrays import Array

# The share of a predicted saving that is counted on, as Krylov methods speed up towards their end.
_CERTAINTY = 0.5


@dataclass
class _Record:
    """What is remembered of a matrix."""

    superlu: Price | None = None
    factors: SuperLuFactors | None = None
    is_on_server: bool = False
    is_singular: bool = False
    last_seconds: float = 0.0
    """What iterating to the end has taken, or would have taken, in the last solve."""
    forgone: float = 0.0
    """What a set-up would have saved the past solves."""


_records: Recent[_Record] = Recent(64, KEPT_BYTES)


class Escalation:
    """Decides, for one solve, when to stop iterating, and then finishes it.

    A set-up is paid for once this solve's remaining iterations and the matrix's past ones would
    cost as much.
    """

    def __init__(self, A: Any) -> None:
        self._A, self._key = A, digest(A)
        seen = _records.take(self._key)
        self._record, self._is_seen = seen or _Record(), seen is not None
        self._least = costs.least_superlu_price(A)
        self._has_tried = False

    @property
    def last_seconds(self) -> float:
        """What iterating has cost with this matrix the last time, or 0."""
        return self._record.last_seconds

    @property
    def is_singular(self) -> bool:
        """Whether a factorisation has found the matrix singular to working precision."""
        return self._record.is_singular

    @property
    def is_possible(self) -> bool:
        """Whether `finish` is still untried in this solve, and the matrix not known as singular."""
        return not (self._has_tried or self._record.is_singular)

    def pays(self, remaining: float, allowed: float) -> bool:
        """Whether `finish` beats `remaining` seconds of iterating, within the `allowed` seconds."""

        def beats(price: Price) -> bool:
            saving = _CERTAINTY * (remaining - price.solve)
            return saving > 0 and saving + record.forgone >= price.set_up and sum(price) <= allowed

        record = self._record
        is_set_up = record.factors or record.is_on_server
        least = Price(min(self._least.set_up, costs.SERVER_SECONDS), self._least.solve)
        return self.is_possible and bool(is_set_up or beats(least)) and beats(self._best()[0])

    def finish(self, system: System, x: Array, matvecs: int | None) -> Array | None:
        """Return a better x than this one, or None. A server may take so many more matvecs."""
        self._has_tried = True
        _, is_remote = self._best()
        return self._on_server(system, x, matvecs) if is_remote else self._here(system)

    def close(self, seconds: float) -> None:
        """Remember the matrix, and what iterating to the end has cost or would have cost."""
        record = self._record
        record.last_seconds = seconds
        record.forgone += max(0.0, seconds - (record.superlu or self._least).solve)
        if record.superlu and not record.is_on_server:
            remote = costs.server_price(self._A, record.superlu, must_factorise=False)
            server.forgo(min(seconds, record.superlu.set_up) - sum(remote))
        _records.put(self._key, record, record.factors.nbytes if record.factors else 0)

    def _best(self) -> tuple[Price, bool]:
        """Return the lower price, and whether it is the server's."""
        record = self._record
        if record.superlu is None:
            record.superlu = costs.greatest_superlu_price(self._canonical(copy=False))
        local = record.superlu
        remote = costs.server_price(self._A, local, must_factorise=False)
        if record.factors or record.is_on_server:
            return Price(0, (local if record.factors else remote).solve), record.is_on_server
        if costs.exceeds_superlu(self._A, local):
            local = Price(np.inf, np.inf)
        if sum(local) > sum(remote):
            remote = Price(remote.set_up + server.start_seconds(), remote.solve)
        return (remote, True) if sum(remote) < sum(local) else (local, False)

    def _canonical(self, *, copy: bool) -> Any:
        return summed(self._A if is_sparse(self._A) else compressed(self._A), copy=copy)

    def _here(self, system: System) -> Array | None:
        record, factors = self._record, self._record.factors
        server.log.debug("n = %d: %s", len(system.b), "kept factors" if factors else "SuperLU")
        if factors is None:
            factors = _regular_factors(self._canonical(copy=self._is_seen))
            if factors is None:
                record.is_singular = True
                return None
            record.factors = factors if self._is_seen else None
        return factors.solve(system.b)[0]

    def _on_server(self, system: System, x: Array, matvecs: int | None) -> Array | None:
        server.log.debug("n = %d: server", len(x))
        options: Options = {
            "x0": x if x.any() and np.isfinite(x).all() else None,
            "rtol": system.solver_rtol,
            "atol": system.atol,
            "max_matvecs": matvecs,
        }
        try:
            result = server.client()._handle(self._A)._solve_silently(system.b, options)
        except LimitError as error:
            server.log.info("n = %d: the iteration goes on here, as %s", len(x), error)
            return None
        self._record.is_on_server = True
        return result.x


def _regular_factors(A: Any) -> SuperLuFactors | None:
    """Return SuperLU's factors, or None if A is singular to working precision.

    Those would add any vector of the null space to x, where a Krylov method adds none.
    """
    try:
        factors = SuperLuFactors(A, {})
    except RuntimeError:
        return None
    _, warning = factors.solve(abs(A) @ np.ones(A.shape[0]) * probe(A))
    return None if warning else factors
