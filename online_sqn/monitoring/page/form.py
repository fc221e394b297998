"""The fields of the form that tries a prediction, filled in with values that real rows had."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from online_sqn.features.columns.time_features import trend_of
from online_sqn.model.columns.profile import ColumnProfile
from online_sqn.model.columns.unfamiliar import known_values
from online_sqn.model.predictor import Predictor

_SUGGESTIONS = 50
_MOST_TYPED = 10
_DAY = 86_400
_HOUR = 3600


class Field(NamedTuple):
    column: str
    value: float | str
    suggestions: list[str]


def form_fields(predictor: Predictor) -> list[Field]:
    """Each number's median, each category's most common value, and the latest learned time."""
    spec = predictor.spec
    fields = {name: _field(predictor, name) for name in spec.schema.used}
    # History needs its keys and its time, even if the model itself reads neither.
    for name in spec.history.asked_columns if spec.history else ():
        fields.setdefault(name, Field(name, "", []))
    return list(fields.values())


def _field(predictor: Predictor, name: str) -> Field:
    kind, style = predictor.spec.schema.columns[name]
    if kind == "time":
        return Field(name, _time(predictor, name, style), [])
    values = _common_values(predictor, name)
    number = _typical(predictor, name)
    if number is None:
        return Field(name, values[0] if values else "", values)
    return Field(name, _shortened(number), values)


def _shortened(number: float) -> float:
    """As it was written, unless it has more digits than anyone would type."""
    if number.is_integer() and abs(number) < 2**53:
        return int(number)
    if len(repr(number)) <= _MOST_TYPED:
        return number
    return round(number, 3) if abs(number) >= 1 else float(f"{number:.3g}")


def _profile(predictor: Predictor, feature: str) -> ColumnProfile | None:
    return None if predictor.profile is None else predictor.profile.features.get(feature)


def _common_values(predictor: Predictor, name: str) -> list[str]:
    profile = _profile(predictor, name)
    if profile is None:
        return known_values(predictor, name)[:_SUGGESTIONS]
    return [] if profile.values is None else list(profile.values.common)


def _typical(predictor: Predictor, feature: str) -> float | None:
    """A snapshot of format 1 or 2 has only the mean."""
    profile = _profile(predictor, feature)
    if profile is not None:
        return None if profile.numbers is None else profile.numbers.typical
    at = predictor.inputs.numbers.get(feature)
    if at is None:
        return None
    mean = float(np.nan_to_num(predictor.imputed[at]))
    return float(round(mean)) if abs(mean) >= 100 else float(f"{mean:.3g}")


def _time(predictor: Predictor, name: str, style: str) -> str:
    if style == "clock":
        profile = _profile(predictor, f"{name}.day_sin")
        return _hours(profile.numbers.typical) if profile and profile.numbers else "12:00:00"
    if style == "duration":
        hours = _typical(predictor, f"{name}.hours")
        return "" if hours is None else _hours(hours * _HOUR)
    days = _typical(predictor, trend_of(name))
    if days is None:
        return ""
    text = str(np.datetime64(round(days * _DAY), "s")).replace("T", " ")
    if predictor.spec.schema.zones.get(name, "none") != "none":
        return text + "Z"
    return text.removesuffix(":00").removesuffix(" 00:00")


def _hours(seconds: float) -> str:
    minutes, rest = divmod(round(abs(seconds)), 60)
    return f"{'-' if seconds < 0 else ''}{minutes // 60:02}:{minutes % 60:02}:{rest:02}"
