"""What is known about a matrix, for users to look at."""

from dataclasses import dataclass, replace
from typing import Self

from ritz_cache.entry import Entry
from ritz_cache.index import Usage
from ritz_cache.names import MATRIX, SOLUTIONS, Key, Record, space_in, time_of
from ritz_solvers.spaces import SpaceKey


@dataclass(frozen=True, kw_only=True)
class Summary:
    key: Key
    kind: str
    order: int
    entries: int
    dtype: str
    nbytes: int
    created: float
    usage: Usage
    past_solutions: int
    spaces: dict[SpaceKey, tuple[int, int]]
    """k, and the products that went into it."""

    @classmethod
    def of_records(cls, key: Key, records: dict[str, Record], usage: Usage) -> Self:
        matrix = records[MATRIX].attributes
        return cls(
            key=key,
            kind=matrix["kind"],
            order=matrix["order"],
            entries=matrix["entries"],
            dtype=matrix["dtype"],
            nbytes=sum(record.attributes["bytes"] for record in records.values()),
            created=time_of(records[MATRIX].version),
            usage=usage,
            past_solutions=records[SOLUTIONS].attributes["count"] if SOLUTIONS in records else 0,
            spaces={
                space: (record.attributes["k"], record.attributes["matvecs"])
                for slot, record in records.items()
                if (space := space_in(slot))
            },
        )

    def updated_from(self, entry: Entry) -> Self:
        """Memory is ahead of the store."""
        return replace(
            self,
            nbytes=entry.nbytes,
            usage=entry.usage,
            past_solutions=len(entry.past.pairs),
            spaces={key: (space.k, space.matvecs) for key, space in entry.spaces.items()},
        )
