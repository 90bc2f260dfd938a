"""What can go wrong in the cache."""


class CacheError(Exception):
    pass


class UnknownMatrixError(CacheError):
    pass


class DamagedRecordError(CacheError):
    """A record is incomplete, or fails its checksum."""


class FormatError(CacheError):
    """The store is not one that this release can read. It is left as it is."""


class QuotaError(CacheError):
    """A tenant's storage has no room, even with all that is not pinned evicted."""
