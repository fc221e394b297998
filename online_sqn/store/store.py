"""A store: one spec, numbered snapshots, and the shards that they name.

spec.safetensors                      the first spec; each snapshot has the one in force
snapshots/000000000042.safetensors    the commit log: whoever creates the next number wins
shards/<name>.safetensors             nothing until a snapshot names it
subtotals/<name>.safetensors          one worker's shards added up, to save the others reads
rewinds/<version>-<source>            marks the versions between as undone
dead-letters/<name>.jsonl             rejected rows
training/<trial>                      says which worker trains, so that the others need not
starts/<topic>                        the offsets at which a topic's first run began
omissions/<name>.safetensors          what --skip and --exclude leave out
id                                    tells this store from any other
pin                                   the version to serve, if not the newest
holds/<version>-<name>                that version's snapshot, in case retention races the pin
probe                                 on S3, shows that a second create is refused
"""

from __future__ import annotations

import logging
import os
import re
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from online_sqn.errors import CorruptError, StoreError
from online_sqn.features.spec import Spec
from online_sqn.model.sums import Sums
from online_sqn.store.format.container import pack, unpack
from online_sqn.store.lineage import Rewind, mark, marked_rewinds, not_undone
from online_sqn.store.media.base import Blobs, MediumError
from online_sqn.store.media.opening import open_blobs
from online_sqn.store.omissions import Omissions, StoredOmissions
from online_sqn.store.pins import Pins
from online_sqn.store.records import Outline, Shard, ShardEntry, ShardName, Snapshot

log = logging.getLogger(__name__)

_SPEC = "spec.safetensors"
_ID = "id"
_SNAPSHOT = re.compile(r"(\d{12})\.safetensors")

MODEL_FILES = (
    _SPEC,
    "snapshots/",
    "shards/",
    "subtotals/",
    "rewinds/",
    "training/",
    "pin",
    "holds/",
)
"""How the names of the model's own files begin. A refit replaces those, and keeps the rest."""


class GoneError(StoreError):
    """A file is not there. Retention may just have removed it."""


_Record = TypeVar("_Record")


