"""Matrices that come with solves: how many are held and stored, and what a long series costs."""

import pytest
import redis

from ritz_cache.cache import Cache
from ritz_cache.entries import upkeep, writer
from ritz_cache.entries.series import MOST_HELD
from ritz_cache.eviction import transients
from ritz_cache.names import TRANSIENT, Key
from ritz_cache.storage.archive import Archive
from ritz_cache.storage.index import Index
from ritz_cache.storage.store import Store
from ritz_solvers import Options
from ritz_solvers.operators import as_operator
from ritz_solvers.planner.small import solve_small
from support import B_STAR, T

PLAN = "plan-auto"


def key(number, tenant="default"):
    return Key(tenant, f"{number:064x}")


@pytest.fixture
def open_cache(tmp_path, redis_url, monkeypatch):
    """Opens caches whose threads do nothing unless it is urgent."""
    monkeypatch.setattr(writer, "QUIET_SECONDS", 1e9)
    monkeypatch.setattr(writer, "LONGEST_DELAY", 1e9)
    monkeypatch.setattr(upkeep, "_TICK_SECONDS", 1e9)
    caches = []

    def make(budget=1 << 30, **options):
        caches.append(Cache(tmp_path / "store", redis_url, budget=budget, **options))
        return caches[-1]

    yield make
    for cache in caches:
        cache.close()


def solve(cache, key, seconds=0.0):
    entry = cache.resident(key) or cache.hold(key, as_operator(T))
    entry.count_solves(1, seconds)
    return entry


def stored(tmp_path):
    """Whether each stored matrix is transient, by its number."""
    store = Store(tmp_path / "store")
    return {int(k.fingerprint, 16): TRANSIENT in store.latest(k) for k in store.keys("default")}


def test_a_long_series_holds_only_its_latest_and_writes_them_at_the_end(open_cache, tmp_path):
    cache = open_cache()
    solve(cache, key(0, "other"))
    for number in range(3000):
        solve(cache, key(number), seconds=0.001)
    latest = range(3000 - MOST_HELD, 3000)
    assert cache.resident_keys == {*map(key, latest), key(0, "other")}
    assert len(cache._tier._alive) == len(cache._tier.ledger._sizes) == MOST_HELD + 1
    assert len(cache._backing.series("default")._dropped) == 1024
    assert stored(tmp_path) == {}
    cache.close()
    assert stored(tmp_path) == dict.fromkeys(latest, True)


def test_a_slow_series_leaves_only_its_latest_in_the_store(open_cache, tmp_path, monkeypatch):
    monkeypatch.setattr(transients, "MOST_STORED", 3)
    cache = open_cache()
    cache.add(key(100), as_operator(T))
    for number in range(8):
        solve(cache, key(number))
        cache.save()
        if number == 1:
            cache.keep(key(0))
            cache.pin(key(1), True)
    assert stored(tmp_path) == {100: False, 0: False, 1: False, 5: True, 6: True, 7: True}
    assert len(cache.summaries("default")) == 6


def test_a_matrix_that_keeps_coming_outlasts_the_series(open_cache):
    cache = open_cache()
    regular = solve(cache, key(0))
    for number in range(1, 10 * MOST_HELD):
        solve(cache, key(number))
        if number % (MOST_HELD - 1) == 0:
            assert solve(cache, key(0)) is regular


def test_costly_matrices_are_stored_for_good_even_if_each_was_dropped(open_cache, tmp_path):
    cache = open_cache()
    solve(cache, key(0), seconds=2)
    cache.save()
    for _ in range(2):
        for number in range(1, 2 * MOST_HELD):
            solve(cache, key(number), seconds=0.1 if number < 3 else 0)
            cache._writer.drain_urgent()
    cache.close()
    assert {number for number, mark in stored(tmp_path).items() if not mark} == {0, 1, 2}


@pytest.mark.parametrize("shared", [False, True])
def test_neither_a_start_nor_a_new_matrix_reads_the_others(
    open_cache, redis_url, monkeypatch, shared
):
    monkeypatch.setattr(upkeep, "_MOST_AT_START", 2)
    first = open_cache(shared=shared)
    for number in range(6):
        first.add(key(number), as_operator(T))
    first.close()
    with redis.Redis.from_url(redis_url) as index:
        index.flushall()
    read, latest = set(), Store.latest
    monkeypatch.setattr(Store, "latest", lambda store, k: read.add(k) or latest(store, k))
    monkeypatch.setattr(Store, "versions", lambda _, k: read.add(k) or [])
    cache = open_cache(shared=shared)
    for owner, name in (Archive, "listing"), (Index, "listing"), (Index, "keys"), (Store, "keys"):
        monkeypatch.setattr(owner, name, lambda *_: pytest.fail("a listing"))
    assert cache.is_new(key(9))
    assert solve(cache, key(9)).relative(PLAN, guess=True) is None
    assert read <= {key(9)}
    monkeypatch.undo()


def test_a_relative_is_found_in_memory_and_by_its_pattern_in_the_index(open_cache, monkeypatch):
    cache = open_cache()
    old = solve(cache, key(0))
    solve_small(old.A, B_STAR[None], None, Options()).keep_in(old)
    assert solve(cache, key(1)).relative(PLAN, guess=True) is old
    assert cache.hold(key(2), as_operator(T.T + 1)).relative(PLAN, guess=True) is None
    cache.close()
    cache = open_cache()
    with monkeypatch.context() as patch:
        patch.setattr(Index, "listing", lambda *_: pytest.fail("a listing"))
        assert solve(cache, key(3)).relative(PLAN, guess=True).has(PLAN)
