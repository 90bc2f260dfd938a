"""A stored space as approximate eigenpairs of the user's matrix."""

from collections.abc import Iterator

from ritz_solvers.arrays import Array
from ritz_solvers.memory import Memory
from ritz_solvers.operators import Operator
from ritz_solvers.operators.shifted import Shifted
from ritz_solvers.spaces import FOR_SHIFTS, Eigenspace, SpaceKey


class Eigenpairs:
    """Smallest first. For the left side, w^H A is about theta w^H."""

    def __init__(self, A: Operator, key: SpaceKey, space: Eigenspace) -> None:
        """With a preconditioner, the pairs are those of the preconditioned form as it is."""
        self.key, self.space = key, space
        self._A = A if key.preconditioner == "none" else A.form.A
        if key == FOR_SHIFTS:  # which no reduction is used for
            self._A = Shifted(A, 0, A.dtype)
        theta, _, residuals = space.ritz_pairs
        values, self.residual_norms = self._A.form.eigenvalues(theta, residuals)
        self.values = values.conj() if key.side == "left" else values

    def vectors(self) -> Iterator[Array]:
        form = (self._A.adjoint() if self.key.side == "left" else self._A).form
        (theta, G, _), V = self.space.ritz_pairs, self.space.V[: self.space.k]
        for value, g in zip(theta, G.T, strict=True):
            # In two parts, or a real V would be copied into a complex one each time.
            yield form.eigenvector(value, g.real @ V + 1j * (g.imag @ V))


def eigenpairs(A: Operator, memory: Memory, key: SpaceKey) -> Eigenpairs | None:
    """The pairs that are stored, or that a symmetry gives."""
    space, signs = memory.spaces.get(key), A.form.A.signs
    if key.side == "left" and signs is not None and key.preconditioner == "none":
        right = memory.spaces.get(key._replace(side="right"))
        space = right.mirrored(signs) if right else None
    return Eigenpairs(A, key, space) if space else None
