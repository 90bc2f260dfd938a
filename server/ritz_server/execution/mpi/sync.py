"""Keeps what the ranks hold in step with the store. It runs on the first rank, between commands."""

import logging
import time
from contextlib import suppress

from redis import RedisError

from ritz_cache.errors import QuotaError, UnknownMatrixError
from ritz_cache.large import LargeMatrices
from ritz_cache.names import LIKE, MATRIX, SYMMETRY, Key, Record
from ritz_cache.storage import codec
from ritz_cache.storage.index import ANY_VERSION
from ritz_proto.arrays import Array
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_server.execution.mpi.entries import SpreadEntry, is_portable
from ritz_server.execution.mpi.job import OnFirst
from ritz_server.execution.mpi.worker import RankWorker

log = logging.getLogger(__name__)

_RETRY_SECONDS = 5.0


class StoreSync:
    """Has the ranks load a matrix and its stored work, and save the subspaces that they change.

    As between ordinary servers, the first to publish a subspace wins, and the other loads it.
    """

    def __init__(self, worker: RankWorker, large: LargeMatrices) -> None:
        self._worker, self._entries, self._large = worker, worker.entries, large
        self.problem: str | None = None
        """Why a subspace is still unsaved after a try, or None."""
        self.failed_saves = 0
        self._next_try = 0.0

    def opened(self, key: Key) -> SpreadEntry:
        """A matrix on the ranks, with all that is stored for it."""
        if not (records := self._large.records(key)):
            raise UnknownMatrixError.of(key)
        entry = self._entries.held.get(key)
        if not (entry and _is_same_upload(entry, records)):
            entry = self._load(key, records[MATRIX])
        for slot, record in records.items():
            if entry.versions.get(slot) != record.version:
                with suppress(OSError):  # a solve can go on without it
                    self._take(key, entry, slot, record)
        return entry

    def declare_symmetry(self, key: Key, signs: Array) -> None:
        """Verify and store a symmetry. The ranks read it when the matrix is next opened."""
        self.opened(key)
        self._worker.lead(RankWorker.verify_symmetry, key, OnFirst(signs))
        try:
            with self._large.publishing(key, SYMMETRY, signs.nbytes, ANY_VERSION) as draft:
                draft.arrays["signs"] = signs
        except BlockingIOError:
            problem = "another server is storing a symmetry for this matrix"
            raise Refusal(pb.TRY_AGAIN, problem) from None

    def save(self, *, insist: bool = False) -> None:
        """Write the changed subspaces. After a failure it waits for a while, unless told not to."""
        if time.monotonic() < self._next_try and not insist:
            return
        try:
            for key, entry in self._entries.held.items():
                for slot in sorted(entry.unsaved):
                    with suppress(BlockingIOError):  # another server is writing it
                        self._save(key, entry, slot)
                        entry.unsaved.discard(slot)
        except (OSError, RedisError) as error:
            self.problem = getattr(error, "strerror", None) or str(error)
            self.failed_saves += 1
            self._next_try = time.monotonic() + _RETRY_SECONDS
        else:
            self.problem = None

    def tidy(self, *, make_way: bool) -> None:
        """Save what is due, and free the matrices that have been deleted, or to `make_way` all."""
        self.save(insist=make_way)
        for key, entry in self._entries.held.items():
            with suppress(OSError):
                if make_way or not _is_same_upload(entry, self._large.records(key)):
                    self._worker.lead(RankWorker.drop, key)

    def _load(self, key: Key, record: Record) -> SpreadEntry:
        if not self._large.is_whole(key, MATRIX, record):
            raise UnknownMatrixError.of_damaged(key)
        self._worker.lead(RankWorker.load, key, record)
        entry = self._entries.held[key]
        entry.versions[MATRIX] = record.version
        count = self._worker.ranks.count
        fields = {"event": "spread", "matrix": key.fingerprint, "ranks": count}
        log.info("%s is spread over %d ranks", key, count, extra={"fields": fields})
        return entry

    def _take(self, key: Key, entry: SpreadEntry, slot: str, record: Record) -> None:
        """Have the ranks read a record, if it is of use to them."""
        if slot == LIKE and not entry.plans:
            like = Key(key.tenant, record.attributes["fingerprint"])
            stored = {s: r for s, r in self._large.records(like).items() if is_portable(s)}
            usable = {s: r for s, r in stored.items() if self._can_read(like, entry, s, r)}
            self._worker.lead(RankWorker.relate, key, like, usable)
        elif (slot == SYMMETRY or is_portable(slot)) and self._can_read(key, entry, slot, record):
            self._worker.lead(RankWorker.read, key, slot, record)
            entry.unsaved.discard(slot)
        entry.versions[slot] = record.version

    def _can_read(self, key: Key, entry: SpreadEntry, slot: str, record: Record) -> bool:
        fits = record.attributes["bytes"] / self._worker.ranks.count < entry.room / 2
        return fits and self._large.is_whole(key, slot, record)

    def _save(self, key: Key, entry: SpreadEntry, slot: str) -> None:
        if not _is_same_upload(entry, self._large.records(key)):
            return
        subspace = entry.subspace_in_slot(slot)
        arrays, attributes = codec.encode_subspace(subspace)
        shape = len(subspace.V), entry.matrix.length_of(subspace.V.shape[1])
        nbytes = shape[0] * shape[1] * subspace.V.itemsize
        replacing = entry.versions.get(slot, "")
        try:
            with self._large.publishing(key, slot, nbytes, replacing) as draft:
                draft.arrays["H"], draft.attributes = arrays["H"], attributes
                chunk = 1, int(entry.matrix.starts(shape[1])[1])
                draft.declare("V", shape, subspace.V.dtype, chunk)
                self._worker.lead(RankWorker.write, key, slot, draft.version)
        except QuotaError as error:
            log.warning("%s of %s is kept in memory only: %s", slot, key, error)
        else:
            if draft.is_published:
                entry.versions[slot] = draft.version


def _is_same_upload(entry: SpreadEntry, records: dict[str, Record]) -> bool:
    return bool(records) and records[MATRIX].version == entry.versions[MATRIX]
