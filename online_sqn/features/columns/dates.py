"""Detecting columns of dates and times, and converting their cells to seconds.

A column has few shapes, where the shape of "15 Jan 2024" is "00 Jan 0000". `date_shapes` says
where the digits are in each shape. The digits of all rows are then read at once.
"""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from online_sqn.batch import Texts
from online_sqn.errors import OptionError
from online_sqn.features.columns.date_shapes import plan_for, read_fields
from online_sqn.features.columns.duration_texts import duration_seconds, names_units

_LONGEST = 80
"""A text with more bytes than this is no date."""
_SHAPE = bytes.maketrans(b"123456789", b"0" * 9)
_CENTURY_PIVOT = 69  # as POSIX has it: 68 is 2068, and 69 is 1969
_ENOUGH = 0.9
"""The share of a column's texts that must be times."""
_ENOUGH_OF_FEW = 0.6
_CLEAR_MAJORITY = 10
"""The day and the month are in an order that fits this many times more rows than the other."""
_FEW_DURATIONS = 20
_HOUR_SECONDS = 3600
_DAY_SECONDS = 86400


class Moments(NamedTuple):
    seconds: NDArray[np.float64]
    """In UTC, where a time without a zone is taken as written. NaN if a cell holds no time."""
    offsets: NDArray[np.float64]
    """The seconds by which each one's clock is ahead of UTC. NaN if it has no zone."""


def detect(column: str, texts: Texts, day_first: bool | None) -> str | None:
    """The style of a column of times, or None if it holds something else.

    That is "ymd", "yymmdd", "dmy", "mdy", "clock", or "duration" for hours that no clock shows.
    Raises if neither the texts nor `day_first` say whether the day or the month comes first.
    """
    texts = texts.drop_null()
    # One bad cell is forgiven even in a small sample.
    enough = min(_ENOUGH * len(texts), len(texts) - 1)
    enough = max(enough, _ENOUGH_OF_FEW * len(texts), 1)
    # A date that can be read in only one way, such as 2024-01-15, is valid in all three styles.
    unambiguous = _plausible(to_seconds(texts, "ymd"))
    dmy = _plausible(to_seconds(texts, "dmy"))
    mdy = _plausible(to_seconds(texts, "mdy"))
    is_date = dmy | mdy
    if is_date.sum() < enough:
        return _style_without_date(texts, enough)
    if not (is_date & ~unambiguous).any():
        return "ymd"
    if day_first is None and _is_year_first(texts, enough):
        return "yymmdd"
    style = _day_and_month_order(dmy, mdy, day_first, enough)
    if style is None:
        cause = _why_order_is_unclear(texts, dmy, mdy, unambiguous)
        raise OptionError(f'Column "{column}" {cause}. Pass --day-first or --month-first.')
    return style


def _style_without_date(texts: Texts, enough: float) -> str | None:
    """The style "duration" or "clock", if enough of the texts have it."""
    seconds = duration_seconds(texts)
    is_off_the_clock = (seconds < 0) | (seconds > _DAY_SECONDS)
    has_units = names_units(texts)
    # A few lengths, such as the terms of a contract, do better as categories.
    is_varied = len(texts.unique()) > _FEW_DURATIONS
    is_duration = is_off_the_clock.any() if has_units is None else has_units and is_varied
    if (~np.isnan(seconds)).sum() >= enough and is_duration:
        return "duration"
    return "clock" if _count_clocks(texts) >= enough else None


def _day_and_month_order(
    dmy: NDArray[np.bool_], mdy: NDArray[np.bool_], day_first: bool | None, enough: float
) -> str | None:
    """Choose "dmy" or "mdy" by the rows that are valid in each. None if that is unclear.

    The user's choice holds, unless too few rows fit it and the rows clearly say otherwise.
    """
    asked = None
    if day_first is not None:
        asked = "dmy" if day_first else "mdy"
        fitting = dmy if day_first else mdy
        if fitting.sum() >= enough:
            return asked
    only_dmy = (dmy & ~mdy).sum()
    only_mdy = (mdy & ~dmy).sum()
    if only_dmy > _CLEAR_MAJORITY * only_mdy:
        return "dmy"
    if only_mdy > _CLEAR_MAJORITY * only_dmy:
        return "mdy"
    return asked


def _why_order_is_unclear(
    texts: Texts, dmy: NDArray[np.bool_], mdy: NDArray[np.bool_], unambiguous: NDArray[np.bool_]
) -> str:
    def first_of(rows: NDArray[np.bool_]) -> Any:
        return texts[int(rows.argmax())].as_py()

    if (dmy & ~mdy).any():
        one = first_of(dmy & ~mdy)
        other = first_of(mdy & ~dmy)
        return f'holds both "{one}", with the day first, and "{other}", with the month first'
    example = first_of(dmy & ~unambiguous)
    return f'holds dates such as "{example}", which may have the day or the month first'


