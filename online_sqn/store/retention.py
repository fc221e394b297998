"""Removing old versions, and the shards that nobody can need any more."""

from __future__ import annotations

from contextlib import suppress

from online_sqn.errors import CorruptError
from online_sqn.store.records import ShardEntry, ShardName, Snapshot
from online_sqn.store.store import GoneError, Store


class Retention:
    def __init__(self, store: Store, keep: int) -> None:
        self._store = store
        self._keep = keep
        self._files: dict[int, set[str]] = {}
        """The shards that each kept version names. Versions never change."""

    def apply(self, latest: Snapshot) -> None:
        """Keep `latest`, the versions just before it, any after it, and the pinned one."""
        store = self._store
        self._files[latest.version] = _files_of(latest.shards)
        versions = list(store.versions())
        old = [version for version in versions if version <= latest.version][: -self._keep]
        pinned = store.remove(*old)
        # A listing that lags, as NFS's can, may lack the version that has just been published.
        kept = {*versions, latest.version}.difference(old) | (set() if pinned is None else {pinned})
        self._files = {version: self._named_by(version) for version in sorted(kept)}
        needed = set().union(*self._files.values())
        winners = filter(None, map(ShardName.parse, _files_of(latest.shards)))
        reached = {name.key_hash: name.rank for name in winners}
        for file in sorted(store.blobs.sizes("shards").keys() - needed):
            if (name := ShardName.parse(file)) is None:
                continue
            # A shard that ranks above the published one may be about to be published.
            overtaken = name.key_hash in reached and name.rank <= reached[name.key_hash]
            if name.epoch < latest.epoch or (name.epoch == latest.epoch and overtaken):
                store.blobs.delete(f"shards/{file}")
        for file in sorted(store.blobs.sizes("subtotals").keys() - latest.subtotals.keys()):
            if (version := file.partition("-")[0]).isdigit() and int(version) <= latest.version:
                store.blobs.delete(f"subtotals/{file}")
        for folder in ("shards", "snapshots", "subtotals"):
            store.blobs.tidy(folder)

    def _named_by(self, version: int) -> set[str]:
        if version in self._files:
            return self._files[version]
        with suppress(CorruptError, GoneError):
            return _files_of(self._store.shard_entries(version))
        return set()


def _files_of(shards: dict[str, ShardEntry]) -> set[str]:
    return {entry.file for entry in shards.values()}
