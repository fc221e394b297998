"""`--until-end`: the end offsets at the start, and which of them the model has yet to reach."""

from __future__ import annotations

import logging
import time
from collections.abc import Mapping

from online_sqn.sources.base import Ledger
from online_sqn.sources.kafka.address import Partition
from online_sqn.sources.kafka.topic_metadata import Extent, View
from online_sqn.store.cursor import Cursor

log = logging.getLogger(__name__)

_STORE_EVERY = 1.0
STALL_SECONDS = 60.0


class EndOffsets:
    def __init__(self, view: View, starts: Mapping[Partition, Cursor]) -> None:
        self._view, self._starts = view, starts
        self._extents: dict[Partition, Extent | None] = {
            p: view.extents.get(p) for p in view.partitions
        }
        """None until a partition that had no leader has one."""
        self._published: Mapping[str, Cursor] = {}
        self._read_at = float("-inf")
        self._moved_at = time.monotonic()
        if blocked := [p for p, e in view.extents.items() if e.stop < e.high_watermark]:
            log.warning(
                "%s has an open transaction at offset %d, so --until-end stops there.",
                blocked[0],
                view.extents[blocked[0]].stop,
            )

    def stop(self, partition: Partition) -> int:
        """A partition that was added later has nothing to read."""
        extent = self._extents.get(partition)
        return extent.stop if extent else 0

    def follow(self, view: View) -> None:
        """Let go of ends that can no longer be reached, since the log was replaced or cut."""
        if view.measured_at == self._view.measured_at:
            return
        replaced = {topic for topic, id in view.ids.items() if id != self._view.ids[topic]}
        self._extents = {p: e for p, e in self._extents.items() if p.topic not in replaced}
        self._extents |= {p: None for p in view.partitions if p.topic in replaced}
        for partition, before in self._extents.items():
            now = view.extents.get(partition)
            if before is None or (now and now.was_cut_since(before)):
                self._extents[partition] = now
        self._view = view

    def is_reached(self, partition: Partition, cursor: Cursor | None) -> bool:
        if partition not in self._extents:
            return True
        if (extent := self._extents[partition]) is None:
            return False
        if cursor is None:
            return extent.first(self._starts.get(partition)) >= extent.stop
        return extent.is_log_of(cursor) and cursor.offset >= extent.stop

    def unreached(
        self, own: Mapping[Partition, Cursor | None] | None, ledger: Ledger
    ) -> set[Partition]:
        """The partitions that neither this worker nor the store has taken to the end.

        `own` is None until this worker has checked its share of the cursors against the logs.
        """
        others = [p for p in self._extents if p not in (own or ())]
        if others and time.monotonic() - self._read_at >= _STORE_EVERY:
            published = ledger.published()
            self._read_at = time.monotonic()
            if published != self._published:
                self._published, self._moved_at = dict(published), self._read_at
        cursors = {p: self._published.get(str(p)) for p in others} | dict(own or {})
        return {
            p
            for p, cursor in cursors.items()
            if not self.is_reached(p, cursor) or (own is None and self._may_have_gap(p, cursor))
        }

    def _may_have_gap(self, partition: Partition, cursor: Cursor | None) -> bool:
        if cursor is None or (extent := self._extents.get(partition)) is None:
            return False
        return cursor.offset > extent.high_watermark or extent.has_new_leader_since(cursor)

    @property
    def stalled(self) -> bool:
        return time.monotonic() - self._moved_at > STALL_SECONDS
