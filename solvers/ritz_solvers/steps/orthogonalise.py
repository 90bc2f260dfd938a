"""Classical Gram-Schmidt, repeated when it has to be."""

from ritz_solvers.arrays import EPS, NEGLIGIBLE, Array
from ritz_solvers.kernels import dense


class GramSchmidt:
    """Orthogonalises vectors, one after another, against a growing orthonormal basis.

    One pass multiplies the basis's loss of orthogonality by the factor by which the vector
    shrinks. A second pass is made when that running bound would go over `tolerance`.
    """

    def __init__(self, tolerance: float = 0.0) -> None:
        self._tolerance = tolerance
        self._loss = EPS

    def reset(self) -> None:
        self._loss = EPS

    def __call__(self, V: Array, w: Array) -> tuple[Array, float]:
        """Make w a unit vector orthogonal to V, and return h and beta: old w = V h + beta w.

        If w lies in the span of V, beta is 0 and w is left undefined.
        """
        h, beta, original = dense.project_out(V, w)
        if self._loss * original < self._tolerance * beta:
            self._loss *= original / beta
        else:
            for _ in range(3 if len(V) else 0):
                correction, remainder, _ = dense.project_out(V, w)
                h += beta * correction
                beta *= remainder
                if not remainder < 0.5:
                    break
        return h, 0.0 if beta <= NEGLIGIBLE * original or len(V) == len(w) else beta
