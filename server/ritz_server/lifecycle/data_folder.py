"""The server's data folder: its lock, the cache in it, and the file with the server's address."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

from ritz_cache.cache import Cache
from ritz_cache.embedded import embedded_redis
from ritz_cache.errors import CacheError
from ritz_proto.local import ADDRESS_FILE, folder_lock
from ritz_server.execution.process import open_cache
from ritz_server.settings import Settings, StartError


@contextmanager
def opened_cache(settings: Settings) -> Iterator[Cache]:
    """Lock the data folder and open the cache, with an embedded index unless `--redis` is given.

    The lock is exclusive with an embedded index. Servers that share a Redis may share the folder.
    """
    with ExitStack() as stack:
        try:
            stack.enter_context(_locked(settings, shared=bool(settings.redis)))
            url = settings.redis or stack.enter_context(embedded_redis())
        except (CacheError, OSError) as error:
            raise StartError(f"the data folder cannot be used: {error}") from error
        yield stack.enter_context(closing(open_cache(settings, url)))


@contextmanager
def announced(settings: Settings, address: str) -> Iterator[None]:
    """Keep the server's address in a file for a block, so that `ritz.local` can find it."""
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
    for _ in range(50):  # a client may be testing the lock, or a killed server just ending
        with folder_lock(settings.data, shared=shared) as locked:
            if locked:
                if not shared:
                    (settings.data / ADDRESS_FILE).unlink(missing_ok=True)
                yield
                return
        time.sleep(0.02)
    raise StartError(f"another server is using {settings.data}")
