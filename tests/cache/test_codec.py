import numpy as np
import pytest

from ritz import gallery
from ritz_cache import codec
from ritz_solvers.adjoint import oriented
from ritz_solvers.memory import Memory
from ritz_solvers.operators import as_operator
from ritz_solvers.preconditioners import preconditioned, set_up


@pytest.mark.parametrize("name", ["polynomial", "amg", "ilu0"])
def test_a_preconditioner_made_for_the_adjoint_is_restored_for_it(name):
    A, slot = as_operator(gallery.convection_diffusion(7)), f"adjoint-preconditioner-{name}"
    AH, its_memory = oriented(A, memory := Memory(), adjoint=True)
    its_memory.keep_preconditioner(name, set_up(name, AH))
    codec.restore(again := Memory(), A, slot, *codec.encode_work(memory, A, slot))
    v, products = np.arange(float(A.n)), np.empty((2, A.n))
    for kept, out in zip((memory, again), products, strict=True):
        preconditioned(AH.form, kept.adjoint.preconditioners[name]).A.apply(v, out)
    assert products[1] == pytest.approx(products[0])
