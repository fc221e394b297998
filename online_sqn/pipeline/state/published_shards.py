"""The store's newest state as a worker sees it, with damaged shards swapped for older ones."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

from online_sqn.errors import CorruptError, StoreError
from online_sqn.features.spec import Spec
from online_sqn.model.sums import Sums
from online_sqn.store.cursor import Cursor, reach
from online_sqn.store.records import Shard, ShardEntry, Snapshot
from online_sqn.store.store import GoneError, Store


class OvertakenError(Exception):
    """`PublishedShards.entries` has just changed, so whatever was worked out from it is stale."""


class _Total(NamedTuple):
    files: frozenset[str]
    sums: Sums


class PublishedShards:
    def __init__(self, store: Store, spec: Spec) -> None:
        self._store, self.spec = store, spec
        """The spec in force: the newest snapshot's, and `spec` until there is one."""
        self._identity = store.identity()
        self.snapshot: Snapshot | None = None
        self.entries: dict[str, ShardEntry] = {}
        self.next_version = 1
        self._fallbacks: dict[str, ShardEntry | None] = {}
        """For each damaged file, the newest valid shard of its partition."""
        self._settled = self._total = _Total(frozenset(), Sums.empty(spec))
        self._read()
        self.epoch = self.snapshot.epoch if self.snapshot else 0

    def refresh(self) -> bool:
        """Catch up with other workers. Returns whether any has published."""
        changed = self._read()
        # After the reading, so that nothing read from another store is acted on.
        if self._store.identity() != self._identity:
            raise StoreError(
                f"{self._store.location} has been removed or replaced, so what this worker holds "
                "is dropped. Start it again."
            )
        if self.snapshot is not None and self.snapshot.epoch != self.epoch:
            raise StoreError(
                f"{self._store.location} has been rewound or refitted, so what this worker holds "
                "is dropped. Start it again, with --skip for any rows that must stay out."
            )
        return changed

    def adopt(self, snapshot: Snapshot | None) -> None:
        self.snapshot = snapshot
        predictor = snapshot and snapshot.predictor
        if predictor and predictor.spec.revision != self.spec.revision:
            self.spec = predictor.spec
            self._settled = self._total = _Total(frozenset(), Sums.empty(self.spec))
        named = snapshot.shards.items() if snapshot else ()
        found = {key: self._fallbacks.get(entry.file, entry) for key, entry in named}
        self.entries = {key: entry for key, entry in found.items() if entry is not None}

    @property
    def cursors(self) -> dict[str, Cursor]:
        return {k: v for entry in self.entries.values() for k, v in entry.cursors.items()}

    @property
    def needs_repair(self) -> bool:
        """Whether the newest version is damaged, or names a shard that is."""
        if self.snapshot is None:
            return False
        return self.snapshot.version < self.next_version - 1 or self.snapshot.shards != self.entries

    def shard(self, key: str) -> Shard:
        entry = self.entries[key]
        try:
            return self._store.shard(entry, self.spec)
        except (CorruptError, GoneError) as error:
            # Unless retention has removed it in favour of a newer one, it is lost.
            if not self.refresh():
                self._fall_back(key, entry, error)
            raise OvertakenError from error

    def sum_of(self, keys: Collection[str]) -> Sums:
        """Those shards added up. It is kept for next time, so the caller must not change it."""
        parts = self._parts(keys)
        if parts.keys() == self._total.files:
            return self._total.sums
        # What has not changed since last time probably will not, and is added up apart.
        unchanged = parts.keys() & self._total.files
        if not self._settled.files <= parts.keys():
            self._settled = _Total(frozenset(), Sums.empty(self.spec))
        self._settled = self._plus(self._settled, {f: parts[f] for f in sorted(unchanged)})
        self._total = self._plus(self._settled, parts)
        return self._total.sums

    def _parts(self, keys: Collection[str]) -> dict[str, list[str]]:
        """The fewest files that hold those shards, each with the keys that it covers."""
        singles, parts = {self.entries[key].file: key for key in sorted(keys)}, {}
        for file, members in (self.snapshot.subtotals if self.snapshot else {}).items():
            if singles.keys() >= set(members):
                parts[file] = [singles.pop(member) for member in members]
        return parts | {file: [key] for file, key in singles.items()}

    def _plus(self, start: _Total, parts: Mapping[str, list[str]]) -> _Total:
        if not (new := [file for file in parts if file not in start.files]):
            return start
        total = start.sums.copy()
        for file in new:
            subtotal = self._store.subtotal(file) if len(parts[file]) > 1 else None
            for sums in [subtotal] if subtotal else (self.shard(key).sums for key in parts[file]):
                total = total.merged(self.spec, sums)
        return _Total(start.files.union(new), total)

    def _read(self) -> bool:
        highest = max(self._store.versions(), default=0)
        if highest < self.next_version:
            return False
        newest = self._store.newest()
        # What was read may have been put under a freed number since the listing. If so, there are
        # higher versions, and its layer must not be followed.
        while (
            self._changes_spec(newest) and (now := max(self._store.versions(), default=0)) > highest
        ):
            highest, newest = now, self._store.newest()
        self.adopt(newest)
        self.next_version = max(highest, self.snapshot.version if self.snapshot else 0) + 1
        return True

    def _changes_spec(self, snapshot: Snapshot | None) -> bool:
        predictor = snapshot.predictor if snapshot else None
        return predictor is not None and predictor.spec.revision != self.spec.revision

    def _fall_back(self, key: str, damaged: ShardEntry, error: StoreError) -> None:
        fallback, tried = None, {damaged.file}
        for snapshot in self._store.snapshots():
            entry = snapshot.shards.get(key)
            if entry and entry.file not in tried and reach(entry.cursors) <= reach(damaged.cursors):
                tried.add(entry.file)
                try:
                    self._store.shard(entry, self.spec)
                except (CorruptError, GoneError):
                    continue
                fallback = entry
                break
        stale = [file for file, entry in self._fallbacks.items() if entry == damaged]
        self._fallbacks |= dict.fromkeys([damaged.file, *stale], fallback)
        self.adopt(self.snapshot)
        kept = fallback.rows if fallback else 0
        self._store.report(
            error,
            f"Falling back to the first {kept:,} of the {damaged.rows:,} rows of "
            f"{', '.join(damaged.cursors)}. The rest are replayed when that source is read.",
        )
