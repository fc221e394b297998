"""`--start`: where a partition that has no cursor is read from."""

from __future__ import annotations

from online_sqn.sources.kafka.address import KafkaAddress
from online_sqn.sources.kafka.clients import ask_patiently, choose_client
from online_sqn.sources.kafka.clients.base import Admin, NoLeaderError
from online_sqn.sources.kafka.options import KafkaOptions
from online_sqn.sources.kafka.topic_metadata import look
from online_sqn.sources.start import milliseconds_of
from online_sqn.store.cursor import Cursor


def start_cursors(address: KafkaAddress, kafka: KafkaOptions, start: str) -> dict[str, Cursor]:
    """Each partition's end, or its first record at or after a time."""

    def ask(admin: Admin) -> dict[str, Cursor]:
        view = look(admin, address)
        if view.leaderless:
            raise NoLeaderError(f"{view.leaderless[0]} has no leader")
        # The ends are measured first, so a record that arrives meanwhile is not passed over.
        offsets = {p: extent.stop for p, extent in view.extents.items()}
        if start != "latest":
            found = admin.offsets(view.partitions, milliseconds_of(start), committed=True)
            offsets |= {p: at.offset for p, at in found.items() if at.offset >= 0}
        return {
            str(p): Cursor(offset, view.ids[p.topic], skipped=((0, offset),))
            for p, offset in offsets.items()
            if offset
        }

    return ask_patiently(choose_client(address, kafka), address, ask)
