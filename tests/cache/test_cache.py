import gc
import hashlib
import json
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import redis
import xxhash
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from ritz import gallery
from ritz_cache.cache import Cache
from ritz_cache.entries import writer
from ritz_cache.errors import FormatError, UnknownMatrixError
from ritz_cache.eviction.quota import Quota
from ritz_cache.names import Key, fence_of, new_version
from ritz_cache.storage.folder import Folder
from ritz_cache.storage.index import Index
from ritz_cache.storage.store import Store
from ritz_solvers import Options
from ritz_solvers.deflation.subspace import SubspaceKey
from ritz_solvers.operators import as_operator
from ritz_solvers.planner.cache.slots import SOLUTIONS
from ritz_solvers.runtime.collector import Collector
from ritz_solvers.runtime.dispatcher import Dispatcher, tasks_for
from ritz_solvers.runtime.request import SolveRequest
from support import eventually, random_matrix

A = random_matrix(200)
KEY = Key("default", "a" * 64)
RIGHT = SubspaceKey("none", "right")
SUBSPACE = str(RIGHT)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def open_cache(store, redis_url):
    caches = []

    def make(budget=1 << 30, **options):
        caches.append(Cache(store, redis_url, budget=budget, **options))
        return caches[-1]

    yield make
    for cache in caches:
        cache.close()


@pytest.fixture
def index(redis_url):
    with redis.Redis.from_url(redis_url) as client:
        yield client


def solve(entry, seed=0, **options):
    b = gallery.right_hand_sides(A, 1, seed).T
    request, answers = SolveRequest(Options(preconditioner="none", **options)), Collector()
    Dispatcher(1).solve(list(tasks_for(request, entry.A, entry, (b, None), 0, answers)))
    entry.count_solves(1)
    return answers.columns()[0]


def filled(cache):
    entry = cache.add(KEY, as_operator(A))
    solve(entry)
    cache.close()
    return entry


def record(store, slot):
    (folder,) = (path for path in (store / str(KEY) / slot).iterdir() if path.is_dir())
    return folder


def test_everything_comes_back_from_zarr_alone(open_cache, index):
    before = filled(open_cache())
    index.flushall()
    cache = open_cache()
    (summary,) = cache.summaries("default")
    assert summary.subspaces[RIGHT][0] == before.subspaces[RIGHT].k
    assert summary.past_solutions == 1
    assert summary.usage.solves == 1
    after = cache.open(KEY)
    assert_array_equal(after.subspaces[RIGHT].V, before.subspaces[RIGHT].V)
    assert_array_equal(after.past.pairs, before.past.pairs)
    assert after.subspaces[RIGHT].pace == before.subspaces[RIGHT].pace
    assert after.subspaces[RIGHT].matvecs == before.subspaces[RIGHT].matvecs
    assert solve(after, 1).cache_hit


def test_plain_zarr_reads_the_documented_format(open_cache, store):
    filled(open_cache())
    root = zarr.open(store, mode="r")
    slots = root[str(KEY)]
    ((_, matrix),) = slots["matrix"].groups()
    ((_, subspace),) = slots["space-none-right"].groups()
    ((_, past),) = slots["solutions"].groups()
    assert_array_equal(matrix["values"], A.data)
    V, H = subspace["V"][:].T, subspace["H"][:]
    assert_allclose(A @ V[:, : subspace.attrs["k"]], V @ H, atol=1e-11)
    assert_allclose(A @ past["X"][:].T, past["AX"][:].T, atol=1e-12)
    assert root.attrs["format_version"] == 2
    for group in (matrix, subspace, past):
        assert group.attrs["format_version"] == 2
        sums = {name: xxhash.xxh3_128_hexdigest(a[:].tobytes()) for name, a in group.arrays()}
        assert group.attrs["xxh3"] == sums
    assert matrix.attrs["sha256"] == {
        name: hashlib.sha256(matrix[name][:]).hexdigest() for name in ("indptr", "indices")
    }


