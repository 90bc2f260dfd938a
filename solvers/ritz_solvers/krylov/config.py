"""How `auto` solves a matrix's columns."""

from dataclasses import dataclass

from ritz_solvers.krylov.method import Method, Trait
from ritz_solvers.krylov.methods import METHODS
from ritz_solvers.krylov.methods.gmres_proj import GMRES_PROJ

DIRECT = "direct"
"""In place of a method's name: iterative refinement with a complete factorisation."""

LANES = 16
"""The most columns that are solved together on one core."""


@dataclass(frozen=True, kw_only=True)
class SolverConfig:
    """A preconditioner, and a method with its settings. Each preconditioner has its subspace."""

    preconditioner: str
    method: str = GMRES_PROJ.name
    """The name of a method that runs on interleaved columns, or `DIRECT`."""
    m: int = 20
    """The matvecs between two projections."""
    single: bool = False
    """Whether the method iterates in single precision."""
    lanes: int = LANES
    """The most columns in a batch."""
    equilibrated: bool = False
    """Whether the method iterates on the system with its rows equilibrated."""

    @property
    def is_direct(self) -> bool:
        return self.method == DIRECT

    @property
    def krylov_method(self) -> Method:
        """The registered method, of a configuration that is not direct."""
        return METHODS[self.method]

    @property
    def deflates(self) -> bool:
        return not self.is_direct and Trait.NEEDS_RIGHT_VECTORS in self.krylov_method.traits

    @property
    def subspace_name(self) -> str:
        return subspace_name(self.preconditioner, equilibrated=self.equilibrated)

    def is_like(self, other: "SolverConfig") -> bool:
        """Whether the two differ only in what tuning changes."""
        return (self.subspace_name, self.deflates) == (other.subspace_name, other.deflates)

    def method_as_run(self, *, has_subspace: bool) -> str:
        """The name to report: with no subspace, GMRES-Proj is plain GMRES."""
        plain = self.deflates and not has_subspace and self.krylov_method.undeflated
        return plain.name if plain else self.method


def subspace_name(preconditioner: str, *, equilibrated: bool) -> str:
    """The name that a subspace is stored under. Equilibration changes the eigenvectors."""
    return preconditioner + ("-equilibrated" if equilibrated else "")
