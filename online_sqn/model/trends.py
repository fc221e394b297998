"""How far a linear trend is carried past the values that it was fitted on.

Two kinds of input grow with the clock: a date, and the age of a history's last label. Labels that
came like clockwork have nearly equal ages, and a slope over those is wild after one missed day.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.columns.time_features import trend_of
from online_sqn.features.history.values import ages_of
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.spec import Spec
from online_sqn.solvers.moments import Moments

Spans: TypeAlias = dict[str, tuple[float, float]]
"""By a trend's name, the least and the greatest value that has been learned."""

# Until each weekday has come twice, the weekdays' effects and the trend cannot be told apart.
# They cancel out at the mean date, and nowhere else.
_FEWEST_LASTING_DAYS = 14.0
_SHORTEST_FADE_DAYS = 1.0


@dataclass
class Trend:
    """The dates that one trend was fitted on, in days since 1970, or else its ages."""

    at: int
    """The trend's index among the inputs."""
    first: float
    last: float
    mean: float
    variance: float
    """By weight, so that with a half-life only the remembered dates count."""
    is_age: bool = False
    """A hidden layer reads an age, and not a date's trend."""

    @property
    def length(self) -> float:
        """That of its history, in days. Evenly spread rows span √12 standard deviations."""
        return math.sqrt(12 * self.variance)

    @property
    def _lasts(self) -> bool:
        return self.is_age or self.length >= _FEWEST_LASTING_DAYS

    def add(self, days: float, share: float) -> None:
        """Take in a date that has this share of all the weight."""
        if math.isnan(days):
            # It is imputed by the mean, which leaves the span alone.
            self.variance *= 1 - share
            return
        gap = days - self.mean
        self.first = min(self.first, days)
        self.last = max(self.last, days)
        self.mean += share * gap
        self.variance = (1 - share) * (self.variance + share * gap * gap)

    def changes(self, days: float) -> bool:
        """Whether `limited` would move one date. Asking is far quicker."""
        reach = self.length / 2 if self._lasts else 0
        return days < self.first - reach or days > self.last + reach

    def limited(self, days: Any) -> Any:
        """The value to predict with, for one date or an array. Learned dates keep their own.

        The trend goes on for half the length of its history, and then stays level. That of a very
        short history also fades back to its mean.
        """
        reach = self.length / 2
        held = np.minimum(np.maximum(days, self.first - reach), self.last + reach)
        if self._lasts:
            return held
        beyond = np.maximum(np.maximum(self.first - days, days - self.last), 0)
        return held + (held - self.mean) * np.expm1(-beyond / max(reach, _SHORTEST_FADE_DAYS))


def with_trends_limited(encoded: NDArray[Any], trends: Sequence[Trend]) -> NDArray[Any]:
    """Encoded rows as they are to be predicted. They are copied if any value changes."""
    limited = encoded
    for trend in trends:
        days = encoded[:, trend.at].astype(np.float64)
        if ((days < trend.first) | (days > trend.last)).any():
            if limited is encoded:
                limited = encoded.astype(np.float64)
            limited[:, trend.at] = trend.limited(days)
    return limited


def limits_an_age(encoded: NDArray[Any], trends: Sequence[Trend]) -> bool:
    """Whether `with_trends_limited` changes what a hidden layer reads of these rows."""
    for trend in trends:
        if trend.is_age and len(encoded):
            ages = encoded[:, trend.at]
            if trend.changes(np.fmin.reduce(ages)) or trend.changes(np.fmax.reduce(ages)):
                return True
    return False


def trends_of(spec: Spec, inputs: Inputs, spans: Spans, moments: Moments) -> tuple[Trend, ...]:
    if not (spec.schema.limits_trends and spans and moments.weight):
        return ()
    layout = spec.layout(inputs)
    means = moments.mean
    variances = moments.spread.diagonal().clip(0) / moments.weight
    ages = ages_of(spec.history)
    trends = []
    for name, (first, last) in spans.items():
        at = inputs.numbers.get(name)
        column = None if at is None else layout.column(at)
        if at is not None and column is not None:
            mean = means.item(column)
            trends.append(Trend(at, first, last, mean, variances.item(column), name in ages))
    return tuple(trends)


def spans_of(spec: Spec, inputs: Inputs, encoded: NDArray[Any]) -> Spans:
    """The span of each trend in these rows, unless all of its values are missing."""
    spans = {}
    for name in (*map(trend_of, spec.schema.dates), *ages_of(spec.history)):
        if name in inputs.numbers:
            days = encoded[:, inputs.numbers[name]]
            days = days[~np.isnan(days)]
            if len(days):
                spans[name] = (float(days.min()), float(days.max()))
    return spans


def joined_spans(spans: Spans, others: Spans) -> Spans:
    """The spans of both sets of rows."""
    joined = dict(spans)
    for name, (first, last) in others.items():
        own_first, own_last = spans.get(name, (first, last))
        joined[name] = (min(first, own_first), max(last, own_last))
    return joined