def test_a_warm_solve_touches_neither_disk_nor_redis(open_cache, index, monkeypatch):
    filled(open_cache())
    monkeypatch.setattr(writer, "QUIET_SECONDS", 1000)
    cache, touched = open_cache(shared=False), []
    cache.open(KEY)
    with monkeypatch.context() as patch:
        for name in ("read", "write", "latest"):
            patch.setattr(Store, name, lambda *arguments: touched.append(arguments))
        commands = index.info()["total_commands_processed"]
        assert solve(cache.resident(KEY), 1).cache_hit
        assert index.info()["total_commands_processed"] == commands + 1  # the first INFO
    assert not touched


def test_work_is_not_saved_for_being_quiet_while_a_request_is_on_it(open_cache, monkeypatch):
    monkeypatch.setattr(writer, "QUIET_SECONDS", 0)
    cache, other = open_cache(shared=False), Key("default", "b" * 64)
    cache.make_room_for({KEY: 1})
    for key in (KEY, other):
        solve(cache.add(key, as_operator(A)), method="gmres")

    def saved():
        return {key for key in (KEY, other) if SOLUTIONS in cache._archive.records(key)}

    assert eventually(saved) == {other}
    cache.make_room_for({})
    eventually(lambda: KEY in saved())


def test_a_new_version_replaces_the_old(open_cache, store):
    filled(open_cache())
    old, cache = record(store, SUBSPACE), open_cache()
    solve(cache.open(KEY), method="gmres-dr")
    cache.close()
    assert record(store, SUBSPACE).name > old.name


@pytest.mark.parametrize("slot", [SUBSPACE, SOLUTIONS, "matrix"])
@pytest.mark.parametrize("harm", ["flip", "cut", "lose", "metadata", "attribute"])
def test_damage_is_detected_and_mended(open_cache, store, slot, harm):
    filled(open_cache())
    chunk = max(record(store, slot).rglob("c.*"), key=lambda path: path.stat().st_size)
    data = chunk.read_bytes()
    if harm == "lose":
        chunk.unlink()
    elif harm in ("metadata", "attribute"):
        path = record(store, slot) / "zarr.json"
        path.write_text(
            "{" if harm == "metadata" else path.read_text().replace('"bytes": ', '"bytes": 1')
        )
    else:
        chunk.write_bytes(data[:99] if harm == "cut" else bytes([data[0] ^ 1]) + data[1:])

    cache = open_cache()
    if slot == "matrix":
        with pytest.raises(UnknownMatrixError, match="damaged"):
            cache.open(KEY)
    entry = cache.add(KEY, as_operator(A))
    assert (entry.subspaces == {}, not entry.past.pairs) == (slot == SUBSPACE, slot == SOLUTIONS)
    assert solve(entry, 1, method="gmres-proj").residual <= 1e-8
    cache.close()
    assert open_cache().open(KEY).subspaces


def test_a_half_written_record_is_ignored_and_swept(open_cache, store, index):
    before = filled(open_cache())
    unfinished = f"{KEY}/{SUBSPACE}/{time.time_ns() // 1000:020d}-00000000"
    zarr.create_array(store, name=f"{unfinished}/V", data=np.ones((2, 2)))
    index.flushall()
    assert_array_equal(
        open_cache(shared=True).open(KEY).subspaces[RIGHT].V, before.subspaces[RIGHT].V
    )
    assert (store / unfinished).exists()  # it might be another server's write in progress
    open_cache(shared=False)
    assert not (store / unfinished).exists()


def test_a_failed_write_keeps_nothing_and_is_tried_again(open_cache, store, monkeypatch):
    cache = open_cache()
    entry = cache.add(KEY, as_operator(A))

    def full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "make_durable", full)
        solve(entry, method="gmres-dr")
        with pytest.raises(OSError, match="No space"):
            entry.save()
        assert not list((store / str(KEY) / SUBSPACE).glob("0*"))
    cache.close()
    assert_array_equal(open_cache().open(KEY).subspaces[RIGHT].V, entry.subspaces[RIGHT].V)


