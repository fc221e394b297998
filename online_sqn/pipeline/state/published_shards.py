"""The store's newest state as a worker sees it, with damaged shards swapped for older ones."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from online_sqn.errors import CorruptError, StoreError
from online_sqn.features.spec import Spec
from online_sqn.model.sums import Sums
from online_sqn.store.cursor import Cursor, reach
from online_sqn.store.lineage import Rewind
from online_sqn.store.records import ALL_PARTITIONS, Shard, ShardEntry, Snapshot
from online_sqn.store.step_states import SERVED, StoredState
from online_sqn.store.store import GoneError, Store


class OvertakenError(Exception):
    """Tells the caller to start again, because `PublishedShards.entries` has just changed."""


class RewoundError(StoreError):
    """The store no longer descends from what this worker holds."""


def rewound(store: Store) -> RewoundError:
    return RewoundError(
        f"{store.location} has been rewound or refitted, so what this worker holds is dropped. "
        "Start it again, with --skip for any rows that must stay out."
    )


class _Total(NamedTuple):
    """The sum of some shard files and subtotal files."""

    files: frozenset[str]
    sums: Sums

    @classmethod
    def empty(cls, spec: Spec) -> _Total:
        return cls(frozenset(), Sums.empty(spec))


class PublishedShards:
    """Tracks the newest snapshot, and reads and adds up the shards that it names.

    Reading a shard can raise `OvertakenError`. All that was worked out from `entries` is then
    stale.
    """

    def __init__(self, store: Store, spec: Spec) -> None:
        self._store = store
        self.spec = spec
        """The spec in force: the newest snapshot's, and `spec` until there is one."""
        self._identity = store.identity()
        self.snapshot: Snapshot | None = None
        self.entries: dict[str, ShardEntry] = {}
        """The snapshot's shards by key. A damaged one is replaced by its fallback, or left out."""
        self.next_version = 1
        self._fallbacks: dict[str, ShardEntry | None] = {}
        """For each damaged file, the newest valid shard of its partition."""
        self._total = _Total.empty(spec)
        """The last result of `sum_of`."""
        self._settled = self._total
        """The part of that total whose files were also in the total before it."""
        self.rewinds: tuple[Rewind, ...] = ()
        self._read()
        self.epoch = self._newest_epoch

    def refresh(self) -> bool:
        """Catch up with other workers. Returns whether any has published."""
        changed = self._read()
        # Checked after the read, so that nothing read from another store is acted on.
        if self._store.identity() != self._identity:
            raise StoreError(
                f"{self._store.location} has been removed or replaced, so what this worker holds "
                "is dropped. Start it again."
            )
        if self._newest_epoch != self.epoch:
            raise rewound(self._store)
        return changed

    def adopt(self, snapshot: Snapshot | None) -> None:
        """Take this snapshot as the newest, with its spec and its shards."""
        self.snapshot = snapshot
        new_spec = self._new_spec(snapshot)
        if new_spec is not None:
            self.spec = new_spec
            self._total = _Total.empty(new_spec)
            self._settled = self._total
        named = snapshot.shards if snapshot else {}
        entries = {}
        for key, entry in named.items():
            usable = self._fallbacks.get(entry.file, entry)
            if usable is not None:
                entries[key] = usable
        self.entries = entries

    def adopt_own(self, snapshot: Snapshot, own_keys: Collection[str]) -> None:
        """Take on a snapshot that this worker has just published."""
        states = dict(snapshot.states)
        if ALL_PARTITIONS in own_keys:
            # It never gives that shard up, and has newer states. They can be hundreds of megabytes.
            states.pop(ALL_PARTITIONS, None)
        self.adopt(replace(snapshot, states=states))
        self.next_version = snapshot.version + 1

    @property
    def _newest_epoch(self) -> int:
        """A rewind counts even if its snapshot is damaged."""
        epochs = [rewind.version for rewind in self.rewinds]
        return max([self.snapshot.epoch if self.snapshot else 0, *epochs])

    @property
    def cursors(self) -> dict[str, Cursor]:
        """How far the published shards have read, by partition."""
        cursors: dict[str, Cursor] = {}
        for entry in self.entries.values():
            cursors.update(entry.cursors)
        return cursors

    @property
    def needs_repair(self) -> bool:
        """Whether the newest version is damaged, or names a shard that is."""
        if self.snapshot is None:
            return False
        newest_is_damaged = self.snapshot.version < self.next_version - 1
        return newest_is_damaged or self.snapshot.shards != self.entries

    def shard(self, key: str) -> Shard:
        """Read a shard. If it is damaged or gone, update `entries` and raise `OvertakenError`."""
        entry = self.entries[key]
        try:
            return self._store.shard(entry, self.spec)
        except (CorruptError, GoneError) as error:
            # Unless retention has removed it in favour of a newer one, it is lost.
            if not self.refresh():
                self._fall_back(key, entry, error)
            raise OvertakenError from error

    def served_states(self, key: str) -> dict[str, StoredState]:
        """Those of a shard. The snapshot has a copy, unless it names a damaged shard."""
        assert self.snapshot is not None
        if self.snapshot.shards[key] == self.entries[key]:
            return self.snapshot.states.get(key, {})
        return self.shard(key).states.get(SERVED, {})

    def sum_of(self, keys: Collection[str]) -> Sums:
        """The sum of these shards. It is cached, so the caller must not change it."""
        parts = self._parts(keys)
        if parts.keys() == self._total.files:
            return self._total.sums
        # Files that have not changed since the last call probably will not, so their sum is kept.
        unchanged = parts.keys() & self._total.files
        if not self._settled.files <= parts.keys():
            self._settled = _Total.empty(self.spec)
        unchanged_parts = {file: parts[file] for file in sorted(unchanged)}
        self._settled = self._plus(self._settled, unchanged_parts)
        self._total = self._plus(self._settled, parts)
        return self._total.sums

    def _parts(self, keys: Collection[str]) -> dict[str, list[str]]:
        """The fewest files that hold those shards, each with the keys that it covers."""
        key_of_file = {self.entries[key].file: key for key in sorted(keys)}
        subtotals = self.snapshot.subtotals if self.snapshot else {}
        parts = {}
        for subtotal, members in subtotals.items():
            if key_of_file.keys() >= set(members):
                parts[subtotal] = [key_of_file.pop(member) for member in members]
        for file, key in key_of_file.items():
            parts[file] = [key]
        return parts

    def _plus(self, start: _Total, parts: Mapping[str, list[str]]) -> _Total:
        """`start` plus the parts that it does not have yet. `start` itself is not changed."""
        new = [file for file in parts if file not in start.files]
        if not new:
            return start
        total = start.sums.copy()
        for file in new:
            for sums in self._read_part(file, parts[file]):
                total = total.merged(self.spec, sums)
        return _Total(start.files.union(new), total)

    def _read_part(self, file: str, keys: list[str]) -> Iterator[Sums]:
        """The sums of these shards: their subtotal if it can be read, or else one at a time."""
        subtotal = self._store.subtotal(file) if len(keys) > 1 else None
        if subtotal:
            yield subtotal
            return
        for key in keys:
            yield self.shard(key).sums

    def _read(self) -> bool:
        """Adopt the newest snapshot if the store has a new version. Returns whether it has."""
        highest = self._highest_version()
        if highest < self.next_version:
            return False
        newest = self._store.newest()
        # Since the listing, a slow worker may have published under a number that retention freed.
        # If so, there are higher versions, and that worker's layer must not be followed.
        while self._new_spec(newest) is not None:
            highest_now = self._highest_version()
            if highest_now <= highest:
                break
            highest = highest_now
            newest = self._store.newest()
        self.rewinds = self._store.rewinds(newest)
        self.adopt(newest)
        adopted_version = newest.version if newest else 0
        self.next_version = max(highest, adopted_version, self._newest_epoch - 1) + 1
        return True

    def _highest_version(self) -> int:
        return max(self._store.versions(), default=0)

    def _new_spec(self, snapshot: Snapshot | None) -> Spec | None:
        """The snapshot's spec, if it is another revision than the one in force."""
        if snapshot is None or snapshot.predictor is None:
            return None
        spec = snapshot.predictor.spec
        return None if spec.revision == self.spec.revision else spec

    def _find_fallback(self, key: str, damaged: ShardEntry) -> ShardEntry | None:
        """The newest readable shard of this key that has read no further than the damaged one."""
        tried = {damaged.file}
        for snapshot in self._store.snapshots():
            entry = snapshot.shards.get(key)
            if entry is None or entry.file in tried:
                continue
            if reach(entry.cursors) > reach(damaged.cursors):
                continue
            tried.add(entry.file)
            try:
                self._store.shard(entry, self.spec)
            except (CorruptError, GoneError):
                continue
            return entry
        return None

    def _fall_back(self, key: str, damaged: ShardEntry, error: StoreError) -> None:
        """Use an older shard, or none, in place of a damaged one, and tell the user."""
        fallback = self._find_fallback(key, damaged)
        # The damaged shard may itself have been the fallback for other files.
        stale = [file for file, entry in self._fallbacks.items() if entry == damaged]
        for file in [damaged.file, *stale]:
            self._fallbacks[file] = fallback
        self.adopt(self.snapshot)
        kept = fallback.rows if fallback else 0
        self._store.report(
            error,
            f"Falling back to the first {kept:,} of the {damaged.rows:,} rows of "
            f"{', '.join(damaged.cursors)}. The rest are replayed when that source is read.",
        )
