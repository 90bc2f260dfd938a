"""The memory tier's evictions and grants, with entries that are only a size."""

from dataclasses import dataclass

from ritz_cache.eviction.tier import MemoryTier
from ritz_cache.names import Key

A, B, C, D = (Key("default", letter * 64) for letter in "abcd")


@dataclass
class Sized:
    key: Key
    nbytes: int = 25
    pinned: bool = False
    resident: bool = False
    forgotten: bool = False
    has_left: bool = False

    def leave_memory(self):
        self.has_left = True


def test_a_set_up_waits_for_others_and_holds_back_admission():
    tier = MemoryTier(100)
    tier.make_room_for({A: 10, B: 10})
    with tier.queued_set_up(B, 60) as later:
        with tier.queued_set_up(A, 70) as sooner:
            assert (tier.try_grant(sooner), tier.try_grant(later)) == (True, False)
            assert tier.ledger.unreserved_bytes() == 60 + 50
        tier.make_room_for({B: 10})
        assert tier.try_grant(later)


def test_scratch_memory_evicts_idle_entries_then_pinned_ones_and_holds_back_no_request():
    tier, entries = MemoryTier(100), [Sized(A, pinned=True), Sized(B), Sized(C), Sized(D)]
    for entry in entries:
        tier.use(entry)
    tier.make_room_for({B: 25})
    with tier.scratch(25):
        assert [entry.key for entry in entries if entry.has_left] == [C]
    with tier.scratch(100):
        assert [entry.key for entry in tier.entries()] == [B, D]  # the busy one, and the latest
        assert tier.ledger.unreserved_bytes() == 0


def test_a_deleted_entry_leaves_memory_when_its_matrix_is_added_again():
    tier, old, new = MemoryTier(100), Sized(A), Sized(A)
    tier.add(old)
    tier.forget(A)
    assert tier.add(new) is new
    assert (old.has_left, old.resident, new.resident) == (True, False, True)
