"""Following the dates of rows that have yet to reach the sums."""

from __future__ import annotations

import math
from copy import copy

from online_sqn.features.spec import Spec
from online_sqn.model.row_by_row.rank_one_fit import decay_per_row
from online_sqn.model.row_by_row.row_encoder import Row
from online_sqn.model.sums import Sums
from online_sqn.model.trends import Trend


class RunningTrends:
    """Keeps `Sums.trends` current, so that a single row is limited as one in a batch would be."""

    def __init__(self, spec: Spec, sums: Sums) -> None:
        self._trends = sums.trends(spec)
        self._weight = sums.moments.weight
        self._decay = decay_per_row(spec)

    def limited(self, row: Row) -> Row:
        """The row as it is to be predicted. It is copied if any value changes."""
        for trend in self._trends:
            days = row[trend.at]
            if days < trend.first or days > trend.last:
                changed = copy(row) if isinstance(row, list) else list(row)
                changed[trend.at] = float(trend.limited(days))
                row = changed
        return row

    def add(self, row: Row, weight: float) -> None:
        """Take in a learned row."""
        if self._trends:
            self._weight = self._decay * self._weight + weight
            share = weight / self._weight
            self._trends = tuple(_with_date(each, row[each.at], share) for each in self._trends)


def _with_date(trend: Trend, days: float, share: float) -> Trend:
    """The trend after a date that has this share of all the weight."""
    if math.isnan(days):
        # It is imputed by the mean, which leaves the span alone.
        return Trend(trend.at, trend.first, trend.last, trend.mean, (1 - share) * trend.variance)
    gap = days - trend.mean
    return Trend(
        trend.at,
        min(trend.first, days),
        max(trend.last, days),
        trend.mean + share * gap,
        (1 - share) * (trend.variance + share * gap * gap),
    )
