"""How learning has gone, as each snapshot records it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from msgspec import Struct, field
from msgspec.structs import replace

from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.store.interval_sums import IntervalSums, summed
from online_sqn.store.score_histogram import ScoreHistogram, combined

_MOST_POINTS = 400
MOST_CONFUSED_CLASSES = 50
_DOMINANT_SHARE = 0.8
FEWEST_RECENT_ROWS = 2_000
_MOST_RECENT_ROWS = 200_000
_RECENT_MINORITY_ROWS = 100
_RECENT_INTERVALS = 500


class _TaskSums(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A base, since that is how msgspec makes some fields keyword-only."""

    histogram: ScoreHistogram | None = None
    """Only with two classes."""
    intervals: IntervalSums | None = None
    """Only for a regression, and not in a tally of format 1 or 2."""


class Tally(_TaskSums, frozen=True):
    """Sums over rows that were scored before they were learned. Tallies add.

    An error is 0 or 1 for a classifier, and the absolute error for a regression. The baseline
    predicts the majority class, or the mean, of the rows learned before. Each row's error and loss
    are multiplied by its weight.
    """

    rows: float = 0.0
    error: float = 0.0
    loss: float = 0.0
    """The log loss, or the squared error."""
    baseline_error: float = 0.0
    baseline_loss: float = 0.0
    weight: float | None = None
    """The sum of the rows' weights. None stands for a weight of 1 in every row."""

    @property
    def total_weight(self) -> float:
        """What a sum is divided by to give a mean."""
        return self.rows if self.weight is None else self.weight

    def plus(self, other: Tally, decay: float = 1.0) -> Tally:
        has_weights = self.weight is not None or other.weight is not None
        return Tally(
            decay * self.rows + other.rows,
            decay * self.error + other.error,
            decay * self.loss + other.loss,
            decay * self.baseline_error + other.baseline_error,
            decay * self.baseline_loss + other.baseline_loss,
            decay * self.total_weight + other.total_weight if has_weights else None,
            histogram=combined(self.histogram, other.histogram, decay),
            intervals=summed(self.intervals, other.intervals, decay),
        )

    @property
    def imbalanced(self) -> bool:
        """Whether one class so dominates a classifier's rows that accuracy says little."""
        weight = self.total_weight
        return weight > 0 and weight - self.baseline_error >= _DOMINANT_SHARE * weight

    @property
    def minority_share(self) -> float:
        """The share of a classifier's weight that is outside the majority class."""
        return self.baseline_error / self.total_weight if self.total_weight else 1.0


def recent_rows(minority_share: float = 1.0) -> float:
    """How many rows count as recent. A rare class needs more to be judged by."""
    enough = _RECENT_MINORITY_ROWS / minority_share if minority_share else math.inf
    return min(max(enough, FEWEST_RECENT_ROWS), _MOST_RECENT_ROWS)


def overall(warm_up: Tally, later: Tally) -> Tally:
    """A model of a few rows can be wildly wrong, so those count only until there are others."""
    return later if later.rows >= WARM_UP_ROWS else warm_up.plus(later)


class Point(Struct, frozen=True, omit_defaults=True):
    """One stretch of learning."""

    time: float
    """When it ended, in Unix seconds."""
    seconds: float
    learned: int
    tally: Tally
    """Without a histogram, which would be too large to keep for every stretch."""
    drift_alarms: int = 0
    layer_generation: int = 0
    served: Tally | None = None
    """The scores of the predictions that a server recorded for these rows. It has no histogram."""

    def plus(self, later: Point) -> Point:
        served = self.served or later.served
        if self.served is not None and later.served is not None:
            served = self.served.plus(later.served)
        return Point(
            later.time,
            self.seconds + later.seconds,
            self.learned + later.learned,
            self.tally.plus(later.tally),
            self.drift_alarms + later.drift_alarms,
            max(self.layer_generation, later.layer_generation),
            served,
        )


class Histograms(Struct, frozen=True):
    """A two-class model's scores."""

    warm_up: ScoreHistogram | None = None
    later: ScoreHistogram | None = None
    recent: ScoreHistogram | None = None
    """Decayed by the rows that came after."""

    def plus(self, newer: Histograms) -> Histograms:
        added = combined(newer.warm_up, newer.later)
        if added is None:
            return self
        warm_up, later = combined(self.warm_up, newer.warm_up), combined(self.later, newer.later)
        share = (later or warm_up or added).positive_share
        decay = 0.5 ** (added.rows / recent_rows(min(share, 1 - share)))
        return Histograms(warm_up, later, combined(self.recent, newer.recent, decay))


class Window(NamedTuple):
    """What counted as recent at one time."""

    time: float
    """Unix seconds."""
    tally: Tally


