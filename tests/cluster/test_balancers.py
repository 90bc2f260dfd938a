"""Two servers behind the configurations of HAProxy and nginx that are in deploy/."""

import copy
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import faults
import ritz
from peers import Peer, free_port, program
from ritz import connection, gallery
from ritz_server.access import tokens
from support import eventually, random_matrix, residual

DEPLOY = Path(__file__).parents[2] / "deploy"


def haproxy(port, servers, tls, _):
    variables = {"RITZ_BIND": f"127.0.0.1:{port}", "RITZ_TLS_CERT": tls.cert, "RITZ_TLS_CA": tls.ca}
    for name, server in zip(("RITZ_ONE", "RITZ_TWO"), servers, strict=True):
        variables |= {name: server.address, f"{name}_HTTP": server.http_port}
    return Peer(port, program("haproxy"), "-db", "-f", DEPLOY / "haproxy.cfg", **variables)


def nginx(port, servers, tls, folder, without=()):
    edits = {"listen 7878": f"listen 127.0.0.1:{port}", "/etc/ritz": str(tls.ca.parent)}
    edits |= {f"ritz-{i}:7878": server.address for i, server in enumerate(servers, 1)}
    edits |= dict.fromkeys(without, "")
    site = (DEPLOY / "nginx.conf").read_text()
    for old, new in edits.items():
        site = site.replace(old, new)
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    paths = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    process = "daemon off; master_process off; pid nginx.pid; error_log nginx.log info; events {}"
    (folder / "nginx.conf").write_text(f"{process} http {{ access_log off; {paths} {site} }}")
    return Peer(port, program("nginx"), "-e", "stderr", "-p", folder, "-c", "nginx.conf")


def hasty_with(barrier):
    faults.hasty()
    barrier.at_end_of_cycle()


@pytest.fixture(params=[haproxy, pytest.param(nginx, marks=pytest.mark.slow)])
def balanced(request, debian_redis, start_server, barrier, stack, tls, tmp_path):
    """Two servers with tokens and TLS, and a client of the balancer in front of them."""
    token, port = tokens.create(tmp_path / "tokens", "user", "team")[0], free_port()
    flags = ["--redis", debian_redis.url, "--store", tmp_path / "shared", *tls.flags]
    flags += ["--tokens", tmp_path / "tokens", "--http", "127.0.0.1:0", "--no-idle-work"]
    servers = [start_server(*flags, data=name, fault=partial(hasty_with, barrier)) for name in "ab"]
    stack.enter_context(closing(request.param(port, servers, tls, tmp_path)))
    with ritz.connect(f"127.0.0.1:{port}", token, tls=tls.ca) as client:
        yield servers, client


def test_each_matrix_goes_to_one_server(balanced):
    servers, client = balanced
    matrices = [client.matrix(random_matrix(40, seed=seed)) for seed in range(12)]

    def home(matrix):
        before = [server.metric("ritz_columns_total") for server in servers]
        assert matrix.solve(np.ones(40)).converged
        return eventually(
            lambda: [i for i in (0, 1) if servers[i].metric("ritz_columns_total") > before[i]]
        )[0]

    homes = list(map(home, matrices))
    assert set(homes) == {0, 1}
    assert list(map(home, reversed(matrices))) == homes[::-1]


def test_refusals_come_through_while_the_client_is_still_sending(balanced):
    _, client = balanced
    for n in range(50_000, 50_005):  # each is unknown at first
        assert client.solve(sp.eye_array(n), np.ones((n, 4)), method="gmres").converged
        with pytest.raises(ritz.InvalidInputError, match="unknown method"):
            client.solve(sp.eye_array(n), np.ones((n, 4)), method="cg")


@pytest.mark.parametrize("end", ["kill", "stop"])
def test_when_a_replica_goes_in_mid_stream_every_answer_comes_once_and_in_order(balanced, end):
    servers, client = balanced
    big, answered = gallery.bidiagonal(10_000), []
    blocks = [gallery.right_hand_sides(big, 8, seed) for seed in range(3)]

    def end_the_replica(event):
        if event.done:
            answered.append(event.column)
        if event.done and len(answered) == 10:
            getattr(next(s for s in servers if s.metric("ritz_columns_total")), end)()

    stream = client.matrix(big).stream(blocks, progress=end_the_replica, method="gmres-proj")
    for block, result in zip(blocks, stream, strict=True):
        assert residual(big, result.x, block) <= 1e-8
    assert sorted(answered) == sorted([*range(8)] * 3)
    assert (result.method, result.cache_hit) == ("gmres-proj", True)  # on the other's subspace
    assert [server.process.poll() is None for server in servers].count(True) == 1


def test_a_large_matrix_and_a_long_stream_pass(balanced):
    _, client = balanced
    A = sp.diags_array([4.0, 1], offsets=[0, 1], shape=(200_000, 200_000))
    B = gallery.right_hand_sides(A, 8)
    for b, result in zip(B.T, client.matrix(A).stream(B.T, method="gmres"), strict=True):
        assert residual(A, result.x, b) <= 1e-8


@pytest.mark.parametrize(
    "balanced", [partial(nginx, without=["client_max_body_size 0;"])], indirect=True
)
def test_the_client_says_what_to_change_if_nginx_limits_a_stream(balanced, monkeypatch):
    (_, client), A = balanced, sp.eye_array(200_000)
    with pytest.raises(ritz.LimitError, match="client_max_body_size"):
        client.matrix(A)
    monkeypatch.setattr(connection, "is_forked", lambda: True)  # which takes another gRPC library
    with copy.deepcopy(client) as forked, pytest.raises(ritz.LimitError, match="proxy"):
        forked.matrix(A)


def busy_server(servers, client, barrier, pool):
    """Start a solve that waits at the barrier. Returns its server and its future."""
    matrix = client.matrix(A := gallery.bidiagonal())
    barrier.close()
    solving = pool.submit(matrix.solve, np.ones(A.shape[0]), method="gmres-dr")
    eventually(barrier.is_reached)
    return next(s for s in servers if s.metric("ritz_open_calls")), solving


@pytest.mark.slow
@pytest.mark.parametrize("balanced", [haproxy], indirect=True)
def test_haproxy_moves_the_calls_of_a_frozen_server(balanced, barrier):
    with ThreadPoolExecutor() as pool:
        server, solving = busy_server(*balanced, barrier, pool)
        server.process.send_signal(signal.SIGSTOP)
        barrier.open()
        try:
            assert solving.result(60).converged
        finally:
            server.kill()


@pytest.mark.slow
def test_a_server_that_drains_finishes_its_calls(balanced, barrier):
    with ThreadPoolExecutor() as pool:
        server, solving = busy_server(*balanced, barrier, pool)
        server.process.terminate()
        eventually(lambda: server.get("/ready?draining=404")[0] == 404)
        assert server.get("/ready") == (503, "stopping\n")
        assert server.process.wait(5) is None  # longer than HAProxy takes to mark a server down
        barrier.open()
        assert solving.result(60).converged
    assert (
        sum(other.metric("ritz_columns_total") for other in balanced[0] if other is not server) == 0
    )
