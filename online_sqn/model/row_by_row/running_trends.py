"""Following the dates of rows that have yet to reach the sums."""

from __future__ import annotations

from copy import copy

from online_sqn.features.columns.time_features import cycles_covered
from online_sqn.features.spec import Spec
from online_sqn.model.row_by_row.rank_one_fit import decay_per_row
from online_sqn.model.row_by_row.rows import Row
from online_sqn.model.sums import Sums


class RunningTrends:
    """Keeps `Sums.trends` current, so that a single row is limited as one in a batch would be."""

    def __init__(self, spec: Spec, sums: Sums) -> None:
        self._trends = sums.trends(spec)
        self._weight = sums.moments.weight
        self._decay = decay_per_row(spec)

    @classmethod
    def of(cls, spec: Spec, sums: Sums) -> RunningTrends | None:
        """None if there is no trend to limit."""
        running = cls(spec, sums)
        return running if running._trends else None

    def limited(self, row: Row) -> Row:
        """The row as it is to be predicted. It is copied if any value changes."""
        for trend in self._trends:
            days = row[trend.at]
            if trend.changes(days):
                changed = copy(row) if isinstance(row, list) else list(row)
                changed[trend.at] = float(trend.limited(days))
                row = changed
        return row

    def add(self, row: Row, weight: float) -> bool:
        """Take in a learned row. Returns whether that changes which waves of a date count."""
        self._weight = self._decay * self._weight + weight
        has_changed = False
        for trend in self._trends:
            covered = cycles_covered(trend.length)
            trend.add(row[trend.at], weight / self._weight)
            has_changed |= not trend.is_age and cycles_covered(trend.length) != covered
        return has_changed