@pytest.mark.parametrize("where", ["root", "record"])
def test_a_newer_format_is_refused_and_left_alone(open_cache, store, index, where):
    filled(open_cache())
    path = (store if where == "root" else record(store, SUBSPACE)) / "zarr.json"
    metadata = json.loads(path.read_text())
    metadata["attributes"]["format_version"] = 3
    path.write_text(json.dumps(metadata))
    files = sorted(store.rglob("*"))
    index.flushall()
    with pytest.raises(FormatError, match="format version 3"):
        open_cache(shared=False).open(KEY)
    assert sorted(store.rglob("*")) == files


def test_one_lease_picks_the_builder_and_the_others_get_its_subspace(open_cache, index):
    first = open_cache(lease_seconds=4).add(KEY, as_operator(A))
    second = open_cache().open(KEY)
    with first.build_lock(SUBSPACE) as mine:
        assert mine
        (lease,) = index.keys("*:lease:*")
        index.expire(lease, 1000)
        eventually(lambda: 0 < index.pttl(lease) <= 4000)  # its holder has renewed it
        for entry in (first, second):
            with entry.build_lock(SUBSPACE) as mine:
                assert not mine
        solve(first, method="gmres-dr")
    column = solve(second, 1, method="gmres-proj")
    assert (column.method, column.cache_hit) == ("gmres-proj", True)
    assert_array_equal(second.subspaces[RIGHT].V, first.subspaces[RIGHT].V)


def test_auto_solves_undeflated_rather_than_wait_when_that_is_quick(open_cache):
    first = open_cache().add(KEY, as_operator(A))
    with first.build_lock("plan-none"):
        column = solve(open_cache().open(KEY), rtol=0.1)
    assert (column.method, column.status.name) == ("gmres", "CONVERGED")


def test_a_wait_for_the_builder_ends_with_the_timeout(open_cache):
    entry = open_cache().add(KEY, as_operator(A))
    with entry.build_lock(SUBSPACE):
        assert solve(entry, method="gmres-proj", timeout=0.2).status.name == "TIMEOUT"


def test_a_builder_whose_lease_ran_out_cannot_overwrite(open_cache, index, store):
    late_cache = open_cache()
    late, prompt = late_cache.add(KEY, as_operator(A)), open_cache().open(KEY)
    with late.build_lock(SUBSPACE):
        index.delete(*index.keys("*:lease:*"))
        solve(prompt, method="gmres-proj", k=5)
        prompt.save()
        solve(late, method="gmres-dr", k=12)
    late_cache.close()
    assert zarr.open(record(store, SUBSPACE)).attrs["k"] == prompt.subspaces[RIGHT].k
    assert open_cache().open(KEY).subspaces[RIGHT].k == prompt.subspaces[RIGHT].k


def test_the_memory_tier_keeps_to_its_budget_and_loses_nothing(open_cache):
    keys = [Key("default", f"{i}" * 64) for i in range(4)]
    cache = open_cache(budget=150_000)  # room for two
    for key in keys:
        solve(cache.add(key, as_operator(A)), method="gmres-dr")
        cache.resident(keys[0])

    def in_memory():
        gc.collect()
        return [key for key in keys if cache._tier.peek(key)]

    eventually(lambda: in_memory() == [keys[0], keys[3]])
    assert solve(cache.open(keys[1]), 1, method="gmres-proj").cache_hit


def test_forgetting_reaches_pending_writes_and_other_servers(open_cache, store):
    cache, other = open_cache(), open_cache()
    entry = cache.add(KEY, as_operator(A))
    other.open(KEY)
    solve(entry)
    cache.forget(KEY)
    solve(entry, method="gmres-dr")
    cache.close()
    eventually(lambda: other.resident(KEY) is None)
    assert not (store / str(KEY)).exists()
    assert other.summaries("default") == []


