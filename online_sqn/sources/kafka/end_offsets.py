"""`--until-end`: the end offsets at the start, and which of them the model has yet to reach."""

from __future__ import annotations

import time
from collections.abc import Mapping

from online_sqn.sources.base import Ledger
from online_sqn.sources.kafka.address import Partition
from online_sqn.sources.kafka.topic_metadata import View
from online_sqn.store.cursor import Cursor

_STORE_EVERY = 1.0
STALL_SECONDS = 60.0


class EndOffsets:
    def __init__(self, view: View) -> None:
        self._view = view
        self._ids = dict(view.ids)
        self._extents = dict(view.extents)
        self._published: Mapping[str, Cursor] = {}
        self._read_at = float("-inf")
        self._moved_at = time.monotonic()

    def stop(self, partition: Partition) -> int:
        """A partition that was added later has nothing to read."""
        return self._extents.get(partition, range(0)).stop

    def follow(self, view: View) -> None:
        """Let go of ends that can no longer be reached, since the log was replaced or cut."""
        if view.measured_at == self._view.measured_at:
            return
        for partition, extent in list(self._extents.items()):
            now = view.extents.get(partition)
            if view.ids[partition.topic] != self._ids[partition.topic]:
                del self._extents[partition]
            elif now is not None and now.stop < extent.stop:
                self._extents[partition] = now
        for partition, extent in view.extents.items():
            if view.ids[partition.topic] != self._ids[partition.topic]:
                self._extents[partition] = extent
        self._view, self._ids = view, dict(view.ids)

    def is_reached(self, partition: Partition, cursor: Cursor | None) -> bool:
        extent = self._extents.get(partition)
        if extent is None or cursor is None:
            return not extent
        return cursor.mark in ("", self._ids[partition.topic]) and cursor.offset >= extent.stop

    def unreached(self, own: Mapping[Partition, Cursor | None], ledger: Ledger) -> set[Partition]:
        """The partitions that neither this worker nor the store has taken to the end."""
        others = [p for p in self._extents if p not in own]
        if others and time.monotonic() - self._read_at >= _STORE_EVERY:
            published = ledger.published()
            self._read_at = time.monotonic()
            if published != self._published:
                self._published, self._moved_at = dict(published), self._read_at
        cursors = {p: self._published.get(str(p)) for p in others} | dict(own)
        return {p for p, cursor in cursors.items() if not self.is_reached(p, cursor)}

    @property
    def stalled(self) -> bool:
        return time.monotonic() - self._moved_at > STALL_SECONDS
