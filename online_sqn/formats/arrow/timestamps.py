"""Arrow's timestamps and times of day, spelled as `datetime.isoformat` does."""

from __future__ import annotations

from datetime import MAXYEAR, MINYEAR, UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_sqn.batch import Texts
from online_sqn.errors import DataError
from online_sqn.features.columns.faults import clip

_MICROSECONDS = pa.timestamp("us")
_MINUTE = 60 * 10**6


def iso_texts(column: Any) -> Texts:
    """A timestamp with a zone is given by that zone's clock, with its offset."""
    if pa.types.is_time(column.type):
        return _spelled(column.cast(pa.time64("us"), safe=False))
    instants = column.cast(_MICROSECONDS, safe=False)
    zone = column.type.tz
    if not zone:
        return _spelled(instants)
    if zone == "UTC":
        return pc.binary_join_element_wise(_spelled(instants), "+00:00", "")
    minutes = _offset_minutes(instants, zone)
    local = pc.add(instants, pa.array(minutes * _MINUTE, pa.duration("us")))
    distinct, which = np.unique(minutes, return_inverse=True)
    suffixes = pa.array(list(map(_suffix, distinct.tolist())), pa.string()).take(which)
    return pc.binary_join_element_wise(_spelled(local), suffixes, "")


def in_utc(value: Any) -> Any:
    """A Python value, with any times inside it that have a zone converted."""
    match value:
        case datetime() if value.tzinfo is not None and MINYEAR < value.year < MAXYEAR:
            return value.astimezone(UTC)
        case list():
            return list(map(in_utc, value))
        case dict():
            return {key: in_utc(each) for key, each in value.items()}
    return value


def _offset_minutes(instants: Any, zone: str) -> Any:
    try:
        local = pc.local_timestamp(instants.cast(pa.timestamp("us", zone)))
    except pa.ArrowInvalid:
        raise DataError(f'the time zone "{clip(zone)}" is unknown. Install tzdata.') from None
    offsets = pc.subtract(local, instants).cast(pa.int64()).fill_null(0)
    return offsets.to_numpy() // _MINUTE


def _suffix(minutes: int) -> str:
    hours, rest = divmod(abs(minutes), 60)
    return f"{'-' if minutes < 0 else '+'}{hours:02}:{rest:02}"


def _spelled(column: Any) -> Texts:
    texts = pc.replace_substring(column.cast(pa.string()), ".000000", "")
    return pc.replace_substring(texts, " ", "T")
