"""Dates and times, in their usual spellings, to seconds.

A column has few shapes, where the shape of "15 Jan 2024" is "00 Jan 0000". Each shape is
matched once, which says where its digits lie; the digits of all rows are then read at once.
"""

from __future__ import annotations

import re
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from online_sqn.batch import Texts
from online_sqn.errors import OptionError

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
        rf"(?P<year>0000)(?P<gap>[-/.])(?P<month>00?)(?P=gap)(?P<day>00?){_TIME}",
        rf"{_WEEKDAY}(?P<first>00?)(?P<gap>[-/.]|\. )(?P<other>00?)(?P=gap){_YEAR}{_TIME}",
        rf"{_WEEKDAY}{_DAY}\.?(?: of |[-/ ]?){_NAME},?[-/ ]?{_YEAR}{_TIME}",
        rf"{_WEEKDAY}{_NAME}[-/ ]+{_DAY}(?:, ?|[-/ ]){_YEAR}{_TIME}",
        rf"{_WEEKDAY}{_NAME} +{_DAY} {_CLOCK}{_ZONE} (?P<year>0000)",
        rf"{_NAME} +{_DAY} (?=00:00:00){_CLOCK}",
        rf"(?P<year>0000)[-/ ]{_NAME}[-/ ]{_DAY}{_TIME}",
        r"(?P<year>0000)(?P<month>00)(?P<day>00)t(?P<hour>00)(?P<minute>00)"
        rf"(?:(?P<second>00)(?:[.,](?P<fraction>0+))?)?{_ZONE}",
        r"(?P<year>0000)-(?P<month>00)",
        rf"{_NAME},?[- ](?P<year>0000)",
    )
]
_CLOCKS = [re.compile(_CLOCK + _ZONE)]
_DURATION = r"^(?P<sign>-?)(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:\.\d+)?)$"

_FIELDS = ("year", "month", "day", "hour", "minute", "second", "zone_hour", "zone_minute")
_ORDERS = {
    "dmy": ("day", "month", "year"),
    "mdy": ("month", "day", "year"),
    "yymmdd": ("year", "month", "day"),
}
_DIGITS = 6
_POWERS = 10.0 ** np.arange(_DIGITS)[::-1]
_LONGEST = 80
_SHAPE = bytes.maketrans(b"123456789", b"0" * 9)
_CENTURY_PIVOT = 69  # as POSIX has it: 68 is 2068, and 69 is 1969
_ENOUGH = 0.9


def detect(column: str, texts: Texts, day_first: bool | None) -> str | None:
    """The style of a column of times, if it is one.

    That is "ymd", "yymmdd", "dmy", "mdy", "clock", or "duration" for hours that no clock shows.
    """
    texts = texts.drop_null()
    # One bad cell is forgiven even in a small sample.
    enough = max(min(_ENOUGH * len(texts), len(texts) - 1), 0.6 * len(texts), 1)
    fixed, dmy, mdy = (_plausible(to_seconds(texts, style)) for style in ("ymd", "dmy", "mdy"))
    if (dmy | mdy).sum() < enough:
        spans = _durations(texts)
        if (~np.isnan(spans)).sum() >= enough and ((spans < 0) | (spans > 86400)).any():
            return "duration"
        return "clock" if _count_clocks(texts) >= enough else None
    if not ((dmy | mdy) & ~fixed).any():
        return "ymd"
    if day_first is None and _is_year_first(texts, enough):
        return "yymmdd"
    only_dmy, only_mdy = dmy & ~mdy, mdy & ~dmy
    if day_first is not None and (dmy if day_first else mdy).sum() >= enough:
        return "dmy" if day_first else "mdy"
    if only_dmy.sum() > 10 * only_mdy.sum():
        return "dmy"
    if only_mdy.sum() > 10 * only_dmy.sum():
        return "mdy"
    if day_first is not None:
        return "dmy" if day_first else "mdy"
    if only_dmy.any():
        one, other = (texts[int(rows.argmax())].as_py() for rows in (only_dmy, only_mdy))
        cause = f'holds both "{one}", with the day first, and "{other}", with the month first'
    else:
        example = texts[int((dmy & ~fixed).argmax())].as_py()
        cause = f'holds dates such as "{example}", which may have the day or the month first'
    raise OptionError(f'Column "{column}" {cause}. Pass --day-first or --month-first.')


def to_seconds(texts: Texts, style: str) -> NDArray[np.float64]:
    """Unix seconds, or seconds since midnight for "clock". NaN where a cell is no such thing.

    >>> to_seconds(pa.array(["2 Jan 1970", "02/01/70 1:00 AM", "31/02/1970"]), "dmy").tolist()
    [86400.0, 90000.0, nan]
    """
    if style == "duration":
        return _durations(texts)
    seconds = np.full(len(texts), np.nan)
    if texts.null_count == len(texts):
        return seconds
    texts = texts.cast(pa.string()).fill_null("")
    _, offsets, data = texts.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    raw = data[bounds[0] : bounds[-1]].to_pybytes()
    bounds = bounds - bounds[0]
    shapes = pa.Array.from_buffers(
        pa.binary(), len(texts), [None, pa.py_buffer(bounds), pa.py_buffer(raw.translate(_SHAPE))]
    ).dictionary_encode()
    plans = [
        _plan(shape, style) if len(shape) <= _LONGEST else None
        for shape in shapes.dictionary.to_pylist()
    ]
    known = [plan for plan in plans if plan is not None]
    if not known:
        return seconds
    is_known = np.array([plan is not None for plan in plans])
    shape_of = shapes.indices.to_numpy()
    rows = np.flatnonzero(is_known[shape_of])
    plan_of = (np.cumsum(is_known) - 1)[shape_of[rows]]
    indices, constants = (np.array(part)[plan_of] for part in zip(*known, strict=True))
    digits = np.frombuffer(raw, np.uint8)[bounds[rows, None, None] + indices] - ord("0")
    fields = (digits * (indices >= 0)) @ _POWERS
    seconds[rows] = _combine(fields.T, constants.T, style)
    return seconds


