"""The Redis index: which record is current in each slot, leases, and usage."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from redis import RedisError

from ritz_cache.names import MATRIX, TRANSIENT, Key, Record, fence_of, pattern_name
from ritz_cache.storage.connection import Connection

# Takes a lease, whose value is its fence: a number that rises with each lease. Fences come from
# Redis's clock, so they keep rising even after Redis has lost its data.
_ACQUIRE = """
if redis.call('EXISTS', KEYS[1]) == 1 then return false end
local now = redis.call('TIME')
local fence = math.max(now[1] * 1e6 + now[2], (tonumber(redis.call('GET', KEYS[2])) or 0) + 1)
fence = string.format('%.0f', fence)
redis.call('SET', KEYS[2], fence)
redis.call('SET', KEYS[1], fence, 'PX', ARGV[1])
return fence
"""

# Renews a lease that is still held. ARGV: fence, and milliseconds, where 0 releases it.
_EXTEND = """
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
return redis.call('PEXPIRE', KEYS[1], ARGV[2])
"""

# Makes a record current, if its lease is still held.
# ARGV: fence, slot, the new record, its version, and the version that it may replace, or '*'.
_PUBLISH = """
local old = redis.call('HGET', KEYS[2], ARGV[2])
local version = old and cjson.decode(old).version or ''
if version == ARGV[4] then return '' end
if redis.call('GET', KEYS[1]) ~= ARGV[1] or redis.call('HEXISTS', KEYS[2], 'matrix') == 0 then
    return false
end
if old and ARGV[5] ~= '*' and ARGV[5] ~= version then return false end
redis.call('HSET', KEYS[2], ARGV[2], ARGV[3])
return version
"""

# Replaces or removes a record, if its slot still has the expected version.
# ARGV: slot, the version expected there, the new record or '', and the fingerprint.
_CORRECT = """
local old = redis.call('HGET', KEYS[1], ARGV[1])
if not old or cjson.decode(old).version ~= ARGV[2] then return end
if ARGV[3] ~= '' then
    redis.call('HSET', KEYS[1], ARGV[1], ARGV[3])
elseif ARGV[1] == 'matrix' then
    redis.call('DEL', KEYS[1])
    redis.call('SREM', KEYS[2], ARGV[4])
else
    redis.call('HDEL', KEYS[1], ARGV[1])
