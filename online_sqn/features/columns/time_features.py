"""What a model sees of a time: where it is in the day, the week and the year, and a trend."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa

from online_sqn.batch import Texts
from online_sqn.solvers.blas import Array

_DAY = 86_400
_HOUR = 3600
# Day 0 of Unix time was a Thursday.
WEEKDAYS = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")
# Two harmonics can draw a day with a morning and an evening peak.
_DAILY = {"day": (1.0, 1), "half_day": (1.0, 2)}
_YEARLY = {"year": (365.2425, 1), "half_year": (365.2425, 2)}
"""Each wave's cycle in days, and its turns in a cycle."""
_ALL_WAVES = _DAILY | _YEARLY
_ENOUGH_OF_A_CYCLE = 0.9
_DAYS_TO_COVER = sorted({_ENOUGH_OF_A_CYCLE * days for days, _ in _ALL_WAVES.values()})
_DIGITS = 12
"""Waves are rounded, since sin(π) is 1e-16 and standardising would make a feature of that."""


def time_features(
    name: str, seconds: Array, on_clock: Array, style: str, *, yearly: bool
) -> tuple[dict[str, Array], dict[str, Texts]]:
    """The numeric and the categorical features of a time column, each by its name.

    Every time gives daily sine and cosine waves. A duration adds its hours. A date adds a trend,
    its weekday and, if `yearly`, yearly waves. All but the trend go by `on_clock`, the local time.
    """
    is_date = style not in ("clock", "duration")
    waves = _ALL_WAVES if yearly and is_date else _DAILY
    numbers: dict[str, Array] = {}
    texts: dict[str, Texts] = {}
    for prefix, (days, turns) in waves.items():
        cycle = days * _DAY
        angle: Array = 2 * np.pi * (on_clock % cycle) / cycle
        numbers[f"{name}.{prefix}_sin"] = np.sin(turns * angle).round(_DIGITS)
        numbers[f"{name}.{prefix}_cos"] = np.cos(turns * angle).round(_DIGITS)
    if style == "duration":
        numbers[f"{name}.hours"] = seconds / _HOUR
    if is_date:
        numbers[trend_of(name)] = seconds / _DAY
        texts[f"{name}.weekday"] = _weekdays(on_clock)
    return numbers, texts


def features_of_date(seconds: float, on_clock: float, *, yearly: bool) -> tuple[list[float], int]:
    """`time_features` for one date, in a tenth of the time: its numbers, and its weekday."""
    unit = 10.0**_DIGITS
    numbers = []
    for days, turns in (_ALL_WAVES if yearly else _DAILY).values():
        cycle = days * _DAY
        angle = turns * (math.tau * (on_clock % cycle) / cycle)
        numbers.append(round(math.sin(angle) * unit) / unit)
        numbers.append(round(math.cos(angle) * unit) / unit)
    numbers.append(seconds / _DAY)
    return numbers, int(on_clock // _DAY % 7)


def trend_of(column: str) -> str:
    """The name of a date column's trend, which is the number of days since 1970."""
    return f"{column}.days"


def waves_of(columns: Iterable[str]) -> list[str]:
    """The names of all the waves that these time columns can give."""
    return [
        f"{name}.{prefix}_{wave}"
        for name in columns
        for prefix in _ALL_WAVES
        for wave in ("sin", "cos")
    ]


def uncovered_waves(columns: Iterable[str], deviations: Mapping[str, float]) -> set[str]:
    """The names of the waves whose cycle the rows do not yet cover.

    Part of a wave looks like a trend, so a fit to it can be far off in the rest of the cycle.
    `deviations` has each trend's standard deviation, from which the coverage is estimated.
    """
    uncovered = set()
    for name in columns:
        # Evenly spread rows span √12 standard deviations.
        days_covered = deviations.get(trend_of(name), np.inf) * 12**0.5
        for prefix, (days, _) in _ALL_WAVES.items():
            if days_covered < _ENOUGH_OF_A_CYCLE * days:
                uncovered.add(f"{name}.{prefix}_sin")
                uncovered.add(f"{name}.{prefix}_cos")
    return uncovered


def cycles_covered(days_covered: float) -> int:
    """How many cycles rows that span so long cover. `uncovered_waves` changes only with this."""
    return bisect_right(_DAYS_TO_COVER, days_covered)


def _weekdays(seconds: Array) -> Texts:
    """The name of each time's weekday, and null for a missing time."""
    indices = (np.nan_to_num(seconds) // _DAY % 7).astype(np.intp)
    return pa.array(WEEKDAYS).take(pa.array(indices, mask=np.isnan(seconds)))
