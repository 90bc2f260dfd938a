"""The parameters of the adaptive multigrid, and its set-up."""

import math
from dataclasses import dataclass

import numpy as np

from ritz_solvers.adaptive import learning
from ritz_solvers.adaptive.aggregates import coarse_shape, total_boxes
from ritz_solvers.adaptive.basis import LANES, Basis
from ritz_solvers.adaptive.cycle import TwoLevelCycle, deflated_cycle, subspace_size
from ritz_solvers.base.arrays import Array
from ritz_solvers.base.stepwise import Stepwise, spanning
from ritz_solvers.operators import Operator
from ritz_solvers.operators.wilson import StencilOperator
from ritz_solvers.preconditioners import Factory, SetupError, SetUpRequest

# On fewer aggregates, the stored eigenvectors deflate about as much as a coarse level would.
_FEWEST_AGGREGATES = 64

# A basis serves as it is up to this multiple of the kappa that it was made for.
_LIGHTER = 1.01


@dataclass(frozen=True)
class LatticeAmg(Factory):
    """Two-level adaptive aggregation multigrid (Frommer et al., 2014), deflated when coarse.

    The coarse space is learned: first by the smoother, and then by the cycle itself.
    """

    test_vectors: int = 24
    """The vectors that span the coarse space on each piece. The kernels need a multiple of 24."""
    smoothing_steps: int = 6
    sweeps: int = 6
    """The applications of the smoother to random vectors, for the first basis."""
    improvements: int = 2
    """The steps of inverse iteration after that."""

    name = "amg"
    set_up_steps = 250
    needs_entries = False
    is_tuning_candidate = is_variable = True

    def build(self, A: Operator) -> Stepwise[TwoLevelCycle]:
        return self._set_up(A, None)

    def build_for(self, A: Operator, request: SetUpRequest) -> Stepwise[TwoLevelCycle]:
        """Take over the basis of an operator on the same gauge field, such as for another mass."""
        assert isinstance(A, StencilOperator)
        related = request.related()
        basis = related.basis if isinstance(related, TwoLevelCycle) else None
        if basis and not np.array_equal(basis.origin[:-1], learning.signature(A.stencil)[:-1]):
            basis = None
        return request.claimed(self.peak_bytes(A), self.name, self._set_up(A, basis))

    def restore(self, A: Operator, arrays: dict[str, Array]) -> TwoLevelCycle:
        assert isinstance(A, StencilOperator)
        return TwoLevelCycle.from_arrays(A, arrays)

    def peak_bytes(self, A: Operator) -> int:
        assert isinstance(A, StencilOperator)
        sites, total = len(A.stencil.sites), total_boxes(A.stencil)
        boxes = math.prod(coarse_shape(A.stencil.shape)) if total else 0
        vectors = 12 * sites * (self.test_vectors + 2 * LANES) + A.n * (self.test_vectors + LANES)
        size, faces = 2 * self.test_vectors, 3 * 72 * sites
        return 8 * (vectors + faces + boxes * size * (11 * size + 5 * subspace_size(total)))

    def suits(self, A: Operator) -> bool:
        assert isinstance(A, StencilOperator)
        return total_boxes(A.stencil) >= _FEWEST_AGGREGATES and A.stencil.largest < 1e3

    def _set_up(self, A: Operator, basis: Basis | None) -> Stepwise[TwoLevelCycle]:
        assert isinstance(A, StencilOperator)
        if 6 * len(A.stencil.sites) < 2 * self.test_vectors:
            raise SetupError("amg needs a lattice of at least 8 sites")
        if not total_boxes(A.stencil):
            raise SetupError(
                "amg needs blocks of one shape on all ranks, with even extents, of at least 6 "
                f"where they are cut, but a rank has {A.stencil.shape}",
                "use another number of ranks, or no preconditioner",
            )
        steps, done = learning.smoother(A, self.smoothing_steps), 0.0
        if basis is None or abs(A.stencil.kappa) > _LIGHTER * abs(basis.origin[-1]):
            if basis is None:
                work = learning.smoothed_basis(A, steps, self.test_vectors, self.sweeps)
                done = 0.25
                basis = yield from spanning(work, 0.0, done)
                values = basis.values
            else:
                values = np.empty_like(basis.values)
            share = (0.75 - done) / self.improvements
            for _ in range(self.improvements):
                work = learning.improved(A, basis, steps, values)
                basis = yield from spanning(work, done, done + share)
                done += share
        return (yield from spanning(deflated_cycle(A, basis, steps), done, 1.0))
