"""Seeded damage to the messages of every RPC."""

import math
import random

import grpc
import pytest
from google.protobuf.descriptor import FieldDescriptor as Field

from raw import METHODS, SYMMETRIC, outcome_of, sound_requests
from ritz_proto.v1 import ritz_pb2 as pb
from support import B_STAR, residual

CLEAR = set(pb.Reason.keys()) - {"INTERNAL_ERROR", "STORAGE_FAILURE", "REASON_UNSPECIFIED"}

ODD = {
    Field.TYPE_INT64: [0, -1, 1, 2, 4, 2**31, 2**63 - 1, -(2**63)],
    Field.TYPE_DOUBLE: [0, -1, 5e-324, 1e308, math.inf, math.nan],
    Field.TYPE_STRING: [
        "",
        "../../x",
        "\0",
        "\x1b[2J\n",
        "é" * 9000,
        "f" * 64,
        "auto",
        "left",
        "lu",
        "block-qmr-lr",
    ],
    Field.TYPE_BYTES: [b"", b"\xff" * 48, b"\0" * 48, b"\x7f" * 116, b"x"],
    Field.TYPE_BOOL: [False, True],
    Field.TYPE_ENUM: [0, 2, 99],
}


def with_an_odd_field(message, rng):
    if not message.DESCRIPTOR.fields:
        return
    field = rng.choice(list(message.DESCRIPTOR.fields))
    if field.message_type and field.is_repeated:
        with_an_odd_field(getattr(message, field.name).add(), rng)
    elif field.message_type:
        with_an_odd_field(getattr(message, field.name), rng)
    elif field.is_repeated:
        getattr(message, field.name)[:] = rng.choices(ODD[field.type], k=rng.randint(3, 5))
    else:
        setattr(message, field.name, rng.choice(ODD[field.type]))


def damaged(requests, streaming, rng):
    message, kind = requests[0], rng.randrange(8 if streaming else 7)
    data = bytearray(message.SerializeToString())
    if kind == 0:
        return [rng.randbytes(rng.randint(1, 200))]
    if kind == 1:
        return [bytes(data[: rng.randint(0, len(data))])]
    if kind == 2 and data:
        data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
        return [bytes(data)]
    if kind == 7:
        return rng.choices([message, type(message)(data=b"xyz"), b"", b"\xff"], k=rng.randint(0, 4))
    for _ in range(rng.randint(1, 3)):
        with_an_odd_field(message, rng)
    return [message]


@pytest.mark.parametrize("rpc", METHODS)
def test_each_gets_a_clear_error_unless_it_still_makes_sense(client, shared_server, rpc):
    rng, reasons = random.Random(rpc), set()
    with grpc.insecure_channel(shared_server.address) as channel:
        for _ in range(150):
            requests = sound_requests()
            if not reasons or (rpc == "ForgetMatrix" and "OK" in reasons):
                client.matrix(SYMMETRIC)
            sent = damaged(requests[rpc], METHODS[rpc].client_streaming, rng)
            reason, reply = outcome_of(channel, rpc, sent)
            reasons.add(reason)
            if reason != "OK":
                assert reason in CLEAR, (sent, reply)
                assert reply.isprintable()
                assert len(reply) > 15
    assert "MALFORMED_STREAM" in reasons
    assert residual(SYMMETRIC, client.solve(SYMMETRIC, B_STAR).x, B_STAR) <= 1e-8
    assert "Traceback" not in shared_server.log.read_text()


@pytest.mark.parametrize("rpc", METHODS)
def test_a_message_over_the_limit_is_refused(client, shared_server, rpc):
    with grpc.insecure_channel(shared_server.address) as channel:
        reason, message = outcome_of(channel, rpc, [b"\0" * (5 << 20)])
    assert (reason, "larger than max" in message) == ("RESOURCE_EXHAUSTED", True)
    assert client.matrices() == []
