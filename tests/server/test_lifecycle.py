import signal
import socket

import psutil
import pytest
import scipy.sparse as sp

import ritz
from ritz import gallery
from servers import failed_start
from support import B_STAR, T, data_file, eventually, is_gone, residual, run_ritz

A = gallery.bidiagonal()
B = gallery.right_hand_sides(A, 16)


def test_after_kill_9_no_orphan_stays_and_the_next_start_works(start_server):
    server = start_server()
    with server.connect() as client:
        matrix = client.matrix(A)
        matrix.solve(B[:, 0], method="gmres-dr")
    eventually(lambda: any("seal" in p.read_text() for p in server.data.rglob("space*/*/*.json")))
    children = psutil.Process(server.process.pid).children(recursive=True)
    assert any("valkey" in child.name() for child in children)
    server.kill()
    eventually(lambda: all(map(is_gone, children)))
    server.start()
    with server.connect() as client:
        assert client.matrix(matrix.fingerprint).solve(B[:, 1], method="gmres-proj").cache_hit


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_clean_stop_saves_everything(start_server, number):
    server = start_server("--drain", "1000")
    with server.connect() as client:
        client.solve(A, B[:, :3], method="gmres-proj")
        server.process.send_signal(number)
        assert server.process.wait(60) == 0  # the client's idle stream does not hold it up
    server.start()
    with server.connect() as client:
        (info,) = client.matrices()
    assert (info.solves, info.past_solutions, len(info.spaces)) == (3, 3, 1)


def test_a_stream_survives_a_restart_and_the_loss_of_the_store(start_server, tmp_path):
    server = start_server()
    with server.connect() as client:
        for i, result in enumerate(client.matrix(A).stream(B.T[:4])):
            assert residual(A, result.x, B[:, i]) <= 1e-8
            if i == 1:
                server.kill()
                server.data.rename(tmp_path / "lost")
                server.start()
    assert i == 3


def test_only_unanswered_columns_are_sent_again(start_server, barrier):
    barrier.close()
    server, answered = start_server("--http", "127.0.0.1:0", fault=barrier.at_fourth_column), []
    big = gallery.bidiagonal(20_000)
    block = gallery.right_hand_sides(big, 12)

    def crash_midway(event):
        if event.done:
            answered.append(event.column)
            if len(answered) == 3:
                server.kill()
                barrier.open()
                server.start()

    with server.connect() as client:
        result = client.solve(big, block, progress=crash_midway, method="gmres-proj")
        eventually(lambda: server.metric("ritz_columns_total") >= 9)
        assert server.metric("ritz_columns_total") == 9
    assert sorted(answered) == list(range(12))
    assert residual(big, result.x, block) <= 1e-8


def test_a_server_that_stays_away_is_an_error(start_server):
    server = start_server()
    with ritz.connect(server.address, timeout=0.5) as client:
        server.kill()
        with pytest.raises(ritz.UnavailableError, match=server.address):
            client.solve(T, B_STAR)


def test_local_shares_a_server_that_has_a_redis_and_a_relative_socket(
    redis_url, start_server, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    server = start_server("--redis", redis_url, "--listen", "unix:s")
    with ritz.local(server.data) as client:
        assert client.address == f"unix:{tmp_path}/s"
    assert "in use" in failed_start(tmp_path, "--listen", "unix:s")


def test_it_listens_on_loopback_only(shared_server):
    sockets = psutil.Process(shared_server.process.pid).net_connections()
    hosts = {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN}
    assert hosts
    assert hosts <= {"127.0.0.1", "::ffff:127.0.0.1"}
    assert "[env var: RITZ_LISTEN; default: 127.0.0.1:7878]" in " ".join(
        run_ritz("serve", "--help").stdout.split()
    )


def test_a_start_that_cannot_work_says_why(shared_server, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        no_redis = f"redis://127.0.0.1:{closed.getsockname()[1]}"
        for flags, words in [
            (["--listen", shared_server.address], "in use"),
            (["--data", shared_server.data], "another server"),
            (["--listen", "7878"], "HOST:PORT"),
            (["--listen", "0.0.0.0:7878"], "not a loopback address"),
            (["--redis", no_redis], "Redis cannot be used"),
            (["--memory", "lots"], "such as 512M"),
            (["--data", shared_server.log / "data"], "data folder"),
        ]:
            assert words in failed_start(tmp_path, *flags)


def conf5():
    D = ritz.read_matrix(data_file("matrices/conf5.0-00l4x4-1000.mtx.gz"))
    matrix = sp.eye_array(D.shape[0]) - 0.2 * D
    return matrix, gallery.right_hand_sides(matrix, 1, seed=9)[:, 0], 0.95, "ilu0"


def sherman5():
    matrix = ritz.read_matrix(data_file("matrices/sherman5.mtx.gz"))
    return matrix, ritz.read_vectors(data_file("rhs/sherman5_b.mtx.gz")), 1.1, "auto"


@pytest.mark.parametrize("problem", [conf5, sherman5])
def test_public_matrices_are_warm_for_other_clients_and_after_a_restart(start_server, problem):
    matrix, first, most, preconditioner = problem()
    new = gallery.right_hand_sides(matrix, 2).T
    server = start_server("--no-idle-work")

    def solve(b):
        with server.connect() as client:
            result = client.solve(matrix, b, preconditioner=preconditioner)
        assert residual(matrix, result.x, b) <= 1e-8
        return result

    cold = []
    for b in new:
        cold.append(solve(b))
        with server.connect() as client:
            client.matrix(matrix).forget()
    assert not solve(first).cache_hit
    warm = [solve(new[0])]
    server.stop()
    server.start()
    warm.append(solve(new[1]))
    for before, after in zip(cold, warm, strict=True):
        assert (before.cache_hit, after.cache_hit) == (False, True)
        assert after.matvecs <= most * before.matvecs
