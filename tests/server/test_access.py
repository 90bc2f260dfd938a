"""Tokens, tenants, TLS, and what must never reach a log."""

import json
import logging
import re
import socket
from pathlib import Path

import grpc
import pytest
from numpy.testing import assert_allclose

import ritz
from peers import certificates
from raw import outcome_of, sound_requests
from ritz import gallery
from ritz.credentials import Credentials
from ritz.errors import printable
from ritz_server.access import tokens
from ritz_server.monitoring import logs
from ritz_server.settings import Settings, StartError
from support import B_STAR, X_STAR, T, run_ritz

REFLECTION = "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "tokens.json"


@pytest.fixture
def token(file):
    return tokens.create(file, "first", "physics")[0]


@pytest.fixture
def server(start_server, file, token):
    return start_server("--tokens", file)


def test_tokens_are_made_and_revoked_while_the_server_runs(server, file, tmp_path):
    new = run_ritz(
        "token", "create", "Zoë <a/b>", "--tenant", "waves", "--tokens", file
    ).stdout.strip()
    assert new[5:] not in file.read_text()
    assert file.stat().st_mode & 0o077 == 0
    _, listed = json.loads(run_ritz("token", "list", "--json", RITZ_TOKENS=file).stdout)
    assert (listed["user"], listed["tenant"]) == ("Zoë <a/b>", "waves")
    assert run_ritz("matrices", "--server", server.address, RITZ_TOKEN=new).returncode == 0
    with server.connect(new) as client:
        matrix = client.matrix(T)
        assert matrix.solve(B_STAR).converged
        assert run_ritz("token", "revoke", listed["id"], "--tokens", file).returncode == 0
        with pytest.raises(ritz.AuthenticationError, match="revoked"):
            matrix.solve(B_STAR)  # on the stream that is open
    done = run_ritz("token", "revoke", listed["id"], "--tokens", file)
    assert (done.returncode, "no token has that id" in done.stderr) == (2, True)
    assert [path.name for path in server.data.glob("store/*/")] == ["waves"]


@pytest.mark.parametrize("kind", ["none", "wrong", "hash", "revoked"])
def test_every_rpc_but_health_refuses_a_bad_token(server, file, token, kind):
    revoked, grant = tokens.create(file, "second", "physics")
    tokens.revoke(file, grant.id)
    bad = {
        "none": None,
        "wrong": token[:-1],
        "hash": tokens.read(file)[0].sha256,
        "revoked": revoked,
    }[kind]
    with grpc.insecure_channel(server.address) as channel:
        for rpc, requests in sound_requests().items():
            assert outcome_of(channel, rpc, requests, bad)[0] == "INVALID_TOKEN"
            assert outcome_of(channel, rpc, requests, token)[0] == "OK"
        assert outcome_of(channel, REFLECTION, [b":\x00"], bad)[0] == "INVALID_TOKEN"
        assert outcome_of(channel, REFLECTION, [b":\x00"], token)[0] == "OK"
        assert outcome_of(channel, "/grpc.health.v1.Health/Check", [b""], bad)[0] == "OK"


def test_to_another_tenant_every_rpc_is_as_if_the_matrix_were_unknown(server, file, token):
    other, requests = tokens.create(file, "first", "flow")[0], sound_requests()
    probes = {rpc: sent for rpc, sent in requests.items() if rpc != "UploadMatrix"}
    with grpc.insecure_channel(server.address) as channel:
        before = {rpc: outcome_of(channel, rpc, sent, other) for rpc, sent in probes.items()}
        for rpc in [*requests][:-1]:
            assert outcome_of(channel, rpc, requests[rpc], token)[0] == "OK"
        assert before == {
            rpc: outcome_of(channel, rpc, sent, other) for rpc, sent in probes.items()
        }
        assert outcome_of(channel, "GetMatrix", requests["GetMatrix"], token)[0] == "OK"
    assert (before.pop("ListMatrices"), before.pop("GetCapabilities")[0]) == (("OK", []), "OK")
    assert {reason for reason, _ in before.values()} == {"MATRIX_NOT_FOUND"}


def test_work_is_shared_inside_a_tenant_and_not_between_two(server, file, token):
    A, hits = gallery.bidiagonal(), []
    others = (tokens.create(file, "second", tenant)[0] for tenant in ("physics", "flow"))
    for b, secret in zip(gallery.right_hand_sides(A, 3).T, [token, *others], strict=True):
        with server.connect(secret) as client:
            hits.append(client.solve(A, b).cache_hit)
    assert hits == [False, True, False]


def test_a_token_file_that_breaks_admits_no_one_until_it_is_mended(server, file, token):
    sound = file.read_text()
    file.write_text(sound[:-9])
    with pytest.raises(ritz.AuthenticationError):
        server.connect(token)
    file.write_text(sound)
    with server.connect(token) as client:
        assert client.matrices() == []


