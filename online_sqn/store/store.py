"""A store: one spec, numbered snapshots, and the shards that they name.

spec.safetensors                      the first spec; each snapshot has the one in force
snapshots/000000000042.safetensors    the commit log: whoever creates the next number wins
shards/<name>.safetensors             nothing until a snapshot names it
subtotals/<name>.safetensors          one worker's shards added up, to save the others reads
rewinds/<version>-<source>            marks the versions between as undone
dead-letters/<name>.jsonl             rejected rows
training/<trial>                      says which worker trains, so that the others need not
starts/<topic>                        the offsets at which a topic's first run began
id                                    tells this store from any other
pin                                   the version to serve, if not the newest
pin-backup                            that version's snapshot, in case retention races the pin
probe                                 on S3, shows that a second create is refused
"""

from __future__ import annotations

import logging
import math
import os
import re
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

from online_sqn.errors import CorruptError, StoreError
from online_sqn.features.spec import Spec
from online_sqn.model.sums import Sums
from online_sqn.store.format.container import pack, unpack
from online_sqn.store.media.base import Blobs, MediumError
from online_sqn.store.media.opening import open_blobs
from online_sqn.store.records import Shard, ShardEntry, ShardName, Snapshot

log = logging.getLogger(__name__)

_SPEC = "spec.safetensors"
_PIN = "pin"
_PIN_BACKUP = "pin-backup"
_ID = "id"
_SNAPSHOT = re.compile(r"(\d{12})\.safetensors")
_REWIND = re.compile(r"(\d+)-(\d+)")


class GoneError(StoreError):
    """A file is not there. Retention may just have removed it."""


@dataclass
class _ShardsOfSnapshot:
    shards: dict[str, ShardEntry]


_Record = TypeVar("_Record")


