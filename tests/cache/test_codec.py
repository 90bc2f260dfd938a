import json
from dataclasses import fields

import numpy as np
import pytest

from ritz import gallery
from ritz_cache.storage import codec
from ritz_cache.storage.plans import decode_plan, encode_plan
from ritz_solvers.base.stepwise import completed
from ritz_solvers.krylov.config import SolverConfig
from ritz_solvers.operators import as_operator
from ritz_solvers.planner.cache.adjoint import oriented
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.planner.cache.plans import Choice, MatrixPlan
from ritz_solvers.preconditioners import PRECONDITIONERS, preconditioned, set_up


@pytest.mark.parametrize("name", ["polynomial", "amg", "ilu0"])
def test_a_preconditioner_made_for_the_adjoint_is_restored_for_it(name):
    A, slot = as_operator(gallery.convection_diffusion(7)), f"adjoint-preconditioner-{name}"
    AH, its_cache = oriented(A, cache := MatrixCache(), adjoint=True)
    its_cache.keep_preconditioner(name, completed(set_up(PRECONDITIONERS[name], AH)))
    codec.restore(again := MatrixCache(), A, slot, *codec.encode_work(cache, A, slot))
    v, images = np.arange(float(A.n)), np.empty((2, A.n))
    for kept, out in zip((cache, again), images, strict=True):
        preconditioned(AH.system, kept.adjoint.preconditioners[name]).A.apply(v, out)
    assert images[1] == pytest.approx(images[0])


PLAN = MatrixPlan(
    config=SolverConfig(preconditioner="amg", method="cg", m=np.int64(7), single=True, lanes=4),
    reasons=("a", "b"),
    tried=("lu",),
    seconds=np.float64(0.25),
    choices=(Choice(name="amg", predicted_seconds=1.5, measured_seconds=2.5, predicted_bytes=9),),
)


def test_every_field_of_a_plan_is_stored():
    stored = json.loads(json.dumps(encode_plan(PLAN)))
    for kind, part in (
        (MatrixPlan, stored),
        (SolverConfig, stored["recipe"]),
        (Choice, *stored["choices"]),
    ):
        assert len(part) == len(fields(kind))
    assert decode_plan(stored) == PLAN
    assert decode_plan(stored).choices[0].measured_seconds == 2.5


def test_unknown_fields_of_a_plan_are_ignored_and_missing_ones_have_defaults():
    stored = encode_plan(PLAN)
    for part in stored, stored["recipe"], stored["choices"][0]:
        part["from_a_later_release"] = 1
    assert decode_plan(stored) == PLAN
    bare = decode_plan({"recipe": {"preconditioner": "ilu0"}})
    assert bare == MatrixPlan(config=SolverConfig(preconditioner="ilu0"))


def test_work_that_needs_what_this_release_lacks_is_passed_over():
    A, cache = as_operator(np.eye(2)), MatrixCache()
    codec.restore(cache, A, "preconditioner-later", {"values": np.ones(2)}, {})
    for recipe in {"preconditioner": "later"}, {"preconditioner": "none", "method": "later"}:
        codec.restore(cache, A, "plan-auto", {}, {"findings": {"recipe": recipe}})
    assert (cache.preconditioners, cache.plans) == ({}, {})
