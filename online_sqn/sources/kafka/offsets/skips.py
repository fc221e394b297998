"""Ranges of offsets that the user wants passed over."""

from __future__ import annotations

import re
from bisect import bisect_left
from collections.abc import Collection, Iterable, Sequence
from itertools import starmap
from typing import TypeAlias

from online_sqn.errors import OptionError
from online_sqn.sources.kafka.address import Partition
from online_sqn.sources.kafka.records import Records
from online_sqn.store.cursor import Cursor

Ranges: TypeAlias = tuple[tuple[int, int], ...]

_RANGE = re.compile(r"(.+)/([0-9]+):([0-9]+)(?:-([0-9]+))?")


def parse_skips(
    texts: Iterable[str], partitions: Collection[Partition]
) -> dict[Partition, list[range]]:
    """Each partition's ranges, in order of their first offsets."""
    skips: dict[Partition, list[range]] = {}
    for text in texts:
        match = _RANGE.fullmatch(text)
        if not match or not (offsets := range(int(match[3]), int(match[4] or match[3]) + 1)):
            raise OptionError(
                f'--skip "{text}" is not TOPIC/PARTITION:FIRST-LAST, such as orders/0:100-250.'
            )
        partition = Partition(match[1], int(match[2]))
        if partition not in partitions:
            raise OptionError(f"--skip names {partition}, which is not a partition of the source.")
        skips.setdefault(partition, []).append(offsets)
    return {p: sorted(ranges, key=lambda r: r.start) for p, ranges in skips.items()}


def first_wanted(offset: int, skips: Sequence[range]) -> int:
    for skip in skips:
        if offset in skip:
            offset = skip.stop
    return offset


def wanted(records: Records, start: int, stop: int | None, skips: Sequence[range]) -> Records:
    """The records from offset `start` up to `stop` that lie in no skipped range."""
    offsets = records.offsets
    last = len(offsets) if stop is None else bisect_left(offsets, stop)
    kept, at = Records(), bisect_left(offsets, start)
    for skip in skips:
        kept.extend(records[at : min(last, bisect_left(offsets, skip.start))])
        at = max(at, bisect_left(offsets, skip.stop))
    kept.extend(records[at:last])
    return kept


def unskipped(offsets: range, skips: Iterable[range]) -> list[range]:
    """What is left of a range.

    >>> unskipped(range(10), [range(2, 5), range(3, 4), range(9, 20)])
    [range(0, 2), range(5, 9)]
    """
    parts, start = [], offsets.start
    for skip in sorted(skips, key=lambda skip: skip.start):
        parts.append(range(start, min(skip.start, offsets.stop)))
        start = max(start, skip.stop)
    return [part for part in (*parts, range(start, offsets.stop)) if part]


def skipped_between(cursor: Cursor, offset: int, skips: Sequence[range]) -> Ranges:
    """`Cursor.skipped`, once a cursor has moved on to `offset`."""
    if not (skips or cursor.skipped):
        return cursor.skipped
    passed = [*starmap(range, cursor.skipped)]
    passed += (range(max(skip.start, cursor.offset), skip.stop) for skip in skips)
    read = unskipped(range(offset), filter(None, passed))
    return tuple((part.start, part.stop) for part in unskipped(range(offset), read))


def already_read(cursor: Cursor, skips: Sequence[range]) -> list[range]:
    """The parts of `skips` that were read, and not passed over, on the way to a cursor."""
    behind = (range(skip.start, min(skip.stop, cursor.offset)) for skip in skips)
    return [part for skip in behind for part in unskipped(skip, starmap(range, cursor.skipped))]
