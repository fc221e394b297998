"""What a model sees of a time: where it is in the day, the week and the year, and a trend."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa

from online_sqn.batch import Texts
from online_sqn.solvers.blas import Array

_DAY = 86_400
_WEEKDAYS = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")
# Two harmonics can draw a day with a morning and an evening peak.
_DAILY = {"day": (1.0, 1), "half_day": (1.0, 2)}
_YEARLY = {"year": (365.2425, 1), "half_year": (365.2425, 2)}
"""Each wave's cycle in days, and its turns in a cycle."""
_ENOUGH_OF_A_CYCLE = 0.9


def time_features(
    name: str, seconds: Array, style: str, *, yearly: bool
) -> tuple[dict[str, Array], dict[str, Texts]]:
    numbers, texts = {}, {}
    waves = _DAILY | _YEARLY if yearly and style not in ("clock", "duration") else _DAILY
    for prefix, (days, turns) in waves.items():
        angle: Array = 2 * np.pi * (seconds % (days * _DAY)) / (days * _DAY)
        # Rounded, since sin(π) is 1e-16 and standardising would make a feature of that.
        numbers[f"{name}.{prefix}_sin"] = np.sin(turns * angle).round(12)
        numbers[f"{name}.{prefix}_cos"] = np.cos(turns * angle).round(12)
    if style == "duration":
        numbers[f"{name}.hours"] = seconds / 3600
    elif style != "clock":
        numbers[trend_of(name)] = seconds / _DAY
        weekday = (np.nan_to_num(seconds) // _DAY % 7).astype(np.intp)
        texts[f"{name}.weekday"] = pa.array(_WEEKDAYS).take(
            pa.array(weekday, mask=np.isnan(seconds))
        )
    return numbers, texts


def trend_of(column: str) -> str:
    return f"{column}.days"


def uncovered_waves(columns: Iterable[str], deviations: Mapping[str, float]) -> set[str]:
    """The waves of any cycle that the rows have not been through, going by each trend's spread.

    Part of a wave looks like a trend, and a fit to it goes anywhere in the rest of the cycle.
    """
    return {
        f"{name}.{prefix}_{wave}"
        for name in columns
        for prefix, (days, _) in (_DAILY | _YEARLY).items()
        for wave in ("sin", "cos")
        # Evenly spread rows span √12 standard deviations.
        if deviations.get(trend_of(name), np.inf) * 12**0.5 < _ENOUGH_OF_A_CYCLE * days
    }
