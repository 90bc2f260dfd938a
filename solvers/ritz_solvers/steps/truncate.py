"""A stored space cut down to fewer vectors."""

from dataclasses import replace

from ritz_solvers.harmonic import restart_basis
from ritz_solvers.spaces import Eigenspace


def truncated(space: Eigenspace, k: int) -> Eigenspace:
    """The space's k smallest harmonic Ritz vectors, or k + 1 to keep a conjugate pair whole."""
    if space.k <= k:
        return space
    P, H = restart_basis(space.H, k, most=k + 1)
    return replace(space, V=P.T @ space.V, H=H) if 0 < H.shape[1] < space.k else space
