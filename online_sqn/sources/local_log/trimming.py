"""Which of the local log's rows may go."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence

from online_sqn import limits
from online_sqn.sources.local_log.log import LocalLog
from online_sqn.store.cursor import Cursor


def first_needed(partition: str, cursors: Mapping[str, Cursor]) -> int:
    """Where a version with these cursors reads from. A join reads its last rows again."""
    cursor = cursors.get(partition)
    if cursor is not None and cursor.sources:
        cursor = cursor.sources[0].replay
    return 0 if cursor is None else cursor.offset


def trim_for_versions(
    log: LocalLog, versions: Sequence[Mapping[str, Cursor]], seconds: float
) -> None:
    """Keep what a rewind to any of the versions needs, and for a refit the last `seconds`."""
    if not versions:
        return
    needed = [first_needed(log.partition, cursors) for cursors in versions]
    log.trim(min(*needed, log.offset_at(time.time() - seconds)))
    trim_for_size(log, needed[-1])


def trim_for_size(log: LocalLog, needed: int) -> None:
    """Drop the oldest rows past the limit, but none from `needed` on."""
    log.trim(min(needed, log.offset_of_last(limits.LOG_BYTES)))