class Store:
    def __init__(self, location: str | os.PathLike[str] | Blobs) -> None:
        self.blobs = open_blobs(location)
        self.location = self.blobs.location
        self._reported: set[str] = set()

    def spec(self) -> Spec | None:
        if (data := self.blobs.read(_SPEC)) is None and not self.versions():
            return None
        try:
            return unpack(data or b"", self._path(_SPEC), "spec", Spec)
        except CorruptError as error:
            for snapshot in self.snapshots():
                if snapshot.predictor is not None:
                    self.report(error, f"Using the copy in version {snapshot.version}.")
                    return snapshot.predictor.spec
            raise

    def current_spec(self) -> Spec | None:
        """The spec of the newest version, which may have a later layer than the first."""
        first, newest = self.spec(), self.newest()
        return newest.predictor.spec if newest and newest.predictor else first

    def establish(self, spec: Spec) -> Spec:
        """Propose a spec, and return the one that the store has: the first proposal wins."""
        self.blobs.create(_SPEC, pack("spec", spec))
        if (stored := self.spec()) is None:
            raise self._vanished(_SPEC)
        return stored

    def identity(self) -> str | None:
        data = self.blobs.read(_ID)
        return None if data is None else re.sub(rb"\W", b"", data).decode()

    def identify(self, proposal: str) -> str:
        """Propose an identity, and return the one that the store has."""
        self.blobs.create(_ID, f"{proposal}\n".encode())
        if (stored := self.identity()) is None:
            raise self._vanished(_ID)
        return stored or proposal

    def versions(self) -> dict[int, int]:
        """The size in bytes of each version's snapshot, oldest first."""
        sizes = self.blobs.sizes("snapshots")
        matches = filter(None, map(_SNAPSHOT.fullmatch, sorted(sizes)))
        return {int(match[1]): sizes[match[0]] for match in matches}

    def snapshot(self, version: int) -> Snapshot:
        return self._read_snapshot(version, Snapshot)

    def shard_entries(self, version: int) -> dict[str, ShardEntry]:
        """Those of a snapshot, without the time that reading its model takes."""
        return self._read_snapshot(version, _ShardsOfSnapshot).shards

    def _read_snapshot(self, version: int, kind: type[_Record]) -> _Record:
        name = _snapshot_name(version)
        if (data := self.blobs.read(name)) is None:
            raise GoneError(f"{self.location} has no version {version}. See: snapshots list.")
        return unpack(data, self._path(name), "snapshot", kind)

    def snapshots(self) -> Iterator[Snapshot]:
        """The valid snapshots, newest first, without those that a rewind has undone."""
        tried: set[int] = set()
        pending = self._lineage()
        while pending:
            tried.add(version := pending.pop())
            try:
                yield self.snapshot(version)
            except CorruptError as error:
                self.report(error, "Falling back to the version before.")
            except GoneError:
                # Retention overtook us, so there are newer ones.
                pending = [version for version in self._lineage() if version not in tried]

    def newest(self) -> Snapshot | None:
        return next(self.snapshots(), None)

    def current(self) -> Snapshot | None:
        """The version to serve: the pinned one, or else the newest that can predict."""
        if (pinned := self.pinned()) is not None:
            return self.snapshot(pinned)
        return next((found for found in self.snapshots() if found.predictor is not None), None)

    def publish(self, snapshot: Snapshot) -> bool:
        """Returns False if another writer has taken that version number."""
        return self.blobs.create(_snapshot_name(snapshot.version), pack("snapshot", snapshot))

    def remove(self, *versions: int) -> int | None:
        """Delete those versions, except for the pinned one. Returns the pinned version."""
        if versions:
            for version in sorted({*versions} - {self.pinned()}):
                self.blobs.delete(_snapshot_name(version))
        # `pin` writes and then looks; this deletes and then looks. One of them sees the other.
        if (pinned := self.pinned()) is not None:
            self._restore(pinned)
        return pinned

    def _restore(self, version: int) -> None:
        """Put a pinned snapshot back, whether this worker deleted it or one that then crashed."""
        name = _snapshot_name(version)
        if self.blobs.exists(name) or (backup := self.blobs.read(_PIN_BACKUP)) is None:
            return
        if unpack(backup, self._path(_PIN_BACKUP), "snapshot", Snapshot).version == version:
            self.blobs.create(name, backup)

    def write_shard(self, key: str, epoch: int, shard: Shard, spec: Spec) -> ShardEntry:
        file = ShardName.of(key, epoch, shard.cursors, spec.revision.number).new_file()
        if not self.blobs.create(name := f"shards/{file}", pack("shard", shard)):
            raise MediumError(f"Cannot write {self._path(name)}: the name is taken.")
        return ShardEntry(
            file,
            dict(shard.cursors),
            shard.sums.rows,
            dict(shard.rejected),
            spec.revision.id,
            shard.weightless,
        )

    def write_subtotal(self, version: int, sums: Sums) -> str:
        file = f"{version}-{uuid.uuid4().hex[:12]}.safetensors"
        self.blobs.create(f"subtotals/{file}", pack("subtotal", sums))
        return file

    def subtotal(self, file: str) -> Sums | None:
        data = self.blobs.read(name := f"subtotals/{file}")
        with suppress(CorruptError):
            return unpack(data or b"", self._path(name), "subtotal", Sums)
        return None

    def has(self, entry: ShardEntry) -> bool:
        return self.blobs.exists(f"shards/{entry.file}")

    def discard(self, entry: ShardEntry) -> None:
        self.blobs.delete(f"shards/{entry.file}")

    def shard(self, entry: ShardEntry, spec: Spec) -> Shard:
        name = f"shards/{entry.file}"
        if (data := self.blobs.read(name)) is None:
            raise GoneError(f"{self._path(name)} is missing.")
        shard = unpack(data, self._path(name), "shard", Shard)
        if entry.revision == spec.revision.id:
            return shard
        # It takes the place of a damaged one, and comes from an older version.
        for snapshot in self.snapshots():
            own = snapshot.predictor.spec if snapshot.predictor else self.spec()
            if own is not None and own.revision.id == entry.revision:
                return shard.following(own, spec)
        raise GoneError(f"{self._path(name)} belongs to a version that is gone.")

    def pinned(self) -> int | None:
        if (data := self.blobs.read(_PIN)) is None:
            return None
        if not data.strip().isdigit():
            raise CorruptError(f"{self._path(_PIN)} is damaged. Pin again, or unpin.")
        return int(data)

    def pin(self, version: int) -> None:
        if self.snapshot(version).predictor is None:
            raise StoreError(f"Version {version} has learned no rows, so it cannot be served.")
        if (backup := self.blobs.read(_snapshot_name(version))) is None:
            raise _just_removed(version)
        self.blobs.replace(_PIN_BACKUP, backup)
        self.blobs.replace(_PIN, b"%d\n" % version)
        if version not in self.versions():
            self.unpin()
            raise _just_removed(version)

    def unpin(self) -> None:
        self.blobs.delete(_PIN)
        self.blobs.delete(_PIN_BACKUP)

    def rewind(self, version: int) -> Snapshot:
        """Publish an old version again as the newest, so that learning resumes from it."""
        return self._republish(self, self.snapshot(version), version)

    def replace_with(self, other: Store) -> Snapshot:
        """Publish another store's newest version as this one's. Nothing falls back past it."""
        newest = other.newest()
        assert newest is not None
        assert newest.predictor is not None
        published = self._republish(other, newest, 0)
        self.blobs.replace(_SPEC, pack("spec", newest.predictor.spec))
        return published

    def _republish(self, source: Store, old: Snapshot, parent: int) -> Snapshot:
        number = max(self.versions(), default=0) + 1
        spec = old.predictor.spec if old.predictor else source.spec()
        assert spec is not None
        # Copies, in an epoch that the retention of running workers leaves alone.
        shards = {
            k: self.write_shard(k, number, source.shard(v, spec), spec)
            for k, v in old.shards.items()
        }
        while True:
            # The version number is new to every worker, whichever snapshots they could read.
            again = replace(old, version=number, created=time.time(), epoch=number, shards=shards)
            if self.publish(again):
                if (newest := self.newest()) is not None and newest.epoch >= number:
                    self.blobs.create(f"rewinds/{number}-{parent}", b"")
                    return again
                # Retention had freed that number, and newer versions hide it.
                self.remove(number)
            number = max(self.versions()) + 1

    def report(self, error: StoreError, consequence: str) -> None:
        """Say once that a file is damaged."""
        if str(error) not in self._reported:
            self._reported.add(str(error))
            log.warning("%s %s", error, consequence)

    def _lineage(self) -> list[int]:
        """The versions that the newest descends from, oldest first."""
        versions = self.versions()
        matches = filter(None, map(_REWIND.fullmatch, self.blobs.sizes("rewinds")))
        sources = {int(match[1]): int(match[2]) for match in matches}
        lineage, ceiling = [], math.inf
        for version in sorted({*versions, *sources}, reverse=True):
            if version <= ceiling:
                lineage += [version] if version in versions else []
                ceiling = sources.get(version, version)
        return lineage[::-1]

    def _vanished(self, name: str) -> MediumError:
        return MediumError(f"{self._path(name)} was written, and is not there. Start again.")

    def _path(self, name: str) -> str:
        return f"{self.location}/{name}"


def _just_removed(version: int) -> GoneError:
    return GoneError(f"Retention has just removed version {version}. Pin a later one.")


def _snapshot_name(version: int) -> str:
    return f"snapshots/{version:012d}.safetensors"
