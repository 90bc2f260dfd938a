"""One RPC: who is calling, and the messages to and fro."""

import asyncio
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import grpc

from ritz_cache.names import FINGERPRINT, Key
from ritz_proto.errors import Refusal
from ritz_proto.framing import Frame
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.access.tokens import Tokens
from ritz_server.resources.admission import Reservation

REQUEST_ID = "x-request-id"

# How long a client may leave memory that others wait for, by not sending or not reading.
STALL_SECONDS = 20.0


class Call:
    """What a handler has in place of gRPC's context. With no tokens, all are one tenant."""

    def __init__(self, context: grpc.aio.ServicerContext[Any, Any], tokens: Tokens | None) -> None:
        self._context, self._tokens = context, tokens
        self._metadata = {name: str(value) for name, value in context.invocation_metadata() or ()}
        given = self._metadata.get(REQUEST_ID, "")
        self.id = given if re.fullmatch(r"[\w.:-]{1,64}", given, re.ASCII) else secrets.token_hex(8)
        self.user, self.tenant = ("", "") if tokens else ("anonymous", "default")
        self.is_idle = False
        """Whether it is a stream with nothing to do, which a stopping server need not wait for."""
        self.patience = asyncio.timeout(None)
        self._waits: dict[object, float] = {}

    @property
    def principal(self) -> str:
        """Whom fairness and limits count as one: the user, or with no tokens the connection."""
        return f"{self.tenant}/{self.user}" if self._tokens else self._context.peer()

    def authenticate(self) -> None:
        """A stream does this again and again, since its token may have been revoked."""
        if self._tokens is None:
            return
        scheme, _, token = self._metadata.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            problem = "this server needs a token: pass token=, or set RITZ_TOKEN"
            raise Refusal(pb.INVALID_TOKEN, problem)
        grant = self._tokens.grant_of(token.strip())
        if grant is None or self.tenant not in ("", grant.tenant):
            raise Refusal(pb.INVALID_TOKEN, "the token is unknown to this server, or was revoked")
        self.user, self.tenant = grant.user, grant.tenant

    def key(self, fingerprint: str) -> Key:
        if not FINGERPRINT.fullmatch(fingerprint):
            problem = (
                f"a fingerprint is 64 lower-case hexadecimal digits, not {fingerprint!r:.80}"
            )
            raise Refusal(pb.INVALID_FINGERPRINT, problem)
        return Key(self.tenant, fingerprint)

    def reservation(self, key: Key, *, matrix: int = 0, work: int = 0) -> Reservation:
        return Reservation(user=self.principal, key=key, matrix=matrix, work=work, nudge=self._end_if_stalled)

    async def read(self) -> Frame | None:
        """The next message, or None at the end of the stream."""
        message: Any = await self._context.read()
        return None if message is grpc.aio.EOF else message

    async def write(self, message: Any) -> None:
        """Send a message, or the bytes of a serialised one."""
        with self.waiting_for_client():
            await self._context.write(message)

    @contextmanager
    def waiting_for_client(self) -> Iterator[None]:
        self._waits[wait := object()] = time.monotonic()
        try:
            yield
        finally:
            del self._waits[wait]

    def _end_if_stalled(self) -> None:
        stalled = any(time.monotonic() > since + STALL_SECONDS for since in self._waits.values())
        if stalled and not self.patience.expired():
            self.patience.reschedule(0)
