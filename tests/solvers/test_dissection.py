"""Nested dissection: its separators, its threads, and METIS's processes."""

import os
import select
import signal
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from scipy.sparse.csgraph import maximum_flow

from awkward import laplacian
from ritz_solvers import direct
from ritz_solvers.base.stepwise import completed
from ritz_solvers.direct import dissection
from ritz_solvers.direct.amd import minimum_degree_order
from ritz_solvers.direct.dissection import bisection, separator
from ritz_solvers.direct.dissection.metis import Metis
from ritz_solvers.direct.dissection.separator import SEPARATOR, vertex_separator
from ritz_solvers.direct.graph import Graph
from ritz_solvers.runtime.cores import Cores


def adjacency(A):
    G = sp.csr_array(sp.triu(A, 1) != 0)
    return sp.csr_array(G + G.T)


def box(m):
    """The graph of the 27-point stencil."""
    line = sp.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(m, m))
    return adjacency(sp.kron(sp.kron(line, line), line).tocsr())


def graph_of(G, weights=1):
    weights = np.full(G.shape[0], weights, np.int32)
    return Graph(G.indptr.astype(np.int64), G.indices.astype(np.int32), weights)


def ordering(G):
    return dissection.nested_dissection_order(graph_of(G), np.arange(G.shape[0], dtype=np.int32))


def multiplications(A):
    """Those of minimum degree and of nested dissection."""
    rival = completed(direct.minimum_degree(completed(direct.scale(sp.csr_array(A)))))
    return rival.multiplications, completed(direct.dissect(rival)).multiplications


@pytest.fixture
def children(monkeypatch):
    started, start = [], subprocess.Popen

    def recorded(*args, **options):
        started.append(start(*args, **options))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", recorded)
    return started


@pytest.mark.parametrize("seed", range(30))
def test_the_separator_weighs_as_much_as_the_maximum_flow_across_the_band(seed):
    rng, m, sink = np.random.default_rng(seed), 150, seed % 2
    points = rng.random((m, 2))
    G = adjacency(np.linalg.norm(points[:, None] - points, axis=2) < rng.uniform(0.08, 0.25))
    graph = graph_of(G, rng.integers(1, 2 + seed % 7, m))
    at_edge = points[:, 0] < 0.2, points[:, 0] > 0.8
    at_edge[0][0] = at_edge[1][0] = True
    touches = (at_edge[0] + 2 * at_edge[1]).astype(np.int8)
    sides = separator._minimum_cut(graph.indptr, graph.indices, graph.weights, touches, sink)
    assert G[sides == 0][:, sides == 1].nnz == 0
    assert not (at_edge[0] & (sides == 1) | at_edge[1] & (sides == 0)).any()

    limits = np.zeros((2 * m + 2,) * 2, np.int32)  # node i is entered as i and left as m + i
    limits[:m, m:-2], limits[m:-2, :m] = np.diag(graph.weights), 10_000 * G.toarray()
    limits[-2, :m], limits[m:-2, -1] = (10_000 * each for each in at_edge)
    flow = maximum_flow(sp.csr_array(limits), 2 * m, 2 * m + 1).flow_value
    assert graph.weights[sides == SEPARATOR].sum() == flow


def test_a_ragged_cut_is_moved_to_a_plane():
    x = np.arange(16**3) // 16**2
    halves = x + np.random.default_rng(0).uniform(-1, 1, len(x)) > 7.5
    sides = vertex_separator(graph_of(box(16)), halves.astype(np.int8))
    assert np.count_nonzero(sides == SEPARATOR) == 16**2
    assert np.ptp(x[sides == SEPARATOR]) == 0


def test_a_seven_point_stencil_is_cut_diagonally():
    graph = graph_of(adjacency(laplacian(16, 3)))
    sides = vertex_separator(graph, bisection.by_levels(graph))
    assert np.count_nonzero(sides == SEPARATOR) <= 0.75 * 16**2