def test_tenants_share_nothing(open_cache):
    filled(open_cache())
    cache, theirs = open_cache(), Key("other", KEY.fingerprint)
    assert cache.summaries("other") == []
    with pytest.raises(UnknownMatrixError):
        cache.open(theirs)
    assert cache.add(theirs, as_operator(A)).subspaces == {}


def test_an_upload_waits_for_a_removal_in_another_server(open_cache, monkeypatch):
    first, second = open_cache(), open_cache()
    uploads, refusals = [], []
    remove, acquire = Index.remove, Index.acquire
    first.add(KEY, as_operator(A))

    def acquire_and_note(*arguments):
        if (fence := acquire(*arguments)) is None:
            refusals.append(arguments)
        return fence

    def remove_and_race(index, key):
        remove(index, key)
        uploads.append(pool.submit(second.add, KEY, as_operator(A)))
        eventually(lambda: refusals)

    monkeypatch.setattr(Index, "acquire", acquire_and_note)
    monkeypatch.setattr(Index, "remove", remove_and_race)
    with ThreadPoolExecutor() as pool:
        first.forget(KEY)
    assert uploads[0].result()
    assert_array_equal(open_cache().open(KEY).A.values, A.data)


def test_an_upload_mends_a_damaged_copy_even_if_memory_has_a_sound_one(open_cache, store):
    cache = open_cache()
    cache.add(KEY, as_operator(A))
    (record(store, "matrix") / "values" / "c.0").unlink()
    cache.add(KEY, as_operator(A))
    assert_array_equal(open_cache().open(KEY).A.values, A.data)


def test_a_matrix_that_cannot_be_read_holds_up_no_other(open_cache, store, index):
    filled(open_cache())
    open_cache().add(theirs := Key("other", KEY.fingerprint), as_operator(A))
    path = record(store, SUBSPACE) / "zarr.json"
    path.write_text(path.read_text().replace('"format_version": 2', '"format_version": 3'))
    index.flushall()
    assert [summary.key for summary in open_cache().summaries("other")] == [theirs]


def test_uploads_at_once_keep_to_the_quota(open_cache):
    cache, keys = open_cache(storage=250_000), [Key("default", f"{i}" * 64) for i in range(8)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda key: cache.add(key, as_operator(A)), keys))
    eventually(lambda: len(cache.summaries("default")) == 3)


def test_a_pin_that_comes_during_an_eviction_holds(open_cache, monkeypatch):
    cache, keys = open_cache(storage=180_000), [Key("default", f"{i}" * 64) for i in range(3)]
    for key in keys[:2]:
        cache.add(key, as_operator(A))
    check = Quota._check_room
    monkeypatch.setattr(
        Quota, "_check_room", lambda *given: cache.pin(keys[0], True) or check(*given)
    )
    cache.add(keys[2], as_operator(A))
    assert {summary.key for summary in cache.summaries("default")} == {keys[0], keys[2]}


def test_work_that_had_no_room_is_saved_once_there_is(open_cache):
    cache, other = open_cache(storage=260_000), Key("default", "b" * 64)
    cache.add(other, as_operator(A))
    cache.pin(other, True)
    solve(entry := cache.add(KEY, as_operator(A)), method="gmres-dr")
    entry.save()
    assert not open_cache().open(KEY).subspaces
    cache.forget(other)
    cache.close()
    assert open_cache().open(KEY).subspaces