@pytest.mark.parametrize(
    ("user", "tenant"),
    [
        ("a", "../b"),
        ("a", "b:c"),
        ("a", "B"),
        ("a", ""),
        ("a\nb", "c"),
        ("\x1b[2J", "c"),
        (" ", "c"),
    ],
)
def test_a_name_that_would_be_more_than_text_is_refused(file, user, tenant):
    with pytest.raises(tokens.TokenError) as caught:
        tokens.create(file, user, tenant)
    assert str(caught.value).isprintable()
    assert not file.exists()


def test_tls_needs_trust_and_a_renewed_certificate_needs_no_restart(
    start_server, file, token, tmp_path
):
    tls = certificates(tmp_path)
    server = start_server("--tokens", file, *tls.flags)
    old = tls.ca.rename(tmp_path / "old.pem")
    with server.connect(token, tls=old) as client:
        assert_allclose(client.solve(T, B_STAR).x, X_STAR)
    with pytest.raises(ritz.UnavailableError, match="If it has TLS"):
        server.connect(token, timeout=0.2)
    certificates(tmp_path)
    with pytest.raises(ritz.AuthenticationError, match="not trusted"):
        server.connect(token, tls=old)
    tls.key.write_text("half-written")
    done = run_ritz("matrices", "--server", server.address, "--tls", tls.ca, RITZ_TOKEN=token)
    assert done.returncode == 0, done.stderr
    assert re.search(r"[0-9a-f]{12} +3 +7", done.stdout)  # the fingerprint, order and entries of T


def test_tls_to_a_server_without_it_is_explained(shared_server):
    with pytest.raises(ritz.AuthenticationError, match="does not speak TLS"):
        shared_server.connect(tls=True)


def test_by_default_a_token_leaves_the_machine_under_tls_only():
    addresses = ["ritz.example:7878", "127.0.0.1:7878", "[::1]:7878", "unix:s"]
    assert [Credentials.of("t", None).uses_tls(a) for a in addresses] == [True, False, False, False]
    assert not Credentials.of("t", False).uses_tls(addresses[0])
    assert "secret" not in repr(Credentials.of("secret", None))


def test_beyond_loopback_it_takes_both_tokens_and_tls_or_the_flag():
    guards = {"tokens": Path("t"), "tls_cert": Path("c"), "tls_key": Path("k")}

    def settings(*names, **others):
        return Settings(
            listen="0.0.0.0:7878", data=Path(), **{n: guards[n] for n in names}, **others
        )

    assert settings(*guards).tokens
    assert settings(insecure=True).insecure
    for names, words in [
        ((), "--tokens, --tls-cert"),
        (["tokens"], "needs --tls"),
        (["tls_cert", "tls_key"], "needs --tokens"),
    ]:
        with pytest.raises(StartError, match=words):
            settings(*names)
    with pytest.raises(StartError, match="--insecure-http"):
        settings(*guards, http="0.0.0.0:7879")


def test_the_log_has_request_ids_and_no_token(start_server, file, token):
    server = start_server("--tokens", file, "--log-level", "debug")
    with grpc.insecure_channel(server.address) as channel:
        for rpc, requests in sound_requests().items():
            for secret in (token, token + "x"):
                outcome_of(channel, rpc, requests, secret)
        metadata = [("authorization", f"Bearer {token}"), ("x-request-id", "mine-1")]
        _, call = channel.unary_unary("/ritz.v1.Ritz/GetCapabilities").with_call(
            b"", metadata=metadata
        )
    server.stop()
    assert ("x-request-id", "mine-1") in call.trailing_metadata()
    assert token[5:] not in server.log.read_text()
    calls = {event["request"]: event for event in server.events() if "outcome" in event}
    assert len(calls) == 2 * len(sound_requests()) + 1
    assert {"user": "first", "tenant": "physics", "outcome": "OK"}.items() <= calls[
        "mine-1"
    ].items()
    column = next(event for event in server.events() if "residual" in event)
    assert calls[column["request"]]["rpc"] == "Solve"


@pytest.mark.parametrize("password", ["hunter22", "hunter22/with#signs"])
def test_a_failed_start_does_not_show_the_redis_password(tmp_path, password):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"redis://:{password}@127.0.0.1:{closed.getsockname()[1]}"
        done = run_ritz("serve", "--data", tmp_path, "--listen", "127.0.0.1:0", RITZ_REDIS=url)
    assert (done.returncode, "Redis" in done.stderr, "hunter22" in done.stderr) == (2, True, False)


@pytest.mark.parametrize("as_json", [False, True])
def test_text_cannot_forge_a_log_line_or_steer_a_terminal(as_json, token):
    text = f"a\nb\x1b[2J\u202e\x9b\x7f {token}"
    record = logging.makeLogRecord({"msg": text, "levelname": "INFO", "fields": {"user": text}})
    line = logs._Formatter(as_json=as_json).format(record)
    assert (line.isprintable(), token in line, printable(text).isprintable()) == (True, False, True)
