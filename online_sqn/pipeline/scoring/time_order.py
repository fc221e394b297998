"""Noticing that a source is in the order of a date, and keeping its latest rows."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from online_sqn.features.columns.schema import Schema
from online_sqn.features.columns.time_features import trend_of
from online_sqn.features.examples import Examples
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array

_LATEST_SHARE = 1 / 8


@dataclass(frozen=True)
class LatestBlock:
    """All the rows of a run that are later than some date."""

    trend: str
    """The name of the input that holds the date."""
    after: float
    """The last date of the earlier rows, in days since 1970."""
    parts: list[Examples]

    def is_latest_in(self, sums: Sums) -> bool:
        """False if the model has later rows from another run."""
        last = max(_days(part, self.trend).max() for part in self.parts)
        return self.trend not in sums.spans or bool(sums.spans[self.trend][1] <= last)


class _Direction:
    """The guess that one date only rises, or only falls, and the rows that are then the latest."""

    def __init__(self, trend: str, sign: int) -> None:
        self.trend = trend
        self._sign = sign
        self._reached = -np.inf
        self.parts: deque[Examples] = deque()
        self._rows = 0

    def follows(self, rows: Examples, most: int) -> bool:
        """Take the next rows, and keep over `most` of the latest. False if they break the order."""
        days = _days(rows, self.trend)
        dated = np.flatnonzero(~np.isnan(days))
        if not len(dated):
            return True
        signed = self._sign * days[dated]
        if (np.diff(signed, prepend=self._reached) < 0).any():
            return False
        self._reached = signed[-1]
        if self._sign > 0 or self._rows <= most:
            self.parts.append(rows if len(dated) == len(rows) else rows.take(dated))
            self._rows += len(dated)
        while self._sign > 0 and self._rows - len(self.parts[0]) > most:
            self._rows -= len(self.parts.popleft())
        return True


class TimeOrder:
    """Watches each date column of a run, in bounded memory. Ties and missing dates are allowed."""

    def __init__(self, schema: Schema) -> None:
        self._directions = [
            _Direction(trend_of(name), sign) for name in schema.dates for sign in (1, -1)
        ]
        self._rows = 0
        self._most = 0

    def observe(self, rows: Examples, most: int) -> None:
        """Take the next learned rows. About `most` are kept."""
        self._directions = [each for each in self._directions if each.follows(rows, most)]
        self._rows += len(rows)
        self._most = most

    def latest_block(self, fewest: int) -> LatestBlock | None:
        """The latest rows, by the first date that is in order. None if no date splits them well."""
        wanted = max(min(int(_LATEST_SHARE * self._rows), self._most), fewest)
        for direction in self._directions:
            block = _split(direction, wanted)
            if block is not None and fewest <= sum(map(len, block.parts)) <= self._rows / 2:
                return block
        return None


def _split(direction: _Direction, wanted: int) -> LatestBlock | None:
    """About the `wanted` latest rows. No date is on both sides of the split."""
    by_part = [_days(part, direction.trend) for part in direction.parts]
    days = np.sort(np.concatenate([np.empty(0), *by_part]))
    if len(days) <= wanted:
        return None
    # The earliest date here may have rows that were not kept, so it never joins the block.
    earlier = days[days < days[-wanted]]
    after = float(earlier[-1] if len(earlier) else days[0])
    parts = [
        part.take(np.flatnonzero(own > after))
        for part, own in zip(direction.parts, by_part, strict=True)
        if own.max() > after
    ]
    return LatestBlock(direction.trend, after, parts)


def _days(rows: Examples, trend: str) -> Array:
    features = rows.features
    days: Array = features.numbers[:, features.names.index(trend)]
    return days
