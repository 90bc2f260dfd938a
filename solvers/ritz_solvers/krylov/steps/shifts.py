"""Systems (A - sigma I) x = b with parallel residuals, so that one Krylov space serves all.

Frommer and Glassner (1998), with the deflation of Darnell, Morgan and Wilcox (arXiv 0707.0502).
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from ritz_solvers.base.arrays import Array, Reals
from ritz_solvers.deflation.subspace import Eigenspace
from ritz_solvers.krylov.state import IterationState
from ritz_solvers.krylov.steps.arnoldi import Arnoldi
from ritz_solvers.krylov.steps.gmres import arnoldi_steps
from ritz_solvers.krylov.steps.least_squares import least_squares
from ritz_solvers.operators.shifted import Shifted, shifted
from ritz_solvers.operators.vectors import VectorOps

# Only the hardest system's residual is minimised. Another that grows this much leaves the family.
_MOST_GROWTH = 100.0


class ShiftedFamily:
    """The shifted systems' iterates, with b - (A - sigma_i I) x_i = beta_i r + gamma_i v.

    r has unit length. v is the last vector of a stored subspace, which projections cannot help
    bringing in.
    """

    def __init__(self, b: Array, shifts: Array, targets: Reals, vectors: VectorOps) -> None:
        self.vectors = vectors
        self.shifts, self.targets, self.r = shifts, targets, b / (size := vectors.norm(b))
        self.X = np.zeros((len(shifts), len(b)), np.result_type(b, shifts))
        self.beta = np.full(len(shifts), size, self.X.dtype)
        self.gamma, self._least = np.zeros_like(self.beta), abs(self.beta)
        self.active = self._least > targets

    @property
    def members(self) -> list[int]:
        """The systems that are still being solved together."""
        return [i for i, active in enumerate(self.active) if active]

    @property
    def leaders(self) -> list[int]:
        """The members whose residual can be minimised: while r is real, those of real shifts."""
        return [i for i in self.members if self.r.dtype.kind == "c" or not self.shifts[i].imag]

    @property
    def hardest(self) -> int:
        """The leader that is furthest from its target."""
        return max(self.leaders, key=lambda i: abs(self.beta[i]) / self.targets[i])

    def cycles(self, state: IterationState, enough: Callable[[], bool]) -> Iterator[None]:
        """Count cycles while a leader is unsolved. The state keeps the count and the limits."""
        while self.leaders and not state.status and not enough():
            yield
            state.report(abs(self.beta[self.active]).max(initial=0, keepdims=True))

    def move(self, V: Array, steps: dict[int, Array], factors: dict[int, complex]) -> None:
        """x_i += beta_i V steps_i, and beta_i *= factors_i. A system with no step leaves."""
        taken = [
            i for i in steps if abs(self.beta[i] * factors[i]) <= _MOST_GROWTH * self._least[i]
        ]
        for i in taken:
            _add(self.vectors, V, self.beta[i] * steps[i], self.X[i])
            self.beta[i] *= factors[i]
        self._least = np.minimum(self._least, abs(self.beta))
        self.active = np.isin(np.arange(len(self.beta)), taken) & (abs(self.beta) > self.targets)


def shifted_cycle(state: IterationState, arnoldi: Arnoldi, family: ShiftedFamily) -> Array:
    """One cycle of GMRES for the hardest system, and for the others the x with a parallel residual.

    Returns the residual in the basis V. The system and H are left shifted for the hardest.
    """
    scale = abs(family.beta[base := family.hardest])
    _shift(state, arnoldi, family.shifts[base])
    state.r, state.stopping.goal = scale * family.r[None], [family.targets[base]]
    known = arnoldi.coefficients(state.r) if arnoldi.size else None
    c = arnoldi_steps(state, arnoldi, known).c[: arnoldi.size] / scale
    H = {i: shifted(arnoldi.H, family.shifts[i] - family.shifts[base]) for i in family.members}
    w = np.zeros((arnoldi.size, 0), c.dtype)  # in an invariant subspace, no residual is left
    if arnoldi.size > arnoldi.j and np.isfinite(arnoldi.H).all():
        minimal = {i: scipy.linalg.qr(H[i])[0][:, -1:] for i in family.leaders}
        left = {
            i: abs(family.beta[i] * np.vdot(minimal[i], c)) / family.targets[i] for i in minimal
        }
        w = minimal[base := max(left, key=left.__getitem__)]

    steps, factors, size = {}, {}, np.abs(arnoldi.H).max(initial=0) or 1.0
    for i, H_i in H.items():
        square = np.hstack([H_i, size * w])
        d, rank = least_squares(square, c.astype(square.dtype))
        if rank == len(d):
            steps[i], factors[i] = d[: arnoldi.j, 0], size * d[arnoldi.j :].sum()
    family.move(arnoldi.V[: arnoldi.j], steps, factors)
    family.r = w.sum(axis=1) @ arnoldi.V
    _shift(state, arnoldi, family.shifts[base])
    return w


def shifted_projection(family: ShiftedFamily, subspace: Eigenspace) -> None:
    """The minres projection for the hardest system. The others follow, up to a multiple of v."""
    k, H = subspace.k, shifted(subspace.H, family.shifts[family.hardest])
    change = H @ least_squares(H, family.vectors.inner_products(subspace.V, family.r)[:, None])[0]
    family.vectors.add_combinations(subspace.V, -change, family.r[None])
    size, steps, missed = family.vectors.norm(family.r), {}, {}
    for i in family.members:
        H_i = shifted(subspace.H, family.shifts[i])
        d, rank = least_squares(H_i[:k], change[:k].astype(H_i.dtype))
        if rank == k:
            steps[i] = d[:, 0]
            missed[i] = family.beta[i] * (change[k:] - H_i[k:] @ d).sum()
    family.move(subspace.V[:k], steps, dict.fromkeys(steps, size))
    family.gamma[list(missed)] += list(missed.values())
    family.r /= size or 1


def _shift(state: IterationState, arnoldi: Arnoldi, shift: complex) -> None:
    assert isinstance(state.A, Shifted)
    arnoldi.shift(shift - state.A.shift)
    state.A.shift = shift


def _add(vectors: VectorOps, V: Array, c: Array, x: Array) -> None:
    """x += V c, where V may be real though x is not."""
    if V.dtype == x.dtype:
        vectors.add_combination(V, c.astype(x.dtype), x)
    else:
        x.real += c.real @ V
        x.imag += c.imag @ V
