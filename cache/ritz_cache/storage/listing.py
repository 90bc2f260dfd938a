"""The list of a tenant's matrices, which is whole even if Redis has evicted some of its keys."""

from contextlib import suppress

from redis import RedisError

from ritz_cache.names import Key, Record
from ritz_cache.storage.archive import Archive, skipping_unreadable
from ritz_cache.storage.index import Usage


def full_listing(archive: Archive, tenant: str) -> list[tuple[Key, dict[str, Record], Usage]]:
    """List a tenant's matrices with their records and usage, and index any that are missing."""
    listing = archive.listing(tenant)
    if not archive.index.is_up:  # then it has come from the store
        return listing
    stored: list[Key] = []
    with suppress(OSError):  # without the store, the index is the best that there is
        stored = archive.store.keys(tenant)
    for key in set(stored) - {key for key, _, _ in listing}:
        with skipping_unreadable(key):
            if records := archive.records(key):
                usage = archive.index.usage_if_up(key)
                with suppress(RedisError):
                    archive.index.add(key, records, usage)
                listing.append((key, records, usage))
    return listing
