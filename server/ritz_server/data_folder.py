"""A server's hold on its data folder."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from filelock import FileLock, Timeout
from redis import RedisError

from ritz_cache.cache import Cache
from ritz_cache.embedded import embedded_redis
from ritz_cache.errors import CacheError
from ritz_proto.local import ADDRESS_FILE, LOCK_FILE
from ritz_server.settings import Settings, StartError

# Long enough for a client's glance at the lock, or for a killed server to be gone.
_LOCK_WAIT = 1.0


@contextmanager
def opened_cache(settings: Settings) -> Iterator[Cache]:
    """With its own index, a server has the folder to itself. With a shared Redis it does not."""
    with ExitStack() as stack:
        try:
            settings.data.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(FileLock(settings.data / LOCK_FILE, timeout=_LOCK_WAIT))
            (settings.data / ADDRESS_FILE).unlink(missing_ok=True)
            url = settings.redis or stack.enter_context(embedded_redis())
            shared = bool(settings.redis)
            cache = Cache(settings.data / "store", url, budget=settings.memory, shared=shared)
        except Timeout:
            raise StartError(f"another server is using {settings.data}") from None
        except (RedisError, ValueError) as error:
            raise StartError(f"Redis cannot be used: {error}") from error
        except (CacheError, OSError) as error:
            raise StartError(f"the data folder cannot be used: {error}") from error
        stack.callback(cache.close)
        if shared:
            lock.release()
        yield cache


@contextmanager
def announced(settings: Settings, address: str) -> Iterator[None]:
    """Tell `ritz.local` where the server that has the folder to itself is listening."""
    if settings.redis:
        yield
        return
    path = settings.data / ADDRESS_FILE
    draft = path.with_suffix(".new")
    draft.write_text(address)
    draft.replace(path)
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
