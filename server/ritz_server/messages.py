"""Between the protocol's messages and the types of the solvers and the cache."""

import numpy as np

from ritz_cache.names import FINGERPRINT, Key
from ritz_cache.summary import Summary
from ritz_proto.arrays import scalar_of
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_solvers import Column, Eigenspace, Options

# Until clients are told apart, all of them are one team.
TENANT = "default"


def key_of(fingerprint: str) -> Key:
    if not FINGERPRINT.fullmatch(fingerprint):
        complaint = f"a fingerprint is 64 lower-case hexadecimal digits, not {fingerprint!r:.80}"
        raise Refusal(pb.INVALID_FINGERPRINT, complaint)
    return Key(TENANT, fingerprint)


def options_of(message: pb.Options) -> Options:
    return Options(**{field.name: value for field, value in message.ListFields()})


def answer(batch: int, number: int, column: Column) -> pb.Answer:
    return pb.Answer(
        batch=batch,
        column=number,
        status=pb.Status.Value(f"STATUS_{column.status.name}"),
        residual=column.residual,
        matvecs=column.matvecs,
        methods=column.methods,
        cache_hit=column.cache_hit,
        scalar=scalar_of(column.x.dtype),
    )


def matrix_info(summary: Summary, space: Eigenspace | None = None) -> pb.MatrixInfo:
    """With Ritz values, if the space itself is given."""
    info = pb.MatrixInfo(
        fingerprint=summary.key.fingerprint,
        kind=summary.kind,
        order=summary.order,
        entries=summary.entries,
        scalar=scalar_of(np.dtype(summary.dtype)),
        bytes=summary.nbytes,
        created=summary.created,
        last_used=summary.usage.last_used,
        solves=summary.usage.solves,
        past_solutions=summary.past_solutions,
    )
    if summary.k:
        described = info.spaces.add(preconditioner="none", k=summary.k)
        described.matvecs = summary.space_matvecs
        if space:
            values, _, residuals = space.ritz_pairs
            for value, residual in zip(values, residuals, strict=True):
                described.ritz_values.add(real=value.real, imag=value.imag, residual=residual)
    return info
