"""The quick experiments of Morgan and Wilcox (2004), through the service, over five seeds."""

import numpy as np
import pytest

from benchmarks.paper import curves
from benchmarks.paper.counts import ALLOWANCE, SEEDS, TABLES

EXAMPLE_1, *OTHERS = TABLES.values()
SLOW = ("m = 5", "m = 10", "m = 20", "m = 25", "p = 20", "p = 40", "(1220", "(170", "1e-4")
QUICK = [c for table in OTHERS for c in table if not any(mark in c.label for mark in SLOW)]


def medians(runs):
    assert all(history[-1] <= 1e-6 for run in runs for history in run.values())
    return {label: np.median([len(run[label]) - 1 for run in runs]) for label in runs[0]}


@pytest.mark.parametrize("count", EXAMPLE_1, ids=lambda count: count.label)
def test_example_1(client, count):
    assert count.ours(client) <= 1.1 * count.paper


@pytest.mark.parametrize("count", QUICK, ids=lambda count: count.label)
def test_tables(client, count):
    assert count.ours(client) <= ALLOWANCE * count.paper


@pytest.mark.parametrize("k", [5, 10])
def test_examples_3_to_5(client, k):
    matvecs = medians([curves.examples_3_to_5(client, seed, k) for seed in SEEDS])
    assert matvecs["left-right, accurate left"] < matvecs["left-right"] < matvecs["right only"]
    assert matvecs["left-right"] < matvecs["BiCGStab"]
    assert k == 10 or matvecs["right only, restart at 150"] < matvecs["right only"]


def test_example_6(client):
    matvecs = medians([curves.example_6(client, seed) for seed in SEEDS])
    assert matvecs["left-right, k = 16"] <= matvecs["BiCGStab"] / 3