class Store:
    def __init__(self, location: str | os.PathLike[str] | Blobs) -> None:
        self.blobs = open_blobs(location)
        self.location = self.blobs.location
        self._pins = Pins(self.blobs)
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

    def outline(self, version: int) -> Outline:
        """That of a snapshot, without the time that reading its model takes."""
        return self._read_snapshot(version, Outline)

    def _read_snapshot(self, version: int, kind: type[_Record]) -> _Record:
        name = _snapshot_name(version)
        if (data := self.blobs.read(name)) is None:
            raise GoneError(f"{self.location} has no version {version}. See: snapshots list.")
        return unpack(data, self._path(name), "snapshot", kind)

    def snapshots(self) -> Iterator[Snapshot]:
        """The valid snapshots, newest first, without those that a rewind has undone.

        Each is given the rewinds of the later ones too, even of those that are damaged.
        """
        tried: set[int] = set()
        # Marks first, so that the listing has the version of each.
        rewinds = marked_rewinds(self.blobs)
        versions = self.versions()
        while pending := [v for v in not_undone(versions, rewinds) if v not in tried]:
            tried.add(pending[-1])
            try:
                snapshot = self.snapshot(pending[-1])
            except CorruptError as error:
                self.report(error, "Falling back to the version before.")
            except GoneError:
                # Retention overtook us, so there are newer ones.
                rewinds |= marked_rewinds(self.blobs)
                versions = self.versions()
            else:
                rewinds.update(snapshot.rewinds)
                yield replace(snapshot, rewinds=tuple(sorted(rewinds)))

    def rewinds(self, newest: Snapshot | None) -> tuple[Rewind, ...]:
        """All that the store has had, oldest first, given what `newest()` has returned."""
        return newest.rewinds if newest else tuple(sorted(marked_rewinds(self.blobs)))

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

    def remove(self, *versions: int) -> set[int]:
        """Delete those versions, unless they are pinned or being pinned. Returns all that are."""
        if versions:
            for version in sorted({*versions} - self._pins.protected().keys()):
                self.blobs.delete(_snapshot_name(version))
        protected = self._pins.protected()
        for version, copy in protected.items():
            self._restore(version, copy)
        return set(protected)

    def _restore(self, version: int, copy: str) -> None:
        """Put a pinned snapshot back, whether this worker deleted it or one that then crashed."""
        name = _snapshot_name(version)
        if self.blobs.exists(name) or (data := self.blobs.read(copy)) is None:
            return
        if unpack(data, self._path(copy), "snapshot", Snapshot).version == version:
            self.blobs.create(name, data)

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
            shard.latest_time,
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
        shard.latest_time = entry.latest_time
        if entry.revision == spec.revision.id:
            return shard
        # It takes the place of a damaged one, and comes from an older version.
        for snapshot in self.snapshots():
            own = snapshot.predictor.spec if snapshot.predictor else self.spec()
            if own is not None and own.revision.id == entry.revision:
                return shard.following(own, spec)
        raise GoneError(f"{self._path(name)} belongs to a version that is gone.")

    def pinned(self) -> int | None:
        return self._pins.pinned()

    def pin(self, version: int) -> None:
        """If this raises `GoneError`, any earlier pin is as it was."""
        snapshot = self.snapshot(version)
        if snapshot.predictor is None:
            raise StoreError(f"Version {version} has learned no rows, so it cannot be served.")
        if (data := self.blobs.read(_snapshot_name(version))) is None:
            raise _just_removed(version)
        hold = self._pins.hold(version, data)
        if version not in self.versions():
            self._pins.release(hold)
            raise _just_removed(version)
        self._pins.move_to(hold)

    def unpin(self) -> None:
        self._pins.move_to(None)

    def rewind(self, version: int, skipped: Omissions | None = None) -> Snapshot:
        """Publish an old version again as the newest, so that learning resumes from it."""
        old = self.snapshot(version)
        copy = replace(old, shards=self.copy_shards(self, old))
        if skipped:
            # Before the commit, since a learner that sees the rewind goes on at once.
            StoredOmissions(self.blobs, skipped).record()
        while True:
            number = self.next_version()
            again = self.start_epoch(copy, Rewind(number, version), self.newest())
            if again is not None:
                return again

    def next_version(self) -> int:
        return max(self.versions(), default=0) + 1

    def copy_shards(self, source: Store, snapshot: Snapshot) -> dict[str, ShardEntry]:
        """Write a snapshot's shards in an epoch that running workers' retention leaves alone."""
        epoch = self.next_version()
        spec = snapshot.predictor.spec if snapshot.predictor else source.spec()
        assert spec is not None
        copies: dict[str, ShardEntry] = {}
        try:
            for key, entry in snapshot.shards.items():
                copies[key] = self.write_shard(key, epoch, source.shard(entry, spec), spec)
        except StoreError:
            self._discard_all(copies.values())
            raise
        return copies

    def start_epoch(
        self, snapshot: Snapshot, rewind: Rewind, replaced: Snapshot | None
    ) -> Snapshot | None:
        """Publish a snapshot that does not descend from `replaced`, the newest. Workers stop.

        Returns None if another writer has taken the number.
        """
        if replaced is not None:
            StoredOmissions(self.blobs).take_over(replaced.cursors)
        # The version number is new to every worker, whichever snapshots they could read.
        number = rewind.version
        rewinds = (*self.rewinds(replaced), rewind)
        new = replace(snapshot, version=number, created=time.time(), epoch=number, rewinds=rewinds)
        if not self.publish(new):
            return None
        newest = self.newest()
        if newest is None or rewind not in newest.rewinds:
            # Retention had freed that number, and newer versions hide it.
            self.remove(number)
            return None
        # It has taken effect. These files only stand in for damaged snapshots.
        with suppress(MediumError):
            mark(self.blobs, rewind)
            if rewind.source == 0 and new.predictor is not None:
                self.replace_spec(new.predictor.spec)
        return new

    def replace_spec(self, spec: Spec) -> None:
        self.blobs.replace(_SPEC, pack("spec", spec))

    def _discard_all(self, entries: Iterable[ShardEntry]) -> None:
        with suppress(MediumError):
            for entry in entries:
                self.discard(entry)

    def report(self, error: StoreError, consequence: str) -> None:
        """Say once that a file is damaged."""
        if str(error) not in self._reported:
            self._reported.add(str(error))
            log.warning("%s %s", error, consequence)

    def _vanished(self, name: str) -> MediumError:
        return MediumError(f"{self._path(name)} was written, and is not there. Start again.")

    def _path(self, name: str) -> str:
        return f"{self.location}/{name}"


def _just_removed(version: int) -> GoneError:
    return GoneError(f"Retention has just removed version {version}. Pin a later one.")


def _snapshot_name(version: int) -> str:
    return f"snapshots/{version:012d}.safetensors"
