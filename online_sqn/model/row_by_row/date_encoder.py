"""Encoding one date of a dict, without the cost of making a batch."""

from __future__ import annotations

from datetime import date, datetime
from typing import Any

import numpy as np

from online_sqn.features.columns.date_shapes import ISO_DATE
from online_sqn.features.columns.schema import Schema
from online_sqn.features.columns.time_features import WEEKDAYS, features_of_date, time_features
from online_sqn.features.columns.zones import Zone, check_zone
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.item import Input

_EPOCH_DAY = date(1970, 1, 1).toordinal()
_YEARS = range(1000, 9999)


class DateEncoder:
    """Gives the inputs of one time column, for Python's or pandas' dates and ISO 8601 texts."""

    def __init__(self, name: str, schema: Schema, inputs: Inputs) -> None:
        style = schema.columns[name].style
        numbers, texts = time_features(name, np.empty(0), np.empty(0), style, yearly=schema.yearly)
        self.features = (*numbers, *texts)
        """The names of the features that the column gives."""
        self._name = name
        self._yearly = schema.yearly
        self._zone = schema.zones.get(name)
        self._numbers = [inputs.numbers[each] for each in numbers if each in inputs.numbers]
        self._weekdays = [
            inputs.find(Input(column, "category", day)) for column in texts for day in WEEKDAYS
        ]
        has_all_inputs = len(self._numbers) == len(numbers)
        # A code for a missing value can be a date.
        self._applies = style == "ymd" and has_all_inputs and not schema.missing

    def encode(self, value: Any) -> list[tuple[int, float]] | None:
        """The index and the value of each input, or None if the cell has to be read as a batch."""
        moment = _moment(value) if self._applies else None
        if moment is None:
            return None
        on_clock, offset = moment
        seconds = on_clock - (offset or 0)
        if self._zone in (None, "utc"):
            on_clock = seconds
        if self._zone is not None:
            given: Zone = "none" if offset is None else "local" if offset else "utc"
            check_zone(self._name, self._zone, given)
        numbers, weekday = features_of_date(seconds, on_clock, yearly=self._yearly)
        at = self._weekdays[weekday]
        if at is None:
            return None
        return [*zip(self._numbers, numbers, strict=True), (at, 1.0)]


def _moment(value: Any) -> tuple[float, float | None] | None:
    """Seconds since 1970 by its own clock, and its offset if it has one. None if it is unusual."""
    if type(value) is str and ISO_DATE.fullmatch(value):
        value = datetime.fromisoformat(value)
    elif type(value) is np.datetime64:
        value = value.astype("datetime64[us]").item()
    # pandas' NaT is a date, with NaN for its year.
    if not (isinstance(value, date) and value.year in _YEARS):
        return None
    midnight = float((value.toordinal() - _EPOCH_DAY) * 86_400)
    if not isinstance(value, datetime):
        return midnight, None
    clock = (value.hour * 60 + value.minute) * 60 + value.second + value.microsecond / 1e6
    offset = value.utcoffset()
    if offset is None:
        return midnight + clock, None
    return None if offset.total_seconds() % 60 else (midnight + clock, offset.total_seconds())
