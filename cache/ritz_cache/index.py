"""The Redis index: which record is current in each slot, leases, and usage."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import redis

from ritz_cache.names import MATRIX, Key, Record

# A lease's value is its fence. Fences come from Redis's clock, so
# they keep rising even after Redis has lost its data.
_ACQUIRE = """
if redis.call('EXISTS', KEYS[1]) == 1 then return false end
local now = redis.call('TIME')
local fence = math.max(now[1] * 1e6 + now[2], (tonumber(redis.call('GET', KEYS[2])) or 0) + 1)
fence = string.format('%.0f', fence)
redis.call('SET', KEYS[2], fence)
redis.call('SET', KEYS[1], fence, 'PX', ARGV[1])
return fence
"""

# A time of 0 gives the lease up.
_EXTEND = """
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
return redis.call('PEXPIRE', KEYS[1], ARGV[2])
"""

_PUBLISH = """
if redis.call('GET', KEYS[1]) ~= ARGV[1] or redis.call('HEXISTS', KEYS[2], 'matrix') == 0 then
    return false
end
local old = redis.call('HGET', KEYS[2], ARGV[2])
redis.call('HSET', KEYS[2], ARGV[2], ARGV[3])
return old or ''
"""

_RETRACT = """
local current = redis.call('HGET', KEYS[1], ARGV[1])
if current and cjson.decode(current).version == ARGV[2] then
    redis.call('HDEL', KEYS[1], ARGV[1])
end
"""


@dataclass(frozen=True)
class Usage:
    solves: int = 0
    last_used: float = 0.0


class Index:
    """Everything here can be rebuilt from the store, whose id prefixes the keys."""

    def __init__(self, url: str, store_id: str) -> None:
        self._redis: Any = redis.Redis.from_url(
            url, decode_responses=True, socket_timeout=5, socket_connect_timeout=5
        )
        self._prefix = f"ritz:{store_id}"

    def close(self) -> None:
        self._redis.close()

    @property
    def is_built(self) -> bool:
        return bool(self._redis.exists(f"{self._prefix}:built"))

    def mark_built(self) -> None:
        self._redis.set(f"{self._prefix}:built", 1)

    def keys(self, tenant: str) -> list[Key]:
        return [Key(tenant, name) for name in self._redis.smembers(self._members(tenant))]

    def records(self, key: Key) -> dict[str, Record]:
        """The current record of each slot. Empty if the matrix is not indexed."""
        slots = self._redis.hgetall(self._name("records", key))
        return {slot: _load(text) for slot, text in slots.items()} if MATRIX in slots else {}

    def add(self, key: Key, records: dict[str, Record], usage: Usage) -> None:
        """Index a matrix. What is indexed already stays."""
        with self._redis.pipeline() as transaction:
            for slot, record in records.items():
                transaction.hsetnx(self._name("records", key), slot, _dump(record))
            for field, value in asdict(usage).items():
                transaction.hsetnx(self._name("usage", key), field, value)
            transaction.sadd(self._members(key.tenant), key.fingerprint)
            transaction.execute()

    def remove(self, key: Key) -> None:
        with self._redis.pipeline() as transaction:
            transaction.delete(self._name("records", key), self._name("usage", key))
            transaction.srem(self._members(key.tenant), key.fingerprint)
            transaction.execute()

    def publish(self, key: Key, slot: str, record: Record, fence: int) -> Iterable[str] | None:
        """Make a record current, if its lease still holds and its matrix is still known.

        Returns the versions that it replaces, or None if it was refused.
        """
        names = self._lease(key, slot), self._name("records", key)
        old = self._redis.eval(_PUBLISH, 2, *names, fence, slot, _dump(record))
        return None if old is None else [_load(old).version] if old else []

    def retract(self, key: Key, slot: str, version: str) -> None:
        """Empty a slot, unless another version has taken it meanwhile."""
        self._redis.eval(_RETRACT, 1, self._name("records", key), slot, version)

    def acquire(self, key: Key, slot: str, seconds: float) -> int | None:
        """Take the slot's lease if it is free, and return its fence."""
        names = self._lease(key, slot), f"{self._prefix}:fence"
        fence = self._redis.eval(_ACQUIRE, 2, *names, int(seconds * 1000))
        return None if fence is None else int(fence)

    def extend(self, key: Key, slot: str, fence: int, seconds: float) -> None:
        self._redis.eval(_EXTEND, 1, self._lease(key, slot), fence, int(seconds * 1000))

    def usage(self, key: Key) -> Usage:
        solves, last_used = self._redis.hmget(self._name("usage", key), ["solves", "last_used"])
        return Usage(int(solves or 0), float(last_used or 0))

    def add_usage(self, key: Key, usage: Usage) -> None:
        with self._redis.pipeline() as transaction:
            transaction.hincrby(self._name("usage", key), "solves", usage.solves)
            transaction.hset(self._name("usage", key), "last_used", usage.last_used)
            transaction.execute()

    def _name(self, kind: str, key: Key) -> str:
        return f"{self._prefix}:{kind}:{key}"

    def _lease(self, key: Key, slot: str) -> str:
        return f"{self._name('lease', key)}/{slot}"

    def _members(self, tenant: str) -> str:
        return f"{self._prefix}:matrices:{tenant}"


def _dump(record: Record) -> str:
    return json.dumps(asdict(record))


def _load(text: str) -> Record:
    return Record(**json.loads(text))
