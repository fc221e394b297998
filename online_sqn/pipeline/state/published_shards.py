"""The store's newest state as a worker sees it, with damaged shards swapped for older ones."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from online_sqn.errors import CorruptError, StoreError
from online_sqn.features.spec import Spec
from online_sqn.model.sums import Sums
from online_sqn.store.cursor import Cursor, reach
from online_sqn.store.records import Shard, ShardEntry, Snapshot
from online_sqn.store.store import GoneError, Store


class OvertakenError(Exception):
    """`PublishedShards.entries` has just changed, so whatever was worked out from it is stale."""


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
        self._summed: set[str] = set()
        self._sum = Sums.empty(spec)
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
            self._summed, self._sum = set(), Sums.empty(self.spec)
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
            return self._revised(entry)
        except (CorruptError, GoneError) as error:
            # Unless retention has removed it in favour of a newer one, it is lost.
            if not self.refresh():
                self._fall_back(key, entry, error)
            raise OvertakenError from error

    def sum_of(self, keys: Collection[str]) -> Sums:
        """Those shards added up. It is kept for next time, so the caller must not change it."""
        files = {self.entries[key].file: key for key in sorted(keys)}
        if not self._summed <= files.keys():
            self._summed, self._sum = set(), Sums.empty(self.spec)
        for file, key in files.items():
            if file not in self._summed:
                self._sum = self._sum.merged(self.spec, self.shard(key).sums)
                self._summed.add(file)
        return self._sum

    def _revised(self, entry: ShardEntry) -> Shard:
        """Only a fallback can be from an earlier spec, and then it has retained its rows."""
        shard = self._store.shard(entry)
        if entry.revision == self.spec.revision:
            return shard
        (model := shard.model(self.spec)).follow(self.spec)
        return replace(shard, sums=model.sums, retained=model.retained)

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
                    self._revised(entry)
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
