"""A line about each of a store's newest versions."""

from __future__ import annotations

from typing import NamedTuple

from online_sqn.errors import StoreError
from online_sqn.store.history import Tally
from online_sqn.store.lineage import marked_rewinds, not_undone
from online_sqn.store.records import Snapshot
from online_sqn.store.store import GoneError, Store

_SHOWN = 6


class VersionLine(NamedTuple):
    version: int
    size: int
    created: float | None = None
    """None if the snapshot cannot be read."""
    rows: int = 0
    recent: Tally = Tally()


class VersionLog:
    """Remembers what it has read, since a snapshot is large and does not change."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._lines: dict[tuple[int, int], VersionLine] = {}
        self.newest: Snapshot | None = None
        """The newest version with a model that `lines` has read."""

    def lines(self, shown: Snapshot) -> list[VersionLine]:
        """The newest versions that are not undone, and the one that is shown, newest first."""
        rewinds = marked_rewinds(self._store.blobs)
        sizes = self._store.versions()
        lineage = not_undone(sizes, rewinds)
        if any(
            line.version == shown.version and line.created != shown.created
            for line in self._lines.values()
        ):
            self._lines, self.newest = {}, None  # Another store has taken this one's place.
        if self.newest is not None and self.newest.version not in lineage:
            self.newest = None
        wanted = {*lineage[-_SHOWN:], shown.version} & sizes.keys()
        lines = {}
        for key in sorted(((version, sizes[version]) for version in wanted), reverse=True):
            if (line := self._lines.get(key) or self._read(*key, shown)) is not None:
                lines[key] = line
        self._lines = lines
        return list(lines.values())

    def _read(self, version: int, size: int, shown: Snapshot) -> VersionLine | None:
        try:
            found = shown if version == shown.version else self._store.snapshot(version)
        except GoneError:
            return None
        except StoreError:
            return VersionLine(version, size)
        if found.predictor is not None and (self.newest is None or version > self.newest.version):
            self.newest = found
        return VersionLine(version, size, found.created, found.rows, found.history.recent)
