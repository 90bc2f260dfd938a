"""Arrays on their way to and from a store."""

import json
import os
import tracemalloc

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

from ritz_cache.errors import DamagedRecordError
from ritz_cache.names import Key, new_version
from ritz_cache.storage import chunks
from ritz_cache.storage.store import Store
from support import random_array

KEY, VERSION = Key("default", "a" * 64), new_version(1)
PATH = f"{KEY}/slot/{VERSION}"


@pytest.mark.parametrize("shape", [(), (0,), (3, 0), (1,), (1001,), (31, 7), (3, 401), (3, 11, 13)])
def test_any_array_comes_back_and_is_plain_zarr(tmp_path, monkeypatch, shape):
    monkeypatch.setattr(chunks, "_CHUNK_BYTES", 512)
    rng, types = np.random.default_rng(0), ["?", "i1", "u2", "i4", "i8", "f4", ">f8", "c8", "c16"]
    arrays = {np.dtype(t).name: np.asarray(random_array(rng, shape, t)) for t in types}
    arrays["transposed"] = arrays["complex128"].T
    store = Store(tmp_path)
    store.write(KEY, "slot", VERSION, arrays, {})
    ours, plain = store.read(KEY, "slot", VERSION), zarr.open(tmp_path, mode="r")[PATH]
    for name, array in arrays.items():
        for read_back in (ours[name], np.asarray(plain[name][...])):
            assert (read_back.shape, read_back.dtype.name) == (array.shape, array.dtype.name)
            assert_array_equal(read_back, array)
        assert ours[name].flags.writeable


def test_a_record_and_the_folders_above_it_are_synchronised(tmp_path, monkeypatch):
    store, synchronised, fsync = Store(tmp_path), set(), os.fsync

    def watched(descriptor):
        synchronised.add(os.fstat(descriptor).st_ino)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", watched)
    store.write(KEY, "slot", VERSION, {"a": np.ones(3), "b": np.ones((2, 2))}, {})
    record = tmp_path / PATH
    above = [folder for folder in record.parents if folder.is_relative_to(tmp_path)]
    assert synchronised == {path.stat().st_ino for path in (record, *record.rglob("*"), *above)}


def test_a_large_array_is_not_copied(tmp_path):
    store, array = Store(tmp_path), np.arange(5_000_001.0)
    tracemalloc.start()
    try:
        store.write(KEY, "slot", VERSION, {"a": array}, {})
        writing = tracemalloc.get_traced_memory()[1]
        read_back = store.read(KEY, "slot", VERSION)["a"]
        reading = tracemalloc.get_traced_memory()[1] - array.nbytes
    finally:
        tracemalloc.stop()
    assert max(writing, reading) < 1 << 20
    assert_array_equal(read_back, array)


@pytest.mark.parametrize(
    "harm",
    [
        {"shape": [1 << 50, 4]},
        {"shape": [5, 4]},
        {"shape": [-6, 4]},
        {"shape": None},
        {"data_type": "object"},
        {"data_type": "float32"},
        *({"chunk_grid": {"configuration": {"chunk_shape": c}}} for c in ([0, 4], [6, 2], [6])),
    ],
)
def test_damage_to_an_arrays_metadata_is_found(tmp_path, harm):
    store = Store(tmp_path)
    store.write(KEY, "slot", VERSION, {"a": np.ones((6, 4))}, {})
    path = tmp_path / PATH / "a/zarr.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | harm))
    with pytest.raises(DamagedRecordError):
        store.read(KEY, "slot", VERSION)


def test_large_factors_are_mapped_checked_and_outlive_their_file(tmp_path):
    store, L, version = Store(tmp_path, shared=False), np.arange(3e6), new_version(1)
    where = Key("default", "a" * 64), "preconditioner-lu", version
    store.write(*where, {"L": L}, {})
    mapped, copied = (each.read(*where)["L"] for each in (store, Store(tmp_path)))
    assert not mapped.flags.owndata
    assert copied.flags.owndata
    assert mapped.flags.writeable
    (chunk,) = tmp_path.rglob("L/c.*")
    assert np.array_equal(zarr.open_array(chunk.parent, mode="r")[:], L)
    chunk.unlink()
    assert np.array_equal(mapped, L)
    for damaged in b"", bytes(100), bytes(L.nbytes):
        chunk.write_bytes(damaged)
        with pytest.raises(DamagedRecordError):
            store.read(*where)
