"""A matrix's inverse as a SciPy LinearOperator."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ritz.errors import RitzError
from ritz.options import Options
from ritz.results import Result, warning_for
from ritz_proto.arrays import Array


def inverse(
    solve: Callable[[Array, Options], Result], n: int, dtype: np.dtype[Any], options: Options
) -> "LinearOperator[Any]":
    """Return an operator whose products are calls of `solve`, and raise if they do not converge."""
    forward, backward = (partial(_apply, solve, options, adjoint) for adjoint in (False, True))
    return LinearOperator((n, n), forward, backward, forward, dtype, backward)


def _apply(
    solve: Callable[[Array, Options], Result], options: Options, adjoint: bool, b: Array
) -> Array:
    result = solve(b, options | {"adjoint": adjoint != options.get("adjoint", False)})
    # A warning would not stop a caller such as `eigs` from using a wrong vector.
    if message := warning_for(result):
        raise RitzError(message, "NOT_CONVERGED")
    return result.x
