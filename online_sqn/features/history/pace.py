"""How far a stream has come in time, and how far out of order its rows are."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from online_sqn.features.history.decayed_sums import NEVER, Times
from online_sqn.features.history.plan import DAY, HistoryPlan

_WINDOW = 64
_STRAYS = 2
"""This many times in a window may be far ahead, and not move the clock."""
_FAR_SHARE = 1 / 4
_LEAST_STRAY_GAP = 30 * DAY
_FEWEST_IN_A_BATCH = 100
_FEWEST_TO_JUDGE = 1024


@dataclass(frozen=True)
class Pace:
    latest: Times = field(default_factory=lambda: np.empty(0, np.int64))
    """The times of the latest rows, in the order in which they came."""
    first: int = -NEVER
    """The earliest time, without any strays."""
    front: int = NEVER
    """The latest time that the stream has reached."""
    lateness: int = 0
    """The furthest that rows have lately come behind the front."""

    @property
    def now(self) -> int:
        """About the time of the latest rows. Unlike `front`, it comes back after stray times."""
        return int(np.sort(self.latest)[-1 - _STRAYS :][0]) if len(self.latest) else NEVER

    @property
    def span(self) -> int:
        return max(self.now - self.first, 0)

    @property
    def stray_gap(self) -> int:
        """A time that is this far ahead of the rows around it is taken for a mistake."""
        return max(int(_FAR_SHARE * self.span), _LEAST_STRAY_GAP)

    def reached(self, times: Times) -> Times:
        """As each of these rows comes: the latest time of the last rows, without any strays."""
        joined = np.concatenate(
            [np.full(_WINDOW - 1 - len(self.latest), NEVER), self.latest, times]
        )
        if (joined[1:] >= joined[:-1]).all():
            return joined[_WINDOW - 1 - _STRAYS : len(joined) - _STRAYS]
        rank = _WINDOW - 1 - _STRAYS
        windows = sliding_window_view(joined, _WINDOW)
        blocks = np.array_split(windows, len(windows) // 4096 + 1)
        return np.concatenate([np.partition(block, rank, axis=1)[:, rank] for block in blocks])

    def behind(self, times: Times) -> Times:
        """How far each of these rows comes behind the front. It is below 0 for one ahead."""
        fronts = np.maximum.accumulate(np.maximum(self.reached(times), self.front))
        return fronts - times

    def after(self, times: Times, *, counts_lateness: bool = True) -> Pace:
        if not len(times):
            return self
        behind = self.behind(times)
        joined = np.concatenate([self.latest, times])
        first = self.first
        if len(joined) > _STRAYS:
            first = min(first, int(np.partition(joined, _STRAYS)[_STRAYS]))
        return Pace(
            latest=joined[1 - _WINDOW :].copy(),
            first=first,
            front=int(times[-1] + behind[-1]),
            lateness=max(self.lateness, int(behind.max()) if counts_lateness else 0),
        )


class OrderWatch:
    """Notices rows that are shuffled, or sorted by something else than their time."""

    def __init__(self, earlier_rows: Pace | None = None) -> None:
        self._pace = earlier_rows or Pace()
        self._behind: list[Times] = []
        self._rows = 0

    def finds_disorder(self, times: Times, *, at_once: bool = False) -> bool:
        """Take the next rows. True if many of the latest come far behind, for the stream's age.

        Unless `at_once`, it judges only when it has enough rows.
        """
        if not len(times):
            return False
        self._behind.append(self._pace.behind(times))
        self._pace = self._pace.after(times)
        self._rows += len(times)
        if not at_once and len(times) < _FEWEST_IN_A_BATCH and self._rows < _FEWEST_TO_JUDGE:
            return False
        behind = np.concatenate(self._behind)
        self._behind = []
        self._rows = 0
        span = max(self._pace.front - self._pace.first, 0)
        return bool(np.mean(behind > _FAR_SHARE * span) > _FAR_SHARE)


def out_of_order(plan: HistoryPlan) -> str:
    return (
        f"The rows are far out of the order of {plan.clock_in_words}, so they cannot get the "
        "history that they would have had. Sort them by time, and not by key."
    )
