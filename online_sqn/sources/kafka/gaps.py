"""Where reading resumes, given a cursor and the log as it is now."""

from __future__ import annotations

import logging
from typing import Literal, TypeAlias

from msgspec.structs import replace

from online_sqn.errors import SourceError
from online_sqn.sources.kafka.address import Partition
from online_sqn.store.cursor import Cursor

log = logging.getLogger(__name__)

OnGap: TypeAlias = Literal["fail", "continue"]


def resume(
    partition: Partition, cursor: Cursor | None, topic_id: str, extent: range, on_gap: OnGap
) -> Cursor:
    if cursor is None:
        return Cursor(extent.start, topic_id)
    if cursor.mark and topic_id and cursor.mark != topic_id:
        gap = (
            f'Topic "{partition.topic}" was deleted and made again (its id was {cursor.mark} and '
            f"is {topic_id}). Whatever {partition} held from offset {cursor.offset} on is lost."
        )
        after = Cursor(extent.start, topic_id, cursor.generation + 1)
    elif cursor.offset < extent.start:
        gap = (
            f"{partition}: offsets {cursor.offset}-{extent.start - 1} were deleted before they "
            "were read, most likely by the topic's retention."
        )
        after = Cursor(extent.start, topic_id, cursor.generation)
    elif cursor.offset > extent.stop:
        gap = (
            f"{partition} has been read up to offset {cursor.offset} but now ends at "
            f"{extent.stop}: its log was cut back or replaced."
        )
        # With no id to go by, a shorter log is taken to be a new topic.
        after = Cursor(extent.stop if topic_id else extent.start, topic_id, cursor.generation + 1)
    else:
        return replace(cursor, mark=topic_id)
    if on_gap == "fail":
        raise SourceError(f"{gap} Pass --on-gap continue to go on from offset {after.offset}.")
    log.warning("%s Going on from offset %d.", gap, after.offset)
    return after
