"""`ritz_solvers.Solver` and the client take the same options and give the same results."""

import inspect
from contextlib import nullcontext
from dataclasses import fields

import numpy as np
import pytest

import ritz
import ritz_solvers
from ritz.options import Options
from support import random_matrix


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def test_they_have_the_same_options():
    parameters = inspect.signature(ritz_solvers.Solver.solve).parameters
    keywords = set(parameters) - {"self", "b", "options", "callback"}  # a server sends no iterates
    assert set(Options.__annotations__) == keywords | {f.name for f in fields(ritz_solvers.Options)}


def test_their_statuses_are_equal():
    assert [ritz_solvers.Status[status.name] for status in ritz.Status] == list(ritz.Status)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "gmres-dr", "m": 30.0, "k": np.int64(5), "rtol": None, "shifts": None},
        {"method": "bicgstab", "max_matvecs": 10},
        {"method": "gmres", "shifts": np.array([-1, -2 + 1j])},
    ],
)
def test_their_results_agree_field_by_field(client, options):
    A, reports = random_matrix(100), ([], [])
    B = np.column_stack([np.ones(100), np.zeros(100)])
    ours = ritz_solvers.Solver(A).solve(B, progress=reports[0].append, **options)
    with pytest.warns(ritz.ConvergenceWarning) if not ours.converged else nullcontext():
        theirs = client.solve(A, B, progress=reports[1].append, **options)
    pairs = [(ours, theirs), *zip(ours.columns, theirs.columns, strict=True)]
    for mine, other in pairs:
        for name in public(other) - {"plot", "columns"}:
            expected = getattr(other, name)
            is_numeric = isinstance(expected, float | np.ndarray)
            assert getattr(mine, name) == (
                pytest.approx(expected, 1e-3) if is_numeric else expected
            )
    assert public(reports[0][-1]) == public(reports[1][-1])


def test_both_suggest_an_option_for_a_misspelt_one(client):
    for solve in ritz_solvers.Solver(np.eye(2)).solve, client.matrix(np.eye(2)).solve:
        with pytest.raises(ValueError, match="did you mean rtol"):
            solve(np.ones(2), rtoll=1e-3)
