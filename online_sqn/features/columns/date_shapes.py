"""The spellings of dates and times that are known, and where the digits are in each.

The shape of a text is that text with every digit replaced by 0: "15 Jan 2024" has the shape
"00 Jan 0000". A column has few shapes, so each is matched only once.
"""

from __future__ import annotations

import re
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {"sept": 9} | {
    name[:length]: at + 1 for at, name in enumerate(_MONTH_NAMES.split()) for length in (3, 9)
}
_ZONE_HOURS = {
    "z": 0, "ut": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9,
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip

# These patterns match shapes in lower case, so 0 stands for any digit.
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})\.?"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>0000|00)"
_CLOCK = (
    r"(?P<hour>00?)(?:(?P<colon>[:.])(?P<minute>00)"
    r"(?:(?P=colon)(?P<second>00)(?:[.,](?P<fraction>0+))?)?|(?= ?[ap]))"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
)
_ZONE = (
    rf"(?: ?(?P<zone>{'|'.join(_ZONE_HOURS)}))?"
    r"(?: ?(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?)?"
    r"(?: ?\([a-z ]+\)|\[[a-z_/]+\]| [a-z]{3,4}(?<=[tc]))?"
)
_TIME = rf"(?:(?:t|,? +|:(?=00:00:00)|(?<=0000):|_| at | - ){_CLOCK}{_ZONE})?"
_DATES = [
    re.compile(pattern)
    for pattern in (
        # 2024-01-15
        rf"(?P<year>0000)(?P<gap>[-/.])(?P<month>00?)(?P=gap)(?P<day>00?){_TIME}",
        # 15/01/2024, or 01/15/24
        rf"{_WEEKDAY}(?P<first>00?)(?P<gap>[-/.]|\. )(?P<other>00?)(?P=gap){_YEAR}{_TIME}",
        # 15 Jan 2024
        rf"{_WEEKDAY}{_DAY}\.?(?: of |[-/ ]?){_NAME},?[-/ ]?{_YEAR}{_TIME}",
        # Jan 15, 2024
        rf"{_WEEKDAY}{_NAME}[-/ ]+{_DAY}(?:, ?|[-/ ]){_YEAR}{_TIME}",
        # Mon Jan 15 10:30:00 UTC 2024
        rf"{_WEEKDAY}{_NAME} +{_DAY} {_CLOCK}{_ZONE} (?P<year>0000)",
        # Jan 15 10:30:00, as in syslog
        rf"{_NAME} +{_DAY} (?=00:00:00){_CLOCK}",
        # 2024-Jan-15
        rf"(?P<year>0000)[-/ ]{_NAME}[-/ ]{_DAY}{_TIME}",
        # 20240115T103000Z
        r"(?P<year>0000)(?P<month>00)(?P<day>00)t(?P<hour>00)(?P<minute>00)"
        rf"(?:(?P<second>00)(?:[.,](?P<fraction>0+))?)?{_ZONE}",
        # 2024-01
        r"(?P<year>0000)-(?P<month>00)",
        # Jan 2024
        rf"{_NAME},?[- ](?P<year>0000)",
    )
]
ISO_DATE = re.compile(
    r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?(?:Z|[-+](?:0\d|1[0-4]):[0-5]\d)?)?",
    re.ASCII,
)
"""The one spelling that a single cell is enough to recognise. It matches texts, and not shapes."""
_CLOCKS = [re.compile(_CLOCK + _ZONE)]

_FIELDS = ("year", "month", "day", "hour", "minute", "second", "zone_hour", "zone_minute")
_ORDERS = {
    "dmy": ("day", "month", "year"),
    "mdy": ("month", "day", "year"),
    "yymmdd": ("year", "month", "day"),
}
_HALF_DAY_HOURS = {"a": 0, "p": 12}
_DIGITS = 6
"""The most digits that are read of one field. That gives a fraction of a second in microseconds."""
_POWERS = 10.0 ** np.arange(_DIGITS)[::-1]


