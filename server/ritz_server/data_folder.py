"""A server's hold on its data folder."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from redis import RedisError

from ritz_cache.cache import Cache
from ritz_cache.embedded import embedded_redis
from ritz_cache.errors import CacheError
from ritz_proto.local import ADDRESS_FILE, folder_lock
from ritz_server.settings import Settings, StartError


@contextmanager
def opened_cache(settings: Settings) -> Iterator[Cache]:
    """With its own index, a server has the folder to itself. Those with a Redis may share it."""
    shared = bool(settings.redis)
    with ExitStack() as stack:
        try:
            stack.enter_context(_locked(settings, shared))
            url = settings.redis or stack.enter_context(embedded_redis())
            with (settings.data / "start.lock").open("a") as file:  # one server creates the store
                fcntl.flock(file, fcntl.LOCK_EX)
                cache = Cache(settings.data / "store", url, budget=settings.memory, shared=shared)
        except (RedisError, ValueError) as error:
            raise StartError(f"Redis cannot be used: {error}") from error
        except (CacheError, OSError) as error:
            raise StartError(f"the data folder cannot be used: {error}") from error
        stack.callback(cache.close)
        yield cache


@contextmanager
def announced(settings: Settings, address: str) -> Iterator[None]:
    """Tell `ritz.local` where a server that uses the folder is listening."""
    path = settings.data / ADDRESS_FILE
    draft = path.with_suffix(f".{os.getpid()}")
    draft.write_text(address)
    draft.replace(path)
    try:
        yield
    finally:
        with suppress(OSError):
            if path.read_text() == address:
                path.unlink()


@contextmanager
def _locked(settings: Settings, shared: bool) -> Iterator[None]:
    for _ in range(50):  # long enough for a client's glance at the lock, or a killed server to go
        with folder_lock(settings.data, shared=shared) as locked:
            if locked:
                if not shared:
                    (settings.data / ADDRESS_FILE).unlink(missing_ok=True)
                yield
                return
        time.sleep(0.02)
    raise StartError(f"another server is using {settings.data}")
