"""The fields of the form that tries a prediction, filled in with a typical row."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from online_sqn.model.predictor import Predictor
from online_sqn.monitoring.page.figures import moment

_SUGGESTIONS = 50
_TIME_PATTERNS = {"clock": "%H:%M"}


class Field(NamedTuple):
    column: str
    value: float | str
    suggestions: list[str]


def form_fields(predictor: Predictor, now: float) -> list[Field]:
    inputs, schema = predictor.inputs, predictor.spec.schema
    means = np.nan_to_num(predictor.imputed)
    values: defaultdict[str, list[str]] = defaultdict(list)
    for at in np.argsort(-means, kind="stable"):  # A category's mean is its frequency.
        if (item := inputs.items[at]).role == "category":
            values[item.column].append(item.value)

    def typical(name: str) -> float | str:
        kind, style = schema.columns[name]
        if kind == "time":
            return moment(now, _TIME_PATTERNS.get(style, "%Y-%m-%d %H:%M"))
        if name not in inputs.numbers:
            return next(iter(values[name]), "")
        mean = float(means[inputs.numbers[name]])
        is_flag = bool(style) and 0 <= mean <= 1
        is_whole = is_flag or (abs(mean) < 2**53 and (abs(mean) >= 100 or mean.is_integer()))
        return round(mean) if is_whole else float(f"{mean:.3g}")

    return [Field(name, typical(name), values[name][:_SUGGESTIONS]) for name in schema.used]