end
"""

ANY_VERSION = "*"

# So many matrices are listed for a pattern. One counts for so many seconds after its last use.
_MOST_OF_A_PATTERN, PATTERN_SECONDS = 16, 7 * 24 * 3600


@dataclass(frozen=True)
class Usage:
    """How many columns have been solved with a matrix, and when the last one was."""

    solves: int = 0
    last_used: float = 0.0


class Index(Connection):
    """A client for one store's keys in Redis, all of which can be rebuilt from the store."""

    def is_built(self, run_id: str) -> bool:
        """Whether the index has been built from the store during this run of Redis."""
        with self._redis() as client:
            return bool(client.get(f"{self._prefix}:built") == run_id)

    def mark_built(self, run_id: str) -> None:
        with self._redis() as client:
            client.set(f"{self._prefix}:built", run_id)

    def try_start_sweep(self, seconds: float) -> bool:
        """Return True to one caller, of all servers, in each period of `seconds`."""
        with self._redis() as client:
            return bool(client.set(f"{self._prefix}:swept", 1, nx=True, px=int(seconds * 1000)))

    def keys(self, tenant: str) -> list[Key]:
        with self._redis() as client:
            return [Key(tenant, name) for name in client.smembers(self._members(tenant))]

    def records(self, key: Key) -> dict[str, Record]:
        """The current record of each slot. Empty if the matrix is not indexed."""
        with self._redis() as client:
            return _records(client.hgetall(self._name("records", key)))

    def listing(self, tenant: str) -> list[tuple[Key, dict[str, Record], Usage]]:
        keys = self.keys(tenant)
        with self._redis() as client, client.pipeline(transaction=False) as pipeline:
            for key in keys:
                pipeline.hgetall(self._name("records", key)).hgetall(self._name("usage", key))
            replies = pipeline.execute()
        rows = zip(keys, map(_records, replies[::2]), map(_usage, replies[1::2]), strict=True)
        return [(key, records, usage) for key, records, usage in rows if records]

    def add(self, key: Key, records: dict[str, Record], usage: Usage) -> None:
        """Add a matrix's records and usage, except where the index has them already."""
        with self._redis() as client, client.pipeline() as transaction:
            for slot, record in records.items():
                transaction.hsetnx(self._name("records", key), slot, _dump(record))
            for field, value in asdict(usage).items():
                transaction.hsetnx(self._name("usage", key), field, value)
            transaction.sadd(self._members(key.tenant), key.fingerprint)
            if TRANSIENT in records:
                transaction.zadd(self._transients(key.tenant), {key.fingerprint: usage.last_used})
            self._list_by_pattern(transaction, key, records, usage.last_used)
            transaction.execute()

    def remove(self, key: Key) -> None:
        # It is no transaction, which a Redis that is full would refuse.
        with self._redis(frees_memory=True) as client:
            if records := _records(client.hgetall(self._name("records", key))):
                pattern = pattern_name(records[MATRIX].attributes)
                client.zrem(self._pattern(key.tenant, pattern), key.fingerprint)
            client.zrem(self._transients(key.tenant), key.fingerprint)
            client.delete(self._name("records", key), self._name("usage", key))
            client.srem(self._members(key.tenant), key.fingerprint)

    def with_pattern(self, tenant: str, pattern: str) -> dict[Key, float]:
        """The most recently used matrices of a `pattern_name`, with the times of their use."""
        with self._redis() as client:
            found = client.zrange(self._pattern(tenant, pattern), 0, -1, withscores=True)
        return {Key(tenant, fingerprint): when for fingerprint, when in found}

    def oldest_transients(self, tenant: str, sparing: int) -> list[Key]:
        """The transient matrices, but for the `sparing` most recently used."""
        with self._redis() as client:
            names = client.zrange(self._transients(tenant), 0, -sparing - 1)
        return [Key(tenant, name) for name in names]

    def unlist_transient(self, key: Key) -> None:
        with self._redis() as client:
            client.zrem(self._transients(key.tenant), key.fingerprint)

    def publish(self, key: Key, slot: str, record: Record, replacing: str) -> str | None:
        """Make a record current, if its lease holds and no one has published since `replacing`.

        Returns the version that it replaces, "" if there was none, or None if it was refused.
        """
        names = self._lease(key, slot), self._name("records", key)
        values = fence_of(record.version), slot, _dump(record), record.version, replacing
        with self._redis() as client:
            old: str | None = client.eval(_PUBLISH, 2, *names, *values)
        return old

    def correct(self, key: Key, slot: str, wrong: Record, right: Record | None) -> None:
        """Replace or remove a record, unless another has taken its slot meanwhile."""
        names = self._name("records", key), self._members(key.tenant)
        values = slot, wrong.version, _dump(right) if right else "", key.fingerprint
        with self._redis() as client:
            client.eval(_CORRECT, 2, *names, *values)

    def acquire(self, key: Key, slot: str, seconds: float) -> int | None:
        """Take the slot's lease if it is free, and return its fence."""
        names = self._lease(key, slot), f"{self._prefix}:fence"
        with self._redis() as client:
            fence = client.eval(_ACQUIRE, 2, *names, int(seconds * 1000))
        return None if fence is None else int(fence)

    def extend(self, key: Key, slot: str, fence: int, seconds: float) -> None:
        """Make a lease expire `seconds` from now, if it still has this fence. 0 releases it."""
        with self._redis() as client:
            client.eval(_EXTEND, 1, self._lease(key, slot), fence, int(seconds * 1000))

    def fences(self, key: Key, slots: Iterable[str]) -> set[int]:
        """Return the fences of the leases that are held on these slots."""
        names = [self._lease(key, slot) for slot in slots]
        with self._redis() as client:
            return {int(fence) for fence in (client.mget(names) if names else ()) if fence}

    def usage(self, key: Key) -> Usage:
        with self._redis() as client:
            return _usage(client.hgetall(self._name("usage", key)))

    def usage_if_up(self, key: Key) -> Usage:
        """Read a matrix's usage, or return an empty one if Redis is down."""
        with suppress(RedisError):
            return self.usage(key)
        return Usage()

    def add_usage(self, key: Key, usage: Usage) -> None:
        records, when = self.records(key), {key.fingerprint: usage.last_used}
        with self._redis() as client, client.pipeline() as transaction:
            transaction.zadd(self._transients(key.tenant), when, xx=True)
            self._list_by_pattern(transaction, key, records, usage.last_used)
            transaction.hincrby(self._name("usage", key), "solves", usage.solves)
            transaction.hset(self._name("usage", key), "last_used", usage.last_used)
            transaction.execute()

    def _list_by_pattern(
        self, transaction: Any, key: Key, records: dict[str, Record], last_used: float
    ) -> None:
        if MATRIX in records:
            name = self._pattern(key.tenant, pattern_name(records[MATRIX].attributes))
            transaction.zadd(name, {key.fingerprint: last_used})
            transaction.zremrangebyrank(name, 0, -_MOST_OF_A_PATTERN - 1)
            transaction.expire(name, PATTERN_SECONDS)

    def _pattern(self, tenant: str, pattern: str) -> str:
        return f"{self._prefix}:pattern:{tenant}/{pattern}"

    def _transients(self, tenant: str) -> str:
        return f"{self._prefix}:transient:{tenant}"

    def _name(self, kind: str, key: Key) -> str:
        return f"{self._prefix}:{kind}:{key}"

    def _lease(self, key: Key, slot: str) -> str:
        return f"{self._name('lease', key)}/{slot}"

    def _members(self, tenant: str) -> str:
        return f"{self._prefix}:matrices:{tenant}"


def _dump(record: Record) -> str:
    return json.dumps(asdict(record))


def _records(slots: dict[str, str]) -> dict[str, Record]:
    return {s: Record(**json.loads(text)) for s, text in slots.items()} if MATRIX in slots else {}


def _usage(fields: dict[str, str]) -> Usage:
    return Usage(int(fields.get("solves", 0)), float(fields.get("last_used", 0)))