def _plausible(seconds: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which times are in a likely year, since codes such as 4711-03-12 also parse as dates.

    The year 9999 counts, as it commonly stands for "never".
    """
    years = 1970 + seconds / (365.2425 * _DAY_SECONDS)
    return ((years > 1600) & (years < 2300)) | (years > 9999)


def _is_year_first(texts: Texts, enough: float) -> bool:
    """Whether dates such as 24-03-05 begin with the year.

    If they do and are read day first, the days of a month become the years 2001 to 2031.
    """
    if _plausible(to_seconds(texts, "yymmdd")).sum() < enough:
        return False
    seconds = to_seconds(texts, "dmy")
    times = seconds[~np.isnan(seconds)].astype("datetime64[s]")
    years = np.unique(times.astype("datetime64[Y]"))
    return bool(len(years) >= 28 and str(years[0]) >= "2001" and str(years[-1]) <= "2031")


def _count_clocks(texts: Texts) -> int:
    """How many of the texts are a time of day."""
    seconds = to_seconds(texts, "clock")
    clocks = texts.filter(~np.isnan(seconds)).to_pylist()
    # 1.10.12 is a version number, unless the column also holds hours such as 18.00.00.
    dotted = [text for text in clocks if re.fullmatch(r"[\d.]+", text)]
    if any(re.fullmatch(r"\d\d\.\d\d\.\d\d", text) and ".0" in text for text in dotted):
        return len(clocks)
    return len(clocks) - len(dotted)


def to_seconds(texts: Texts, style: str) -> NDArray[np.float64]:
    """Each text as Unix seconds, or as seconds since midnight for "clock". NaN if it is no time.

    >>> to_seconds(pa.array(["2 Jan 1970", "02/01/70 1:00 AM", "31/02/1970"]), "dmy").tolist()
    [86400.0, 90000.0, nan]
    """
    return read(texts, style).seconds


def read(texts: Texts, style: str) -> Moments:
    moments = Moments(*np.full((2, len(texts)), np.nan))
    if style == "duration":
        return moments._replace(seconds=duration_seconds(texts))
    if texts.null_count == len(texts):
        return moments
    raw, bounds = _joined_bytes(texts)
    shapes, shape_of_row = _distinct_shapes(raw, bounds)
    plans = [plan_for(shape, style) if len(shape) <= _LONGEST else None for shape in shapes]
    known = [plan for plan in plans if plan is not None]
    if not known:
        return moments

    is_known = np.array([plan is not None for plan in plans])
    rows = np.flatnonzero(is_known[shape_of_row])
    plan_of_shape = np.cumsum(is_known) - 1
    plan_of_row = plan_of_shape[shape_of_row[rows]]
    indices = np.array([plan.indices for plan in known])[plan_of_row]
    constants = np.array([plan.constants for plan in known])[plan_of_row]

    fields = read_fields(raw, bounds[rows], indices)
    moments.seconds[rows], moments.offsets[rows] = _combine(fields.T, constants.T, style)
    return moments


def _joined_bytes(texts: Texts) -> tuple[bytes, NDArray[np.int32]]:
    """All the texts end to end, and the offsets at which they start and end. A null is empty."""
    texts = texts.cast(pa.string()).fill_null("")
    _, offsets, data = texts.buffers()
    bounds = np.frombuffer(offsets, np.int32, count=len(texts) + 1, offset=4 * texts.offset)
    raw = data[bounds[0] : bounds[-1]].to_pybytes()
    return raw, bounds - bounds[0]


def _distinct_shapes(raw: bytes, bounds: NDArray[np.int32]) -> tuple[list[bytes], NDArray[Any]]:
    """The distinct shapes of the texts, and each text's index among them."""
    buffers = [None, pa.py_buffer(bounds), pa.py_buffer(raw.translate(_SHAPE))]
    shapes = pa.Array.from_buffers(pa.binary(), len(bounds) - 1, buffers).dictionary_encode()
    return shapes.dictionary.to_pylist(), shapes.indices.to_numpy()


def _combine(fields: NDArray[Any], constants: NDArray[Any], style: str) -> Moments:
    """From each row's fields and its plan's constants. NaN if a field is out of range."""
    year, month, day, hour, minute, second, zone_hour, zone_minute, micros = fields
    short_year, named_month, no_day, half_day, zone_sign, named_zone, has_zone = constants

    valid = (minute < 60) & (second <= 60) & (zone_hour <= 14) & (zone_minute < 60)
    has_am_or_pm = half_day >= 0
    # The hour 24 is valid only in 24:00:00.
    is_within_day = hour * _HOUR_SECONDS + minute + second <= _DAY_SECONDS
    valid &= np.where(has_am_or_pm, hour <= 12, is_within_day)
    hour = np.where(has_am_or_pm, hour % 12 + half_day, hour)
    zone_minutes = zone_sign * (zone_hour * 60 + zone_minute) + named_zone * 60
    clock = (hour * 60 + minute - zone_minutes) * 60 + second + micros / 1e6
    offsets = np.where(has_zone, 60 * zone_minutes, np.nan)
    if style == "clock":
        return Moments(np.where(valid, clock % _DAY_SECONDS, np.nan), offsets)

    year = year + short_year * np.where(year < _CENTURY_PIVOT, 2000, 1900)
    month = month + named_month
    day = day + no_day  # A month alone means its first day.
    first_day, month_length = _month_in_days(year, month)
    valid &= (month >= 1) & (month <= 12) & (day >= 1) & (day <= month_length)
    return Moments(np.where(valid, (first_day + day - 1) * _DAY_SECONDS + clock, np.nan), offsets)


def _month_in_days(year: NDArray[Any], month: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each month's first day, counted from 1 January 1970, and its number of days."""
    months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("datetime64[M]")
    start = months.astype("datetime64[D]").astype(np.int64)
    end = (months + 1).astype("datetime64[D]").astype(np.int64)
    return start, end - start
