"""The GMRES polynomial, applied by its roots: Loe and Morgan (2022)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ritz_solvers.base.arrays import Array, Scratch
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.deflation.harmonic import harmonic_ritz_pairs
from ritz_solvers.kernels.krylov import orthogonality
from ritz_solvers.operators import Operator
from ritz_solvers.preconditioners.base import Factory, Preconditioner, SetupError


@dataclass(frozen=True)
class GmresPolynomial(Factory):
    """A polynomial in A, from a short cycle of GMRES on a random vector."""

    degree: int = 6
    """The degree of z p(z)."""

    name = "polynomial"
    set_up_steps = 5
    needs_entries = False
    is_tuning_candidate = True

    def build(self, A: Operator) -> Stepwise[Preconditioner]:
        yield 0.0
        return Polynomial(A, _roots(A, self.degree))

    def restore(self, A: Operator, arrays: dict[str, Array]) -> Preconditioner:
        return Polynomial(A, arrays["roots"])

    def peak_bytes(self, A: Operator) -> int:
        return (self.degree + 2) * A.n * A.dtype.itemsize

    def set_up_matvecs(self, A: Operator) -> int:
        return min(self.degree, A.n)


class Polynomial(Preconditioner):
    """p(A), where 1 - z p(z) is the residual polynomial of one short GMRES cycle.

    For a real matrix, a complex root stands for its conjugate pair.
    """

    def __init__(self, A: Operator, roots: Array) -> None:
        self._A, self._roots, self._real = A, roots, A.dtype.kind != "c"
        conjugates = int(np.count_nonzero(roots.imag)) if self._real else 0
        self.matvecs = len(roots) + conjugates - 1

    @property
    def arrays(self) -> dict[str, Array]:
        return {"roots": self._roots}

    @property
    def vector_entries(self) -> int:
        return 8 * self.matvecs * self._A.n

    def apply(self, x: Array, out: Array, scratch: Scratch) -> None:
        rest, product, mixed = (scratch.like(x, (self, i)) for i in range(3))
        rest[:], out[:] = x, 0
        for i, root in enumerate(self._roots.tolist(), 1):
            step, factor = rest, 1 / root
            if self._real and root.imag:  # two roots at once, in real arithmetic
                self._A.apply_lanes(rest, mixed)
                flat = rest.ravel()
                self._A.vectors.combine(
                    mixed.ravel(), -1 / abs(root), 2 * root.real / abs(root), flat, 0, flat
                )
                step, factor = mixed, 1 / abs(root)
            factor = factor.real if self._real else factor
            self._A.vectors.update(out.ravel(), factor, step.ravel())
            if i < len(self._roots):
                self._A.apply_lanes(step, product)
                self._A.vectors.update(rest.ravel(), -factor, product.ravel())

    def _adjoint(self) -> "Polynomial":
        return Polynomial(self._A.adjoint(), self._roots.conj())


def _roots(A: Operator, degree: int) -> Array:
    """The harmonic Ritz values of a cycle of so many steps, in Leja order."""
    V, columns = np.empty((degree + 1, A.n), A.dtype), np.zeros((degree, degree + 1), A.dtype)
    V[0], j = A.vectors.random(1, A.n, A.dtype)[0], 0
    V[0] /= A.vectors.norm(V[0])
    size = 1
    while j < min(size, degree):
        A.apply(V[j], V[size])
        size, j = A.vectors.orthonormalise(V, size, columns[j], orthogonality()), j + 1
    roots: Any = harmonic_ritz_pairs(columns[:j, :size].T)[0] if np.isfinite(columns).all() else []
    usable = [z for z in roots if np.isfinite(z) and abs(z) > 1e-14 * np.abs(columns).max()]
    if not usable:
        raise SetupError("polynomial finds no roots for this matrix")
    kept = [z for z in usable if A.dtype.kind == "c" or z.imag >= 0]
    return _leja_order(np.array(kept, complex))


def _leja_order(roots: Array) -> Array:
    """Order the roots so that each is far from those before it, to keep partial products small."""
    order, score = [], np.abs(roots)
    distance = np.zeros(len(roots))
    for _ in roots:
        order.append(int(score.argmax()))
        distance += np.log(np.abs(roots - roots[order[-1]]) + 1e-300)
        score = np.where(np.isin(np.arange(len(roots)), order), -np.inf, distance)
    return roots[order]
