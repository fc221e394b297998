"""Where reading resumes, given a cursor and the log as it is now."""

from __future__ import annotations

import logging
from typing import Literal, TypeAlias

from msgspec.structs import replace

from online_sqn.errors import SourceError
from online_sqn.sources.kafka.address import Partition
from online_sqn.sources.kafka.topic_metadata import Extent
from online_sqn.store.cursor import Cursor

log = logging.getLogger(__name__)

OnGap: TypeAlias = Literal["fail", "continue"]


def resume(
    partition: Partition, cursor: Cursor, extent: Extent, common: Cursor | None, on_gap: OnGap
) -> Cursor:
    """`common` is where the log parts from the one that was read, if it is known to."""
    topic_id, generation = extent.topic_id, cursor.generation + 1
    if not extent.is_log_of(cursor):
        gap = (
            f'Topic "{partition.topic}" was deleted and made again (its id was {cursor.mark} and '
            f"is {topic_id}). Whatever {partition} held from offset {cursor.offset} on is lost."
        )
        after = Cursor(extent.start, topic_id, generation)
    elif cursor.offset < extent.start:
        gap = (
            f"{partition}: offsets {cursor.offset}-{extent.start - 1} were deleted before they "
            "were read, most likely by the topic's retention."
        )
        after = replace(cursor, offset=extent.start, mark=topic_id)
    elif common is not None:
        gap = (
            f"{partition} has been read up to offset {cursor.offset}, but its log was then "
            f"truncated, most likely by an unclean leader election. From offset {common.offset} "
            "on it holds other records."
        )
        after = replace(common, generation=generation)
    elif cursor.offset > extent.high_watermark:
        gap = (
            f"{partition} has been read up to offset {cursor.offset} but now ends at "
            f"{extent.high_watermark}: its log was truncated or replaced."
        )
        # With no id to go by, a shorter log is taken to be a new topic.
        after = Cursor(extent.stop if topic_id else extent.start, topic_id, generation)
    else:
        return replace(cursor, mark=topic_id)
    if on_gap == "fail":
        raise SourceError(f"{gap} Pass --on-gap continue to go on from offset {after.offset}.")
    log.warning("%s Going on from offset %d.", gap, after.offset)
    return after