class Plan(NamedTuple):
    """How to read the texts of one shape."""

    indices: NDArray[np.int8]
    """Fields × `_DIGITS`: each digit's byte offset in the text, or -1 where there is none.

    The fields are `_FIELDS`, and then the microseconds."""
    constants: NDArray[np.int16]
    """What the shape says without its digits. `_constants` lists them."""


@lru_cache(maxsize=4096)
def plan_for(shape: bytes, style: str) -> Plan | None:
    """The plan for a shape, or None if it is no date or time in this style."""
    spelled, offsets = _normalised(shape)
    match = _first_match(_CLOCKS if style == "clock" else _DATES, spelled)
    if match is None:
        return None
    found = {name: value for name, value in match.groupdict().items() if value}
    spans = {name: offsets[match.start(name) : match.end(name)] for name in found}
    if "first" in found:
        # Only the style can say which of three numbers is the day.
        if style == "ymd" or _is_version_number(found):
            return None
        as_written = (spans["first"], spans["other"], spans["year"])
        spans.update(zip(_ORDERS[style], as_written, strict=True))
    return Plan(_digit_indices(spans), _constants(found, has_day="day" in spans))


def read_fields(raw: bytes, starts: NDArray[np.int32], indices: NDArray[np.int8]) -> NDArray[Any]:
    """Rows × fields, for the texts that begin at `starts` in `raw`, with their plans' indices."""
    digits = np.frombuffer(raw, np.uint8)[starts[:, None, None] + indices] - ord("0")
    fields: NDArray[Any] = (digits * (indices >= 0)) @ _POWERS
    return fields


def _normalised(shape: bytes) -> tuple[str, list[int]]:
    """The shape in lower case with no extra spaces, and each character's byte offset in it."""
    # A no-break space becomes as many spaces as it has bytes, so that no digit moves.
    shape = shape.replace("\u202f".encode(), b"   ").replace("\xa0".encode(), b"  ")
    text = shape.decode("latin-1").lower()
    offsets = []
    for at, char in enumerate(text):
        is_extra_space = char == " " and (at == 0 or text[at - 1].isspace())
        if not is_extra_space:
            offsets.append(at)
    return "".join(text[at] for at in offsets).rstrip(), offsets


def _first_match(patterns: list[re.Pattern[str]], text: str) -> re.Match[str] | None:
    for pattern in patterns:
        match = pattern.fullmatch(text)
        if match:
            return match
    return None


def _is_version_number(found: dict[str, str]) -> bool:
    """Whether three numbers are a version or a code, such as 1.2.10, and not a date.

    Those have dots or dashes, a short year, no padding and no time of day.
    """
    is_short = len(found["first"] + found["other"]) < 4 and len(found["year"]) == 2
    return is_short and found["gap"] != "/" and "hour" not in found


def _digit_indices(spans: dict[str, list[int]]) -> NDArray[np.int8]:
    """Whole numbers are aligned to the right, and the fraction of a second to the left."""
    indices = np.full((len(_FIELDS) + 1, _DIGITS), -1, np.int8)
    for row, name in enumerate(_FIELDS):
        if name in spans:
            indices[row, -len(spans[name]) :] = spans[name]
    fraction = spans.get("fraction", [])[:_DIGITS]
    indices[-1, : len(fraction)] = fraction
    return indices


def _constants(found: dict[str, str], *, has_day: bool) -> NDArray[np.int16]:
    """What all texts of a shape share, in the order in which `dates` unpacks it."""
    short_year = len(found.get("year", "00")) == 2  # Syslog has no year, which reads as 2000.
    named_month = _MONTHS.get(found.get("name", ""), 0)
    no_day = not has_day
    half_day = _HALF_DAY_HOURS.get(found.get("half", ""), -1)  # -1 on a 24-hour clock.
    zone_sign = -1 if found.get("sign") == "-" else 1
    named_zone = _ZONE_HOURS.get(found.get("zone", ""), 0)
    has_zone = "zone" in found or "sign" in found
    constants = [short_year, named_month, no_day, half_day, zone_sign, named_zone, has_zone]
    return np.array(constants, np.int16)
