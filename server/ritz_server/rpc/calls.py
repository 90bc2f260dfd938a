"""One RPC as its handler sees it: the caller, and the messages in each direction."""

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

# A call is ended if its client neither sends nor reads for so long, while others wait for memory.
STALL_SECONDS = 20.0


class Call:
    """The caller's identity and the stream of one RPC.

    A handler gets it in place of gRPC's context. Without tokens, all callers are in one tenant.
    """

    def __init__(self, context: grpc.aio.ServicerContext[Any, Any], tokens: Tokens | None) -> None:
        self._context, self._tokens = context, tokens
        self._metadata = {name: str(value) for name, value in context.invocation_metadata() or ()}
        given = self._metadata.get(REQUEST_ID, "")
        self.id = given if re.fullmatch(r"[\w.:-]{1,64}", given, re.ASCII) else secrets.token_hex(8)
        self.user, self.tenant = ("", "") if tokens else ("anonymous", "default")
        self.is_idle = False
        """Whether it is a stream with nothing to do, which a stopping server need not wait for."""
        self.stall_timeout = asyncio.timeout(None)
        """Surrounds the handler, and is made to expire if a stalled client holds up others."""
        self._waits: dict[object, float] = {}

    @property
    def principal(self) -> str:
        """Who counts as one user for fairness and limits: with no tokens, each connection."""
        return f"{self.tenant}/{self.user}" if self._tokens else self._context.peer()

    def authenticate(self) -> None:
        """Check the token, and set `user` and `tenant`. Streams repeat it, to catch revocation."""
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
        """Check a fingerprint, and return the key of that matrix in the caller's tenant."""
        if not FINGERPRINT.fullmatch(fingerprint):
            problem = f"a fingerprint is 64 lower-case hexadecimal digits, not {fingerprint!r:.80}"
            raise Refusal(pb.INVALID_FINGERPRINT, problem)
        return Key(self.tenant, fingerprint)

    def new_reservation(self, key: Key, *, matrix: int = 0, work: int = 0) -> Reservation:
        """Make a reservation that ends this call if its client stalls while others wait."""
        return Reservation(
            user=self.principal,
            key=key,
            matrix=matrix,
            work=work,
            on_contention=self._end_if_stalled,
        )

    async def read(self) -> Frame | None:
        """Read the next message, or None at the end of the stream."""
        message: Any = await self._context.read()
        return None if message is grpc.aio.EOF else message

    async def write(self, message: Any) -> None:
        """Send a message, or the bytes of a serialised one."""
        with self.waiting_for_client():
            await self._context.write(message)

    @contextmanager
    def waiting_for_client(self) -> Iterator[None]:
        """Mark a block as time spent waiting for the client, which may count as a stall."""
        self._waits[wait := object()] = time.monotonic()
        try:
            yield
        finally:
            del self._waits[wait]

    def _end_if_stalled(self) -> None:
        stalled = any(time.monotonic() > since + STALL_SECONDS for since in self._waits.values())
        if stalled and not self.stall_timeout.expired():
            self.stall_timeout.reschedule(0)
