"""The examples in the docstrings of `ritz_solvers`' public names run."""

import doctest

import pytest

import ritz_solvers


@pytest.mark.parametrize("name", ritz_solvers.__all__)
def test_a_public_name_has_examples_that_run(name):
    thing, runner = getattr(ritz_solvers, name), doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(thing, globs={name: thing}):
        runner.run(test)
    assert runner.failures == 0
    assert runner.tries > 0