def test_a_sweep_spares_a_write_whose_lease_is_held(open_cache, store):
    cache = open_cache()
    with cache.add(KEY, as_operator(A)).build_lock(SUBSPACE):
        (fence,) = cache._archive.index.fences(KEY, [SUBSPACE])
        paths = [f"{KEY}/{SUBSPACE}/{number:020d}-00000000" for number in (fence, fence - 1)]
        for path in paths:
            zarr.create_array(store, name=f"{path}/V", data=np.ones((2, 2)))
        open_cache()._archive.sweep(KEY, 3600)
    assert [(store / path).exists() for path in paths] == [True, False]


def test_a_withdrawn_record_stays_away_and_its_slot_can_be_filled_again(open_cache, store, index):
    filled(open_cache())
    archive = open_cache()._archive
    before = archive.records(KEY)
    subspace = before.pop(SUBSPACE)
    left_by_a_crash = new_version(fence_of(subspace.version) - 1)
    archive.store.write(KEY, SUBSPACE, left_by_a_crash, {}, {})
    for _ in range(2):
        archive.withdraw(KEY, SUBSPACE, subspace)
        assert archive.records(KEY) == before
    assert not list((store / str(KEY) / SUBSPACE).glob("0*"))
    index.flushall()
    entry = open_cache().open(KEY)
    assert not entry.subspaces
    solve(entry, 1, method="gmres-dr")
    entry.save()
    successor = archive.records(KEY)[SUBSPACE]
    archive.withdraw(KEY, SUBSPACE, subspace)
    assert archive.records(KEY)[SUBSPACE] == successor
    assert archive.read(KEY, SUBSPACE, successor)
    with pytest.raises(ValueError, match="not withdrawn"):
        archive.withdraw(KEY, "matrix", before["matrix"])


@pytest.mark.parametrize("step", [(Folder, "delete_tree"), (Index, "correct")])
@pytest.mark.parametrize("then", ["read", "sweep", "rebuild"])
def test_a_withdrawal_that_is_cut_short_is_completed(
    open_cache, store, index, monkeypatch, step, then
):
    filled(open_cache())
    archive = open_cache()._archive

    def crash(*_):
        raise SystemExit

    with monkeypatch.context() as patch:
        patch.setattr(*step, crash)
        with pytest.raises(SystemExit):
            archive.withdraw(KEY, SUBSPACE, archive.records(KEY)[SUBSPACE])
    if then == "rebuild":
        index.flushall()
    other = open_cache()
    if then == "sweep":
        other._archive.sweep(KEY, 3600)
        assert not list((store / str(KEY) / SUBSPACE).glob("0*"))
    elif then == "read":
        assert not other.open(KEY).subspaces
    assert SUBSPACE not in other._archive.records(KEY)


def test_a_preconditioner_that_one_server_rejects_is_freed_by_the_others(open_cache):
    def solve_with_ilu0(entry):
        b = gallery.right_hand_sides(A, 1).T
        request = SolveRequest(Options(preconditioner="ilu0", method="gmres-dr", m=4, k=2))
        Dispatcher(1).solve(list(tasks_for(request, entry.A, entry, (b, None), 0, Collector())))

    solve_with_ilu0(builder := open_cache().add(KEY, as_operator(A)))
    builder.save()
    first, second = (open_cache().open(KEY) for _ in range(2))
    ((key, subspace),) = second.subspaces.items()
    with second.storage_lock:
        second.keep_subspace(key, subspace)  # unsaved work, which must not bring the slot back
        first.drop_preconditioner("ilu0")
        first.save()
        second.save()
    assert (second.preconditioners, second.subspaces) == ({}, {})
    assert not [slot for slot in open_cache()._archive.store.latest(KEY) if "ilu0" in slot]


def test_a_withdrawal_without_redis_reaches_the_index_later(open_cache):
    filled(open_cache())
    archive = open_cache()._archive
    subspace = archive.records(KEY)[SUBSPACE]
    archive.index.is_up = False
    archive.withdraw(KEY, SUBSPACE, subspace)
    assert SUBSPACE not in archive.records(KEY)
    archive.ensure_index()
    assert SUBSPACE not in archive.index.records(KEY)
