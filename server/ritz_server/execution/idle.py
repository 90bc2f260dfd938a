"""Tunes the plans of matrices that are in use, on cores that are idle."""

import logging
import threading
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary, ref

from ritz_cache.entries.entry import Entry
from ritz_server.resources.admission import Admission
from ritz_solvers.service import Cancellation, Dispatcher, oriented

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5


class TuningKey(NamedTuple):
    """Names one of a matrix's plans: its `preconditioner` option, and whether it is for A^H."""

    asked: str
    adjoint: bool


class IdleTuner:
    """A thread that takes tuning steps for each added plan in turn, and pauses for any request."""

    def __init__(self, dispatcher: Dispatcher, admission: Admission) -> None:
        self._dispatcher, self._admission = dispatcher, admission
        self._plans: WeakKeyDictionary[Entry, set[TuningKey]] = WeakKeyDictionary()
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="ritz-idle", daemon=True)
        self._thread.start()

    def add(self, entry: Entry, key: TuningKey) -> None:
        """Tune this plan from now on, for as long as its matrix stays in memory."""
        with self._lock:
            self._plans.setdefault(entry, set()).add(key)

    def close(self) -> None:
        self._closed.set()
        self._thread.join(2)

    def _is_quiet(self) -> bool:
        """Whether no request is waiting for memory, as tuning takes memory too."""
        return not self._admission.waiting

    def _is_abandoned(self, entry: Entry) -> bool:
        return self._closed.is_set() or entry.forgotten or not entry.resident

    def _run(self) -> None:
        while not self._closed.wait(_POLL_SECONDS):
            while self._step_each():
                pass

    def _step_each(self) -> bool:
        """Take one step for each plan where that pays. Returns whether any was taken."""
        with self._lock:
            plans = [(ref(entry), key) for entry, keys in self._plans.items() for key in keys]
        stepped = [self._step(matrix(), key) for matrix, key in plans]
        return any(stepped)

    def _step(self, entry: Entry | None, key: TuningKey) -> bool:
        if entry is None:
            return False
        A, cache = oriented(entry.A, entry, adjoint=key.adjoint)
        cancellation = Cancellation(when=partial(self._is_abandoned, entry), idle=True)
        try:
            return self._dispatcher.tune_when_idle(
                A, cache, key.asked, self._is_quiet, cancellation
            )
        except Exception:
            log.exception("tuning %s failed, and is not tried again", entry.key)
            with self._lock:
                self._plans.pop(entry, None)
            return False
        finally:
            if self._is_abandoned(entry):
                entry.abandon_set_ups()  # the step may have just paused one
