"""What is known about a matrix, for users to look at."""

from dataclasses import dataclass, replace
from typing import Self

from ritz_cache.entry import Entry
from ritz_cache.index import Usage
from ritz_cache.names import MATRIX, SOLUTIONS, SPACE, Key, Record, time_of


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
    k: int
    space_matvecs: int

    @classmethod
    def of_records(cls, key: Key, records: dict[str, Record], usage: Usage) -> Self:
        matrix, space, solutions = (
            records[slot].attributes if slot in records else {}
            for slot in (MATRIX, SPACE, SOLUTIONS)
        )
        return cls(
            key=key,
            kind=matrix["kind"],
            order=matrix["order"],
            entries=matrix["entries"],
            dtype=matrix["dtype"],
            nbytes=sum(record.attributes["bytes"] for record in records.values()),
            created=time_of(records[MATRIX].version),
            usage=usage,
            past_solutions=solutions.get("count", 0),
            k=space.get("k", 0),
            space_matvecs=space.get("matvecs", 0),
        )

    def updated_from(self, entry: Entry) -> Self:
        """Memory is ahead of the store."""
        space = entry.space
        return replace(
            self,
            nbytes=entry.nbytes,
            usage=entry.usage,
            past_solutions=len(entry.past.pairs),
            k=space.k if space else 0,
            space_matvecs=space.matvecs if space else 0,
        )
