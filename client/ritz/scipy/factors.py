"""Direct solves with one matrix: in this process or on a server, whichever is predicted faster."""

from functools import cached_property
from typing import Any

import numpy as np

from ritz.errors import InvalidInputError, LimitError
from ritz.matrix import Matrix
from ritz.results import warning_for
from ritz.scipy import costs, server
from ritz.scipy.accuracy import Magnitudes
from ritz.scipy.arguments import double
from ritz.scipy.recent import Recent, digest
from ritz.scipy.superlu import SuperLuFactors
from ritz_proto.arrays import Array

KEPT_BYTES = 256 << 20

_RTOL = 1e-13

# The solves that are expected to follow a factorisation that was asked for.
_EXPECTED_SOLVES = 200


class ServerFactors:
    """A matrix on a server. SuperLU decides any system that the server does not solve."""

    def __init__(self, A: Any, options: dict[str, Any], *, must_factorise: bool) -> None:
        """Make a handle to A. Without `must_factorise`, the server may also iterate."""
        self._A, self._options = A, options
        self._matrix: Matrix = server.client()._handle(A)
        self._preconditioner = "lu" if must_factorise else "auto"
        self._has_failed = False

    @cached_property
    def local(self) -> SuperLuFactors:
        """SuperLU's factors, which are only computed if they are needed."""
        return SuperLuFactors(self._A, self._options)

    def solve(self, b: Array, transpose: bool = False) -> tuple[Array, str]:
        """Solve with A or its transpose. Returns x, and the warning that it calls for or ""."""
        if not (finite := np.isfinite(b).all(axis=0)).all():
            x = np.full_like(b, np.nan)
            if finite.any():
                x[:, finite] = self.solve(b[:, finite], transpose)[0]
            return x, "x is not finite: b holds NaN or infinity"
        if not self._has_failed:
            if (answer := self._served(b, transpose)) is not None:
                return answer
            self._has_failed = True
            server.log.info("n = %d: the server has not solved it, so SuperLU tries", len(b))
        return self.local.solve(b, transpose)

    def _served(self, b: Array, transpose: bool) -> tuple[Array, str] | None:
        """Return the server's x, if its backward error is as small as a direct solver's."""
        rtol = _RTOL if b.dtype == double(b.dtype) else 1e-7
        try:
            result = self._matrix._solve_silently(
                b.conj() if transpose else b,
                {"rtol": rtol, "adjoint": transpose, "preconditioner": self._preconditioner},
            )
        except InvalidInputError:  # the factorisation has found it singular
            return None
        except LimitError:
            if self._preconditioner == "auto":
                return None
            self._preconditioner = "auto"
            return self._served(b, transpose)
        x = (result.x.conj() if transpose else result.x).astype(b.dtype, copy=False)
        if not warning_for(result):
            return x, ""
        with np.errstate(all="ignore"):
            side = Magnitudes(self._A.T if transpose else self._A)
            r = b - side.A @ x
            is_right = side.is_stable(r, side.terms(x, b)) and not side.warning(r, b, stable=True)
        return (x, "") if is_right else None


Factors = SuperLuFactors | ServerFactors

# A matrix that has been seen once has only its key here.
_kept: Recent[list[SuperLuFactors]] = Recent(64, KEPT_BYTES)


def suits_server(A: Any, *, must_factorise: bool) -> bool:
    """Whether a server is predicted to solve sooner than SuperLU, even if it has to be started."""
    if len(A.data) < costs.LEAST_WEIGHED:
        return False
    local = costs.likely_superlu_price(A)
    remote = costs.server_price(A, local, must_factorise=must_factorise)
    slower = max(0.0, remote.solve - local.solve) * (_EXPECTED_SOLVES if must_factorise else 1)
    saving = local.set_up - remote.set_up - slower
    if saving > server.start_seconds() or costs.exceeds_superlu(A, local):
        return bool(np.isfinite(A.data).all())
    server.forgo(saving)
    return False


def factorise(A: Any, options: dict[str, Any], *, must_factorise: bool) -> Factors:
    """Return the means to solve with a CSR or CSC matrix, which must not change afterwards."""
    if suits_server(A, must_factorise=must_factorise):
        server.log.debug("n = %d: server", A.shape[0])
        return ServerFactors(A, options, must_factorise=must_factorise)
    server.log.debug("n = %d: SuperLU", A.shape[0])
    return SuperLuFactors(A, options)


def recall_or_factorise(A: Any, options: dict[str, Any], *, must_factorise: bool) -> Factors:
    """Like `factorise`, but SuperLU's factors are kept from the second call with a matrix on."""
    key = digest(A), repr(options)
    seen = _kept.take(key)
    if seen:
        server.log.debug("n = %d: kept factors", A.shape[0])
    factors = (
        seen[0]
        if seen
        else factorise(A if seen is None else A.copy(), options, must_factorise=must_factorise)
    )
    if seen is not None and isinstance(factors, SuperLuFactors):
        _kept.put(key, [factors], factors.nbytes)
    else:
        _kept.put(key, [], 0)
    return factors