def _durations(texts: Texts) -> NDArray[np.float64]:
    """
    >>> _durations(pa.array(["100:00:30", "-0:01:00.5", "1:99:00"])).tolist()
    [360030.0, -60.5, nan]
    """
    sign, *parts = pc.extract_regex(texts.cast(pa.string()), _DURATION).flatten()
    hours, minutes, seconds = (p.cast(pa.float64()).to_numpy(zero_copy_only=False) for p in parts)
    is_negative = pc.equal(sign, "-").fill_null(False).to_numpy(zero_copy_only=False)
    spans: NDArray[np.float64] = np.where(is_negative, -1, 1) * (
        hours * 3600 + minutes * 60 + seconds
    )
    return spans


@lru_cache(maxsize=4096)
def _plan(shape: bytes, style: str) -> tuple[NDArray[np.int8], NDArray[np.int16]] | None:
    """Where each field's digits lie (-1 for none), and what the shape's letters say."""
    # Spaces of the same length in bytes keep the digits in their indices.
    text = shape.replace("\u202f".encode(), b"   ").replace("\xa0".encode(), b"  ")
    spelled = text.decode("latin-1").lower()
    origin = [at for at, char in enumerate(spelled) if char != " " or spelled[at - 1 : at].strip()]
    spelled = "".join(spelled[at] for at in origin).rstrip()
    patterns = _CLOCKS if style == "clock" else _DATES
    match = next(filter(None, (pattern.fullmatch(spelled) for pattern in patterns)), None)
    if match is None:
        return None
    found = {name: value for name, value in match.groupdict().items() if value}
    spans = {name: origin[slice(*match.span(name))] for name in found}
    if "first" in found:
        # With dots or dashes, a short year and no padding, it is a version number or a code.
        is_short = len(found["first"] + found["other"]) < 4 and len(found["year"]) == 2
        if style == "ymd" or (is_short and found["gap"] != "/" and "hour" not in found):
            return None
        spans |= zip(_ORDERS[style], (spans["first"], spans["other"], spans["year"]), strict=True)
    indices = np.full((len(_FIELDS) + 1, _DIGITS), -1, np.int8)
    for row, name in enumerate(_FIELDS):
        if name in spans:
            indices[row, -len(spans[name]) :] = spans[name]
    fraction = spans.get("fraction", [])[:_DIGITS]
    indices[-1, : len(fraction)] = fraction
    constants = (
        len(found.get("year", "00")) == 2,  # Syslog's lack of a year reads as 2000.
        _MONTHS.get(found.get("name", ""), 0),
        "day" not in spans,
        {"a": 0, "p": 12}.get(found.get("half", ""), -1),
        -1 if found.get("sign") == "-" else 1,
        _ZONE_HOURS.get(found.get("zone", ""), 0),
    )
    return indices, np.array(constants, np.int16)


def _combine(fields: NDArray[Any], constants: NDArray[Any], style: str) -> NDArray[Any]:
    year, month, day, hour, minute, second, zone_hour, zone_minute, micros = fields
    short_year, named_month, no_day, half_day, zone_sign, named_zone = constants
    valid = (minute < 60) & (second <= 60) & (zone_hour <= 14) & (zone_minute < 60)
    valid &= np.where(half_day >= 0, hour <= 12, hour * 3600 + minute + second <= 86400)
    hour = np.where(half_day >= 0, hour % 12 + half_day, hour)
    zone = zone_sign * (zone_hour * 60 + zone_minute) + named_zone * 60
    clock = (hour * 60 + minute - zone) * 60 + second + micros / 1e6
    if style == "clock":
        return np.where(valid, clock % 86400, np.nan)
    year = year + short_year * np.where(year < _CENTURY_PIVOT, 2000, 1900)
    month, day = month + named_month, day + no_day
    months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("datetime64[M]")
    start, end = ((months + step).astype("datetime64[D]").astype(np.int64) for step in (0, 1))
    valid &= (month >= 1) & (month <= 12) & (day >= 1) & (day <= end - start)
    return np.where(valid, (start + day - 1) * 86400 + clock, np.nan)


def _plausible(seconds: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Codes such as 4711-03-12 parse as dates. The year 9999 is a common "never"."""
    years = 1970 + seconds / (365.2425 * 86400)
    return ((years > 1600) & (years < 2300)) | (years > 9999)


def _is_year_first(texts: Texts, enough: float) -> bool:
    """Read day first, a month of dates such as 24-03-05 would spread over 2001 to 2031."""
    if _plausible(to_seconds(texts, "yymmdd")).sum() < enough:
        return False
    seconds = to_seconds(texts, "dmy")
    years = np.unique(seconds[~np.isnan(seconds)].astype("datetime64[s]").astype("datetime64[Y]"))
    return bool(len(years) >= 28 and str(years[0]) >= "2001" and str(years[-1]) <= "2031")


def _count_clocks(texts: Texts) -> int:
    seconds = to_seconds(texts, "clock")
    clocks = texts.filter(~np.isnan(seconds)).to_pylist()
    # 1.10.12 is a version number, unless the column also holds hours such as 18.00.00.
    dotted = [text for text in clocks if re.fullmatch(r"[\d.]+", text)]
    if not any(re.fullmatch(r"\d\d\.\d\d\.\d\d", text) and ".0" in text for text in dotted):
        return len(clocks) - len(dotted)
    return len(clocks)
