"""Which version is served: following a store, or a saved file, as it changes."""

from __future__ import annotations

import logging
import os
import threading
import time
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from online_sqn.errors import OnlineSQNError
from online_sqn.features.columns.faults import counted
from online_sqn.monitoring.server import Recorder
from online_sqn.serving.guard.guard import Guard
from online_sqn.serving.guard.rows import GuardOptions
from online_sqn.serving.guard.verdicts import Verdicts
from online_sqn.serving.served import Served
from online_sqn.store.lineage import marked_rewinds, not_undone
from online_sqn.store.media.base import MediumError
from online_sqn.store.omissions import Exclusion, StoredOmissions
from online_sqn.store.reading import is_file, load_snapshot
from online_sqn.store.store import GoneError, Store

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.2
_REMOTE_POLL_SECONDS = 2.0
_RETRY_SECONDS = 30
_OTHER_VERSIONS_KEPT = 3


class Catalog:
    """`current` is replaced in one assignment, and only by a version that has loaded whole."""

    def __init__(
        self, location: str, recorder: Recorder, guard: GuardOptions | None = None
    ) -> None:
        self.location = location
        self.is_file = False
        self.current: Served | None = None
        self.versions: tuple[int, ...] = ()
        """Those in the store that are not known to be unusable, oldest first."""
        self.pinned: int | None = None
        self.trouble: str | None = None
        """Why the version that should be served is not."""
        self.refusal: str | None = None
        """Why the guard keeps the newest version from being served."""
        self._verdicts = None if guard is None else Verdicts(Guard(guard))
        self._recorder = recorder
        self._is_remote = "://" in location
        self._store = Store(location)
        self._stamps: dict[int, Hashable] = {}
        self._lineage: list[int] = []
        """The versions that no rewind has undone."""
        self._current_stamp: Hashable = None
        self._skipped: dict[Hashable, tuple[float, str | None]] = {}
        self._others: dict[Hashable, Served] = {}
        self._loading = threading.Lock()

    def exclusions(self) -> tuple[Exclusion, ...]:
        """What the store leaves out. A saved model has no record of that."""
        return () if self.is_file else StoredOmissions(self._store.blobs).current.exclusions

    @contextmanager
    def following(self) -> Iterator[None]:
        """Look once now, and then from a thread."""
        stop = threading.Event()

        def follow() -> None:
            while not stop.wait(_REMOTE_POLL_SECONDS if self._is_remote else _POLL_SECONDS):
                self.refresh()

        self.refresh()
        threading.Thread(target=follow, name="catalog", daemon=True).start()
        try:
            yield
        finally:
            stop.set()

    def refresh(self) -> None:
        try:
            self._list()
            trouble = self._choose()
            self._note_refusal()
        # Whatever goes wrong with the store, the version in hand goes on serving.
        except Exception as error:
            trouble = _explain(error)
            if trouble != self.trouble:
                self._report(trouble)
        self.trouble = trouble
        sound = (version for version, stamp in self._stamps.items() if stamp not in self._skipped)
        self.versions = () if self.is_file else tuple(sound)
        if (current := self.current) is not None:
            pinned = self.pinned == current.version
            self._recorder.serving(current.version, current.snapshot.created, pinned)

    @property
    def has_lost_its_store(self) -> bool:
        """A folder that has vanished lists as an empty one, without any error."""
        return self.current is not None and not self._stamps

    def loaded(self, version: int) -> Served | None:
        """That version, if it is at hand."""
        current = self.current
        if current is not None and current.version == version:
            return current
        return self._others.get(self._stamps.get(version))

    def load(self, version: int) -> Served:
        """That version, from the store if need be. Raises StoreError if it cannot be served."""
        with self._loading:
            if (served := self.loaded(version)) is not None:
                return served
            stamp = self._stamps.get(version)
            if self.is_file or (served := self._read(version)) is None:
                raise GoneError(f"{self.location} has no model as version {version}.")
            # Another process may have served a version that this one has yet to list.
            if stamp is not None:
                kept = [*self._others.items(), (stamp, served)][-_OTHER_VERSIONS_KEPT:]
                self._others = dict(kept)
            return served

    def _list(self) -> None:
        """Stamp each version with what would change if its file did."""
        if self.current is None:
            self.is_file = is_file(self.location)
        if self.is_file:
            self._stamps = {1: self._file_stamp()}
            self._lineage = [1]
        else:
            # The identity tells a store from another that has taken its place.
            identity, self.pinned = self._store.identity(), self._store.pinned()
            rewinds = marked_rewinds(self._store.blobs)
            self._stamps = {v: (identity, v, size) for v, size in self._store.versions().items()}
            self._lineage = not_undone(self._stamps, rewinds)
        listed = set(self._stamps.values())
        self._skipped = {stamp: why for stamp, why in self._skipped.items() if stamp in listed}

    def _file_stamp(self) -> Hashable:
        if self._is_remote:
            return time.monotonic() // _RETRY_SECONDS
        try:
            stat = os.stat(self.location)
        except OSError as error:
            raise MediumError(f"Cannot read {self.location}: {error.strerror}.") from error
        return stat.st_ino, stat.st_mtime_ns, stat.st_size

    def _choose(self) -> str | None:
        """Serve the pinned version, or else the newest that loads. Returns what was in the way."""
        if self.has_lost_its_store:
            raise GoneError("The store has no versions any more. Check its folder or bucket.")
        if self.pinned is not None and self.pinned not in self._stamps:
            raise GoneError(f"The pinned version {self.pinned} is missing. Pin another, or unpin.")
        trouble = None
        for version in self._candidates():
            stamp = self._stamps[version]
            if self._refusal_of(stamp) is not None:
                continue
            if stamp == self._current_stamp and self.current is not None:
                # After an unpin it may never have been judged.
                if self._passes(self.current, stamp):
                    break
                continue
            retry_at, why = self._skipped.get(stamp, (0.0, None))
            if time.monotonic() >= retry_at:
                try:
                    if (served := self._read(version)) is not None:
                        if not self._passes(served, stamp):
                            continue
                        self._swap(served, stamp)
                        break
                except GoneError:
                    break  # Retention overtook us, so the next look finds a newer one.
                except MediumError:
                    raise  # No fault of this version's, so it is tried again at the next look.
                except Exception as error:
                    if why is None:
                        self._report(_explain(error))
                    why = _explain(error)
                self._skipped[stamp] = (time.monotonic() + _RETRY_SECONDS, why)
            trouble = trouble or why
        return trouble

    def _candidates(self) -> list[int]:
        """In the order of preference. A pin overrides the guard."""
        if self.pinned is not None:
            return [self.pinned]
        if self._verdicts is None or self.is_file:
            return self._lineage[::-1]
        self._verdicts.catch_up(self._store.blobs, self._stamps, self._lineage, self._read)
        return [*reversed(self._lineage), *self._verdicts.fallbacks(self._stamps)]

    def _passes(self, served: Served, stamp: Hashable) -> bool:
        if self._verdicts is None or self.pinned is not None:
            return True
        return self._verdicts.refusal(served, stamp) is None

    def _refusal_of(self, stamp: Hashable) -> str | None:
        if self._verdicts is None or self.pinned is not None:
            return None
        return self._verdicts.known_refusal(stamp)

    def _note_refusal(self) -> None:
        if self._verdicts is None or not self._lineage:
            return
        refusal = self._refusal_of(self._stamps[self._lineage[-1]])
        if refusal is not None and self.refusal is None:
            advice = "If the guard's rows are out of date, restart with newer ones."
            log.warning("%s%s %s", refusal, self._still_serving(), advice)
        elif refusal is None and self.refusal is not None:
            log.info("The guard no longer holds a version back.")
        self.refusal = refusal
        self._recorder.guarding(is_refusing=refusal is not None)
        self._verdicts.forget_all_but(self._stamps)
        if self.current is not None and not self.is_file:
            self._verdicts.keep(self._store.blobs, self.current.version, self._current_stamp)

    def _read(self, version: int) -> Served | None:
        snapshot = load_snapshot(self.location) if self.is_file else self._store.snapshot(version)
        return None if snapshot.predictor is None else Served(snapshot)

    def _swap(self, served: Served, stamp: Hashable) -> None:
        routine = self.current is not None and served.version >= self.current.version
        self.current, self._current_stamp = served, stamp
        self._skipped.pop(stamp, None)
        level = logging.DEBUG if routine else logging.INFO
        log.log(level, "Serving version %d, of %s.", served.version, counted(served.snapshot.rows))

    def _report(self, trouble: str) -> None:
        self._recorder.load_failed()
        log.warning("%s%s", trouble, self._still_serving())

    def _still_serving(self) -> str:
        return f" Still serving version {self.current.version}." if self.current else ""


def _explain(error: Exception) -> str:
    if isinstance(error, OnlineSQNError):
        return str(error)
    return f"Cannot load a snapshot: {error!r}."
