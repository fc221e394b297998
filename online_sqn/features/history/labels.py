"""Labels as history keeps them, and the series that each one counts in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.caching import WithCaches
from online_sqn.features.hashing import scramble
from online_sqn.features.history.decayed_sums import (
    NO_KEY,
    DecayedSums,
    Hashes,
    SeriesLabels,
    Times,
    runs,
)
from online_sqn.features.history.plan import DAY, HOUR, MINUTE, SECOND
from online_sqn.solvers.blas import Array

SPANS = {
    "5 seconds": 5 * SECOND,
    "1 minute": MINUTE,
    "10 minutes": 10 * MINUTE,
    "1 hour": HOUR,
    "8 hours": 8 * HOUR,
    "3 days": 3 * DAY,
    "3 weeks": 21 * DAY,
    "6 months": 182 * DAY,
    "4 years": 1461 * DAY,
}
"""The half-lives of a key's sums. Stored histories rely on these, and on those below."""
_AT_ONCE = 1e-3
"""A half-life that leaves only the labels of the latest moment."""
KEY_HALF_LIVES: Array = np.array([_AT_ONCE, *SPANS.values()])
SEASON_HALF_LIVES: Array = np.array([_AT_ONCE, SPANS["3 weeks"], SPANS["4 years"]])
SEASONS = ("on this weekday", "at this hour", "on this date", "on this weekday of this month")
"""The last two come round once a year, as holidays do: 25 December, or May's first Monday."""
_SLOTS_PER_SEASON = 512


@dataclass(frozen=True)
class Labels(WithCaches):
    keys: Hashes
    """Rows × keys. The whole stream comes first."""
    times: Times
    """The rows' own times, which give their seasons."""
    known: Times
    """The earliest time of a row that may see each label."""
    values: NDArray[np.float32]
    """Rows × outputs: the target, or 1 for the row's class."""

    def __len__(self) -> int:
        return len(self.times)

    @classmethod
    def none(cls, keys: int, outputs: int) -> Labels:
        times = np.empty(0, np.int64)
        return cls(np.empty((0, keys), np.uint64), times, times, np.empty((0, outputs), np.float32))

    @classmethod
    def stacked(cls, parts: Sequence[Labels]) -> Labels:
        if len(parts) == 1:
            return parts[0]
        return cls(
            np.concatenate([part.keys for part in parts]),
            np.concatenate([part.times for part in parts]),
            np.concatenate([part.known for part in parts]),
            np.concatenate([part.values for part in parts]),
        )

    @cached_property
    def known_span(self) -> tuple[int, int]:
        return int(self.known.min()), int(self.known.max())

    def take(self, rows: slice | NDArray[Any]) -> Labels:
        return Labels(self.keys[rows], self.times[rows], self.known[rows], self.values[rows])

    def known_between(self, after: int, until: int) -> Labels | None:
        first, last = self.known_span
        if last <= after or first > until:
            return None
        if first > after and last <= until:
            return self
        return self.take((self.known > after) & (self.known <= until))

    def with_outputs(self, old: Sequence[str], new: Sequence[str]) -> Labels:
        return replace(self, values=realigned(self.values, old, new))

    def by_key(self) -> SeriesLabels:
        return self._counted_in(self.keys)

    def by_season(self) -> SeriesLabels:
        return self._counted_in(season_hashes(self.keys, self.times))

    def _counted_in(self, hashes: Hashes) -> SeriesLabels:
        columns = np.ones((1 + self.values.shape[1], len(self)))
        columns[1:] = self.values.T
        return SeriesLabels(hashes, self.known, columns)


def season_hashes(keys: Hashes, times: Times) -> Hashes:
    """Rows × (keys × `SEASONS`): the series of each key in each of its row's seasons."""
    # Rows come last until the end, since NumPy is slow along a short axis.
    by_key = np.ascontiguousarray(keys.T)[:, None]
    hashes = scramble(by_key + _season_slots(times))
    hashes *= by_key != NO_KEY
    return hashes.reshape(keys.shape[1] * len(SEASONS), len(keys)).T


def _season_slots(times: Times) -> Hashes:
    """`SEASONS` × rows: a number for each weekday, hour or date."""
    # The calendar is slow, so it is asked once for each run of rows in the same hour.
    hours, lengths = runs(times // HOUR)
    days, hour = np.divmod(hours, 24)
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    month = months.astype(np.int64) % 12
    day = days - months.astype("datetime64[D]").astype(np.int64)
    weekday = days % 7
    weekday_of_month = 35 * month + 7 * (day // 7) + weekday
    slots = np.array([weekday, hour, 31 * month + day, weekday_of_month], np.uint64)
    slots += _SLOTS_PER_SEASON * np.arange(len(SEASONS), dtype=np.uint64)[:, None]
    return slots.repeat(lengths, axis=1)


def realigned(values: NDArray[Any], old: Sequence[str], new: Sequence[str]) -> NDArray[Any]:
    """Values whose last axis is by the `old` names, by the `new` ones. A new one has been 0."""
    if tuple(old) == tuple(new):
        return values
    result = np.zeros((*values.shape[:-1], len(new)), values.dtype)
    for at, name in enumerate(new):
        if name in old:
            result[..., at] = values[..., old.index(name)]
    return result


def realigned_sums(entries: DecayedSums, old: Sequence[str], new: Sequence[str]) -> DecayedSums:
    if tuple(old) == tuple(new):
        return entries
    totals = realigned(entries.sums[..., 1:], old, new)
    return replace(entries, sums=np.concatenate([entries.sums[..., :1], totals], axis=2))
