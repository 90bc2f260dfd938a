"""The connection to Redis: whether it can hold an index, and if not, what to change."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import redis
from redis import exceptions

log = logging.getLogger(__name__)

# Each thread takes one connection at a time, so the threads are the only limit that is needed.
_CONNECTIONS = 1 << 20

# A write that a replica, a full Redis or a user without scripts refuses. Its two keys are in
# different slots of a cluster, unless they have a hash tag.
_PROBE = "redis.call('SET', KEYS[1], 1, 'PX', 1) return redis.call('EXISTS', KEYS[2])"

_MOST_REDIRECTIONS = 4

_USE_PRIMARY = "it is a replica, so give --redis the address of the primary"
_REMEDIES: dict[type, str] = {
    exceptions.ReadOnlyError: _USE_PRIMARY,
    exceptions.OutOfMemoryError: "it is full, so raise its maxmemory",
    exceptions.NoPermissionError: "its user needs the keys ritz:* and all commands but @dangerous",
    exceptions.ClusterDownError: "every hash slot of a cluster needs a primary that is up",
    exceptions.MasterDownError: _USE_PRIMARY,
}


class Connection:
    """A pool of connections to the Redis that holds one store's keys.

    Once Redis has failed to answer, or has answered with an error, it counts as down. Every call
    then fails at once, until `run_id` finds that it takes writes again.
    """

    def __init__(self, url: str, store_id: str) -> None:
        self._url, self._store_id = url, store_id
        self._client = self._connect()
        self._is_redirected = False
        self._is_reachable = False  # whether the last failure was an error that Redis sent
        self._prefix = f"ritz:{store_id}"
        self.is_up = True
        self.problem = ""
        """Why Redis last counted as down."""

    def close(self) -> None:
        self._client.close()

    def run_id(self) -> str:
        """Check that Redis takes writes, even if it counts as down, and return its run id.

        The id changes with a restart or a failover, after which the index may be out of date.
        """
        with self._noting_failure():
            self._find_primary()
            run_id = str(self._info("server").get("run_id", "unknown"))
        self.is_up = True
        return run_id

    def eviction_policy(self) -> str | None:
        """The `maxmemory-policy`, if Redis says that it deletes keys when it is full."""
        with self._noting_failure():
            memory = self._info("memory")
        policy = str(memory.get("maxmemory_policy", "noeviction"))
        return policy if memory.get("maxmemory") and policy != "noeviction" else None

    @contextmanager
    def _redis(self, *, frees_memory: bool = False) -> Iterator[Any]:
        """Give the client for a block. A Redis that is full still takes what `frees_memory`."""
        if not (self.is_up or (frees_memory and self._is_reachable)):
            raise redis.ConnectionError(self.problem)
        with self._noting_failure():
            yield self._client

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except redis.RedisError as error:
            self._is_reachable = isinstance(error, redis.ResponseError)
            remedy = _REMEDIES.get(type(error))
            said = str(error).partition(" script: ")[0].rstrip(".")
            self.is_up, self.problem = False, f"{remedy} ({said})" if remedy else said
            raise type(error)(self.problem) if remedy else error from None

    def _find_primary(self) -> None:
        """Make a write, and in a cluster first move to the node that has this store's keys."""
        if not self.is_up:
            self._reconnect()
        for _ in range(_MOST_REDIRECTIONS):
            try:
                self._client.eval(_PROBE, 2, f"{self._prefix}:probe", f"{self._prefix}:built")
            except exceptions.ClusterCrossSlotError:
                log.info("Redis is in cluster mode, so the index is kept in one hash slot")
                self._prefix = f"ritz:{{{self._store_id}}}"
            except exceptions.MovedError as moved:
                self._client, self._is_redirected = self._connect(moved), True
            else:
                return
        raise redis.ResponseError("the nodes of its cluster disagree about their hash slots")

    def _reconnect(self) -> None:
        """Start again from the URL, whose name may lead to another node after a failover."""
        if self._is_redirected:
            self._client, self._is_redirected = self._connect(), False
        else:
            self._client.connection_pool.disconnect(inuse_connections=False)

    def _connect(self, moved: exceptions.MovedError | None = None) -> Any:
        client = redis.Redis.from_url(
            self._url,
            decode_responses=True,
            socket_timeout=3,
            socket_connect_timeout=3,
            max_connections=_CONNECTIONS,
        )
        if moved:
            address = client.connection_pool.connection_kwargs
            address.update(host=moved.host or address["host"], port=moved.port)
        return client

    def _info(self, section: str) -> dict[str, Any]:
        with suppress(redis.ResponseError):  # some services forbid INFO
            return dict(self._client.info(section))
        return {}
