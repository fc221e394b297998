"""Reading a time column, whose cells may be texts of any spelling or Unix times."""

from __future__ import annotations

import logging
import re
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from online_sqn.batch import Texts
from online_sqn.features.columns import dates
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.dates import Moments
from online_sqn.features.columns.faults import clip
from online_sqn.solvers.blas import Array

log = logging.getLogger(__name__)

UNIX = "unix"
"""The style of a column of seconds, milliseconds, microseconds or nanoseconds since 1970."""

EXAMPLES = {
    "ymd": "dates such as 2024-11-26",
    "dmy": "dates with the day first, such as 26/11/2024,",
    "mdy": "dates with the month first, such as 11/26/2024,",
    "yymmdd": "dates with the year first, such as 24-11-26,",
    "clock": "times of day such as 14:07",
    "duration": "durations such as 2:50:00 or 2h 50m",
    UNIX: "Unix times",
}

_FROM_SIZE = {1e17: 1e9, 1e14: 1e6, 1e11: 1e3}
"""From each size on, a Unix time has so many units in a second."""
_LIKELY_SECONDS = (631_152_000, 4_102_444_800)
"""The years 1990 to 2099."""
_TIME_NAME = re.compile(
    r"(?:(?:^|[\W_])(?i:(?:unix|date)?time(?:stamp)?|ts|date|epoch|at|when|created|updated)"
    r"|[a-z](?:Time|Timestamp|Date|At))"
    r"(?i:[\W_]?(?:[mun]?s|secs?|seconds|millis|utc))?$"
)
_PACKED_HOUR = re.compile(r"(?:19|20)\d\d(?:0\d|1[0-2])(?:[0-2]\d|3[01])(?:[01]\d|2[0-3])")
_LONG_YEAR = r"^\D*\d{1,2}\D+\d{1,2}\D+\d{4}"


def moments_of(cells: Cells, style: str) -> Moments:
    """A cell in another spelling than the column's is read too, if it can mean only one thing."""
    moments = dates.read(cells.texts, "ymd" if style == UNIX else style)
    is_unread = np.isnan(moments.seconds) & cells.is_filled()
    if not is_unread.any() or style == "clock":
        return moments
    numbers = cells.reading_numbers({}).numbers
    if style == "duration":
        return moments._replace(seconds=np.where(is_unread, numbers, moments.seconds))
    seconds = _unix_seconds(numbers)
    is_unix = is_unread & (np.isfinite(seconds) if style == UNIX else _is_likely(seconds))
    moments.seconds[is_unix] = seconds[is_unix]
    moments.offsets[is_unix] = 0
    # Where the day or the month is known to be first, the other order shows that rows are misread.
    rest = np.flatnonzero(is_unread & ~is_unix)
    if len(rest) and style in ("ymd", UNIX):
        moments.seconds[rest], moments.offsets[rest] = _in_the_only_order(cells.texts.take(rest))
    return moments


def look_like_unix_times(cells: Cells) -> bool:
    numbers = cells.numbers[~np.isnan(cells.numbers)]
    if not len(numbers) or not _is_likely(_unix_seconds(numbers)).all():
        return False
    return not all(_PACKED_HOUR.fullmatch(f"{number:.0f}") for number in numbers.tolist())


def is_named_as_a_time(name: str) -> bool:
    """
    >>> list(map(is_named_as_a_time, ["created_at", "eventTime", "ts_ms", "phone", "format"]))
    [True, True, True, False, False]
    """
    return bool(_TIME_NAME.search(name))


@lru_cache(maxsize=256)
def warn_of_other_cells(name: str, style: str) -> None:
    log.warning(
        'Column "%s" has held %s so far. Any other cell in it is read as missing.',
        clip(name),
        EXAMPLES[style],
    )


def _unix_seconds(numbers: Array) -> Array:
    sizes = np.abs(numbers)
    units = np.select([sizes >= size for size in _FROM_SIZE], list(_FROM_SIZE.values()), 1.0)
    seconds: Array = numbers / units
    return seconds


def _is_likely(seconds: Array) -> NDArray[np.bool_]:
    first, last = _LIKELY_SECONDS
    return (first <= seconds) & (seconds < last)


def _in_the_only_order(texts: Texts) -> Moments:
    """26/11/2024 has the day first. 05/11/2024 and 26/11/24 can be read in two ways."""
    texts = pc.if_else(
        pc.match_substring_regex(texts, _LONG_YEAR), texts, pa.scalar(None, "string")
    )
    dmy = dates.read(texts, "dmy")
    mdy = dates.read(texts, "mdy")
    is_ambiguous = np.abs(dmy.seconds - mdy.seconds) > 0
    return Moments(np.where(is_ambiguous, np.nan, np.fmax(dmy.seconds, mdy.seconds)), dmy.offsets)
