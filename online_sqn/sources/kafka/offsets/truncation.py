"""Finding where a new leader's log parts from the one that was read (KIP-320).

A cursor has the leader epoch of the last record read. So a record before the cursor that has a
later epoch was never read: it replaced what was. Neither client can be given an epoch to resume
from and asked where the logs part, so the records before the cursor are read and compared here.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from online_sqn.sources.kafka.address import Partition
from online_sqn.sources.kafka.records import Records
from online_sqn.sources.kafka.scanning import Scanner, Span
from online_sqn.sources.kafka.topic_metadata import Extent
from online_sqn.store.cursor import Cursor

_FIRST_WINDOW = 4
_GROWTH = 8


@dataclass
class _Window(Span):
    epoch: int = -1
    last_common: tuple[int, int] | None = None
    """The offset and epoch of the last record that can have been read."""
    replaced: bool = False

    def add(self, records: Records, leader_epoch: int) -> None:
        if leader_epoch > self.epoch:
            self.replaced = True
        else:
            self.last_common = records.offsets[-1], leader_epoch


def find_truncations(
    scanner: Scanner, cursors: Mapping[Partition, Cursor], extents: Mapping[Partition, Extent]
) -> dict[Partition, Cursor]:
    """For each log that was truncated before its cursor, the cursor at which it was cut."""
    stops = {
        p: min(cursor.offset, extents[p].high_watermark)
        for p, cursor in cursors.items()
        if extents[p].has_new_leader_since(cursor)
    }
    floors = {p: max([extents[p].start, *(stop for _, stop in cursors[p].skipped)]) for p in stops}
    truncated = {p for p, stop in stops.items() if stop < cursors[p].offset}
    common = {p: (min(floors[p], stop), -1) for p, stop in stops.items()}
    size = _FIRST_WINDOW
    while windows := [
        _Window(p, max(floors[p], stop - size), stop, epoch=cursors[p].leader_epoch)
        for p, stop in stops.items()
        if stop > floors[p]
    ]:
        stops = {window.partition: window.position for window in windows}
        scanner.read(windows)
        for window in windows:
            if window.replaced:
                truncated.add(window.partition)
            if window.last_common:
                common[window.partition] = window.last_common[0] + 1, window.last_common[1]
                del stops[window.partition]
        size *= _GROWTH
    return {
        p: replace(cursors[p], offset=common[p][0], leader_epoch=common[p][1]) for p in truncated
    }