class History(Struct, frozen=True):
    """A record for people to read. Rows that are replayed after a fault can appear in it twice."""

    points: tuple[Point, ...] = ()
    confusion: dict[str, dict[str, int]] = field(default_factory=dict)
    """Counts of rows, by true class and then by predicted class."""
    residuals: tuple[tuple[float, float], ...] = ()
    """Some recent pairs of a prediction and its target."""
    drift_alarms: int = 0
    histograms: Histograms | None = None
    """None unless the latest rows had two classes."""
    served_histograms: Histograms | None = None
    """Of the predictions that a server recorded. Only `later` and `recent` are used."""

    @property
    def recent(self) -> Tally:
        """The last few thousand rows, or more where a class is rare."""
        window = next(self.windows(), Window(0, Tally()))
        histogram = (self.histograms or Histograms()).recent
        return replace(window.tally, histogram=histogram, intervals=self._recent_intervals())

    @property
    def recent_as_served(self) -> Tally:
        """The same, for the predictions that a server recorded."""
        window = next(self.windows_as_served(), Window(0, Tally()))
        return replace(window.tally, histogram=(self.served_histograms or Histograms()).recent)

    def windows(self) -> Iterator[Window]:
        """The recent rows at the end of each stretch, newest first."""
        enough = self._recent_rows
        scored = [point for point in self.points if point.tally.rows]
        tallies = [point.tally for point in scored]
        for point in reversed(scored):
            # Or a young model would be judged by its first, wild predictions.
            newer_half = sum(tally.rows for tally in tallies) / 2
            yield Window(point.time, _latest(tallies, min(enough, newer_half)))
            tallies.pop()

    def windows_as_served(self) -> Iterator[Window]:
        """The same, for the predictions that a server recorded."""
        enough = self._recent_rows
        times = [point.time for point in self.points if point.served is not None]
        tallies = [point.served for point in self.points if point.served is not None]
        for time in reversed(times):
            yield Window(time, _latest(tallies, enough))
            tallies.pop()

    @property
    def _recent_rows(self) -> float:
        return recent_rows(self.total.minority_share) if self.confusion else recent_rows()

    def _recent_intervals(self) -> IntervalSums | None:
        """Only a sample of rows is measured, so a steady figure needs a longer stretch."""
        intervals = None
        for point in reversed(self.points):
            intervals = summed(intervals, point.tally.intervals)
            if intervals is not None and intervals.rows >= _RECENT_INTERVALS:
                break
        return intervals

    @property
    def total(self) -> Tally:
        early, later, learned = Tally(), Tally(), 0
        for point in self.points:
            if learned < WARM_UP_ROWS:
                early = early.plus(point.tally)
            else:
                later = later.plus(point.tally)
            learned += point.learned
        histograms = self.histograms or Histograms()
        return overall(
            replace(early, histogram=histograms.warm_up), replace(later, histogram=histograms.later)
        )

    def plus(self, later: History) -> History:
        confusion = {actual: dict(row) for actual, row in self.confusion.items()}
        for actual, row in later.confusion.items():
            own = confusion.setdefault(actual, {})
            for predicted, count in row.items():
                own[predicted] = own.get(predicted, 0) + count
        histograms = later.histograms if later.confusion else self.histograms
        if self.histograms is not None and later.histograms is not None:
            histograms = self.histograms.plus(later.histograms)
        served_histograms = self.served_histograms or later.served_histograms
        if self.served_histograms is not None and later.served_histograms is not None:
            served_histograms = self.served_histograms.plus(later.served_histograms)
        return replace(
            self,
            histograms=histograms,
            served_histograms=served_histograms,
            points=_thinned([*self.points, *later.points]),
            confusion=confusion if len(confusion) <= MOST_CONFUSED_CLASSES else {},
            residuals=(*self.residuals, *later.residuals)[-_MOST_POINTS:],
            drift_alarms=self.drift_alarms + later.drift_alarms,
        )


def _latest(tallies: list[Tally], enough: float) -> Tally:
    """The sum of the fewest last tallies that have enough rows."""
    total = Tally()
    for tally in reversed(tallies):
        total = total.plus(tally)
        if total.rows >= enough:
            break
    return total


def _thinned(points: list[Point]) -> tuple[Point, ...]:
    """Join the smallest neighbours among the older points, so that recent ones stay sharp."""
    while len(points) > _MOST_POINTS:
        older = range(len(points) - _MOST_POINTS // 4)
        at = min(older, key=lambda i: points[i].learned + points[i + 1].learned)
        points[at : at + 2] = [points[at].plus(points[at + 1])]
    return tuple(points)
