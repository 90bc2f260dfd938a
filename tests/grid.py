"""The methods and preconditioners to test, from their registries and traits."""

from ritz_solvers.krylov.method import Trait
from ritz_solvers.krylov.methods import METHODS
from ritz_solvers.options import method_names
from ritz_solvers.preconditioners import PRECONDITIONERS as FACTORIES

# `method_names` always begins with "auto", which each `[1:]` leaves out.
EVERY_METHOD = list(method_names())
NAMED_METHODS = EVERY_METHOD[1:]
BLOCK_METHODS = [name for name in NAMED_METHODS if METHODS[name].is_block]
DEFLATED_METHODS = list(method_names(Trait.NEEDS_RIGHT_VECTORS)[1:])
ADJOINT_METHODS = list(method_names(Trait.NEEDS_ADJOINT)[1:])
BATCHED_METHODS = list(method_names(Trait.NEEDS_RIGHT_VECTORS | Trait.INTERLEAVED)[1:])

PRECONDITIONERS = list(FACTORIES)
