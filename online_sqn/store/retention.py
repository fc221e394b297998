"""Removing old versions, and the shards that nobody can need any more."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from online_sqn import limits
from online_sqn.errors import CorruptError
from online_sqn.store.cursor import Cursor
from online_sqn.store.format.container import pack, unpack
from online_sqn.store.guard_marks import guarded_versions
from online_sqn.store.lineage import not_undone
from online_sqn.store.records import Outline, ShardName, Snapshot
from online_sqn.store.store import GoneError, Store
from online_sqn.store.thinning import spread_over

_DEFAULT_KEEP = 10
_DEFAULT_KEEP_FOR = 7 * 86_400.0
_KEEP_FOR = "keep-for"
_LEAST_FILE_BYTES = 2**19
"""Every checkpoint lists the files, so small ones are not free."""


@dataclass(frozen=True)
class _KeepFor:
    seconds: float


def retention_for(store: Store, keep: int | None, keep_for: float | None) -> tuple[int, float]:
    """The values of `--keep` and `--keep-for`. Whoever gives only a count gets just that many."""
    keep_for = _remembered_keep_for(store, keep_for)
    if keep_for is None:
        keep_for = _DEFAULT_KEEP_FOR if keep is None else 0.0
    return keep or _DEFAULT_KEEP, keep_for


def _remembered_keep_for(store: Store, given: float | None) -> float | None:
    """The last `--keep-for` that any run was given, so that one without it deletes no more."""
    if given is not None:
        store.blobs.replace(_KEEP_FOR, pack("setting", _KeepFor(given)))
        return given
    data = store.blobs.read(_KEEP_FOR)
    if data is None:
        return None
    try:
        return unpack(data, f"{store.location}/{_KEEP_FOR}", "setting", _KeepFor).seconds
    except CorruptError as error:
        raise CorruptError(f"{error} Pass --keep-for again.") from None


class Retention:
    """Keeps the newest `keep` versions, and older ones spread over `keep_for` seconds."""

    def __init__(self, store: Store, keep: int, keep_for: float = 0.0) -> None:
        self.keep_for = keep_for
        self._store = store
        self._keep = keep
        self._outlines: dict[int, Outline | None] = {}
        """Of the kept versions, which never change. None if one cannot be read."""

    @property
    def kept_cursors(self) -> list[Mapping[str, Cursor]]:
        """Those of each version that the last `apply` kept, oldest first."""
        return [outline.cursors for outline in self._outlines.values() if outline]

    def apply(self, latest: Snapshot) -> None:
        """Also keeps any version after `latest`, the pinned one, and those that a guard needs."""
        store = self._store
        self._outlines[latest.version] = latest.outline
        # A listing that lags, as NFS's can, may lack the version that has just been published.
        versions = {latest.version: 0} | store.versions()
        shards = store.blobs.sizes("shards")
        earlier = sorted(version for version in versions if version <= latest.version)
        old = set(earlier[: -self._keep])
        if old and self.keep_for:
            worth_keeping = [v for v in self._worth_keeping(earlier, latest) if v in old]
            old -= self._that_fit(worth_keeping, versions, shards)
        if old:
            old -= guarded_versions(store.blobs)
        protected = store.remove(*old)
        kept = sorted((versions.keys() - old) | protected)
        self._outlines = {version: self._outline(version) for version in kept}
        self._remove_shards(shards.keys() - self._files_of(kept), latest)
        for file in sorted(store.blobs.sizes("subtotals").keys() - latest.subtotals.keys()):
            if (version := file.partition("-")[0]).isdigit() and int(version) <= latest.version:
                store.blobs.delete(f"subtotals/{file}")
        for folder in ("shards", "snapshots", "subtotals"):
            store.blobs.tidy(folder)

    def _worth_keeping(self, versions: list[int], latest: Snapshot) -> list[int]:
        """The most useful first."""
        outlines = {version: self._outline(version) for version in versions}
        created = {version: each.created for version, each in outlines.items() if each}
        # Not the time of the newest alone, since one worker's clock may be far ahead.
        now = min(created.get(version, latest.created) for version in versions[-self._keep :])
        lineage = {version: created[version] for version in not_undone(created, latest.rewinds)}
        # To take back a rewind or a refit, one needs the version that it replaced.
        replaced = [
            rewind.version - 1
            for rewind in reversed(latest.rewinds)
            if now - created.get(rewind.version - 1, 0) < self.keep_for
        ]
        wanted = [
            *spread_over(self.keep_for, now, lineage),
            *replaced,
            *spread_over(self.keep_for, now, created),
        ]
        return list(dict.fromkeys(wanted))

    def _that_fit(
        self, wanted: list[int], snapshots: Mapping[int, int], shards: Mapping[str, int]
    ) -> set[int]:
        """As many of those versions as the limit has room for. Both mappings hold sizes."""
        fitting = set()
        counted: set[str] = set()
        room = limits.OLDER_VERSIONS_BYTES
        for version in wanted:
            files = self._files_of([version]) - counted
            if not files <= shards.keys():
                continue
            size = snapshots[version] + sum(max(shards[f], _LEAST_FILE_BYTES) for f in files)
            if size <= room:
                room -= size
                fitting.add(version)
                counted |= files
        return fitting

    def _remove_shards(self, unnamed: Iterable[str], latest: Snapshot) -> None:
        winners = filter(None, (ShardName.parse(entry.file) for entry in latest.shards.values()))
        reached = {name.key_hash: name.rank for name in winners}
        for file in sorted(unnamed):
            name = ShardName.parse(file)
            if name is None:
                continue
            # A shard that ranks above the published one may be about to be published.
            overtaken = name.key_hash in reached and name.rank <= reached[name.key_hash]
            if name.epoch < latest.epoch or (name.epoch == latest.epoch and overtaken):
                self._store.blobs.delete(f"shards/{file}")

    def _outline(self, version: int) -> Outline | None:
        if version not in self._outlines or self._outlines[version] is None:
            self._outlines[version] = None
            with suppress(CorruptError, GoneError):
                self._outlines[version] = self._store.outline(version)
        return self._outlines[version]

    def _files_of(self, versions: Iterable[int]) -> set[str]:
        outlines = filter(None, (self._outlines[version] for version in versions))
        return {entry.file for outline in outlines for entry in outline.shards.values()}