def test_minimum_degree_counts_a_halo_and_leaves_it_out():
    line = graph_of(adjacency(laplacian(30, 1)))
    assert_array_equal(completed(minimum_degree_order(line, halo=5)), np.arange(25))
    order = completed(minimum_degree_order(graph_of(box(6)), halo=100))
    assert_array_equal(np.sort(order), np.arange(6**3 - 100))


@pytest.mark.parametrize("kind", ["with METIS", "without METIS", "with a dense row"])
def test_a_cube_takes_far_fewer_flops_than_by_minimum_degree(kind, monkeypatch):
    A = laplacian(24, 3)
    if kind == "without METIS":
        monkeypatch.setitem(sys.modules, "pymetis", None)
    elif kind == "with a dense row":
        A = sp.bmat([[A, mean := np.ones((24**3, 1))], [mean.T, [[24.0**3]]]])
    by_degree, dissected = multiplications(A)
    assert dissected < 0.6 * by_degree


def test_two_threads_give_the_same_order(monkeypatch):
    monkeypatch.setattr(dissection, "_ROUND_SECONDS", 0.002)
    alone = completed(ordering(G := box(20)))
    with Cores(2).hold():
        assert_array_equal(completed(ordering(G)), alone)
    assert_array_equal(np.sort(alone), np.arange(20**3))


@pytest.mark.parametrize("kind", ["no edges", "star", "clique", "islands"])
def test_graphs_with_no_good_separator_are_ordered(kind):
    star = sp.coo_array((np.ones(3000), ([0] * 3000, range(3000))), (3000, 3000))
    G = {
        "no edges": lambda: adjacency(sp.eye_array(3000)),
        "star": lambda: adjacency(star),
        "clique": lambda: adjacency(np.ones((1000, 1000))),
        "islands": lambda: adjacency(sp.block_diag([box(3)] * 100 + [box(12), sp.eye_array(999)])),
    }[kind]()
    assert_array_equal(np.sort(completed(ordering(G))), np.arange(G.shape[0]))


def test_a_cut_that_fails_is_not_tried_again(monkeypatch):
    tries = []

    def counted(graph, halves):
        tries.append(graph.nodes)
        return vertex_separator(graph, halves)

    monkeypatch.setattr(dissection, "vertex_separator", counted)
    clique = graph_of(adjacency(np.ones((20, 20))), weights=100)
    order = completed(dissection.nested_dissection_order(clique, np.arange(20, dtype=np.int32)))
    assert_array_equal(np.sort(order), np.arange(20))
    assert tries == [20]


def test_closing_a_dissection_ends_its_child(children, monkeypatch):
    monkeypatch.setattr(dissection, "_ROUND_SECONDS", 0.0)
    next(work := ordering(box(20)))
    work.close()
    assert [child.returncode for child in children] == [-9]


def test_a_child_that_dies_is_replaced(children, monkeypatch):
    monkeypatch.setattr(dissection, "_ROUND_SECONDS", 0.0)
    next(work := ordering(box(20)))
    children[0].kill()
    assert_array_equal(np.sort(completed(work)), np.arange(20**3))
    assert len(children) == 2


def test_a_child_that_is_paused_while_it_answers_sends_the_whole_answer(monkeypatch):
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    n, metis = 300_000, Metis()  # the answer is several times what a pipe holds
    G = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n), format="csr")
    child = metis._take()
    try:
        request = [[n, G.nnz], G.indptr, G.indices, np.ones(n + G.nnz, int)]
        child.stdin.write(np.concatenate(request, dtype=np.int64).data)
        child.stdin.close()
        select.select([child.stdout], [], [])
        child.send_signal(signal.SIGSTOP)
        os.waitpid(child.pid, os.WUNTRACED)
        child.send_signal(signal.SIGCONT)
        assert len(child.stdout.read()) == n
    finally:
        metis.close()
