"""Records that are read, written and verified a range at a time."""

import tracemalloc
from itertools import combinations_with_replacement

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

from ritz_cache.errors import DamagedRecordError
from ritz_cache.names import Key, new_version
from ritz_cache.storage import chunks
from ritz_cache.storage.store import Store

WHERE = Key("default", "a" * 64), "matrix", new_version(1)


def filled(store, array, chunk_shape=()):
    stored = store.declare(*WHERE, "indices", array.shape, array.dtype, chunk_shape)
    for start, length in stored.chunks():
        stored.write_chunk(start, array.reshape(-1)[start : start + length])
    return store.write(*WHERE, {"indices": stored}, {})


def assert_all_ranges_come_back(stored, array):
    for start, stop in combinations_with_replacement([0, 1, 13, 64, 143, 286, array.size], 2):
        assert_array_equal(stored.read(start, stop), array.reshape(-1)[start:stop])


@pytest.mark.parametrize("shape", [(1001,), (51, 7), (3, 401), (3, 11, 13)])
def test_a_record_in_ranges_is_the_same_as_one_written_whole(tmp_path, monkeypatch, shape):
    monkeypatch.setattr(chunks, "_CHUNK_BYTES", 512)
    array = np.random.default_rng(0).standard_normal(shape)
    record = filled(store := Store(tmp_path / "ranges"), array)
    assert record == Store(tmp_path / "whole").write(*WHERE, {"indices": array}, {})
    assert_array_equal(store.read(*WHERE)["indices"], array)
    assert_all_ranges_come_back(store.array(*WHERE, "indices"), array)


def test_version_1_may_have_any_chunks(tmp_path):
    array, store = np.arange(429.0).reshape(3, 11, 13), Store(tmp_path)
    zarr.create_array(tmp_path / "/".join(map(str, WHERE)) / "a", data=array, chunks=(2, 4, 5))
    assert_all_ranges_come_back(store.array(*WHERE, "a", format_version=1), array)


def test_only_whole_chunks_are_written(tmp_path):
    stored = Store(tmp_path).declare(*WHERE, "V", (2, 10), np.dtype(float), (1, 4))
    assert list(stored.chunks())[1:4] == [(4, 4), (8, 2), (10, 4)]
    for start, length in (1, 3), (8, 4):
        with pytest.raises(ValueError, match="no chunk"):
            stored.write_chunk(start, np.ones(length))


@pytest.mark.parametrize("harm", [b"", b"\1" * 8, b"\1" * (8 << 20), None], ids=range(4))
def test_verifying_takes_little_memory_and_finds_damage(tmp_path, harm):
    filled(store := Store(tmp_path), np.zeros(3 << 20), (1 << 20,))
    tracemalloc.start()
    try:
        store.verify(*WHERE)
        assert tracemalloc.get_traced_memory()[1] < 9 << 20
    finally:
        tracemalloc.stop()
    (chunk,) = tmp_path.rglob("c.1")
    if harm is None:
        chunk.unlink()
    else:
        chunk.write_bytes(harm)
    with pytest.raises(DamagedRecordError):
        store.verify(*WHERE)
