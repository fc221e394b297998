"""How learning has gone, as each snapshot records it."""

from __future__ import annotations

import math

from msgspec import Struct, field
from msgspec.structs import replace

from online_sqn.features.settings import WARM_UP_ROWS

_MOST_POINTS = 400
MOST_CONFUSED_CLASSES = 50


class Tally(Struct, frozen=True):
    """Sums over rows that were scored before they were learned. Tallies add.

    An error is 0 or 1 for a classifier, and the absolute error for a regression. The baseline
    predicts the majority class, or the mean, of the rows learned before.
    """

    rows: float = 0.0
    error: float = 0.0
    loss: float = 0.0
    """The log loss, or the squared error."""
    baseline_error: float = 0.0
    baseline_loss: float = 0.0

    def plus(self, other: Tally, decay: float = 1.0) -> Tally:
        pairs = ((getattr(self, name), getattr(other, name)) for name in self.__struct_fields__)
        return Tally(*(decay * own + added for own, added in pairs))

    def metrics(self, classifies: bool, *, baseline: bool = False) -> dict[str, float]:
        if not self.rows:
            return {}
        error = (self.baseline_error if baseline else self.error) / self.rows
        loss = (self.baseline_loss if baseline else self.loss) / self.rows
        if classifies:
            return {"accuracy": 1 - error, "log_loss": loss}
        variance = self.baseline_loss / self.rows
        r2 = 1 - loss / variance if variance else float(not loss)
        return {"mae": error, "rmse": math.sqrt(loss), "r2": r2}


def overall(warm_up: Tally, later: Tally) -> Tally:
    """A model of a few rows can be wildly wrong, so those count only until there are others."""
    return later if later.rows >= WARM_UP_ROWS else warm_up.plus(later)


class Point(Struct, frozen=True):
    """One stretch of learning."""

    time: float
    """When it ended, in Unix seconds."""
    seconds: float
    learned: int
    tally: Tally

    def plus(self, later: Point) -> Point:
        return Point(
            later.time,
            self.seconds + later.seconds,
            self.learned + later.learned,
            self.tally.plus(later.tally),
        )


class History(Struct, frozen=True):
    """A record for people to read. Rows that are replayed after a fault can appear in it twice."""

    points: tuple[Point, ...] = ()
    confusion: dict[str, dict[str, int]] = field(default_factory=dict)
    """Counts by true class and then by predicted class."""
    residuals: tuple[tuple[float, float], ...] = ()
    """Some recent pairs of a prediction and its target."""
    drift_alarms: int = 0

    @property
    def total(self) -> Tally:
        early, later, learned = Tally(), Tally(), 0
        for point in self.points:
            if learned < WARM_UP_ROWS:
                early = early.plus(point.tally)
            else:
                later = later.plus(point.tally)
            learned += point.learned
        return overall(early, later)

    def plus(self, later: History) -> History:
        confusion = {actual: dict(row) for actual, row in self.confusion.items()}
        for actual, row in later.confusion.items():
            own = confusion.setdefault(actual, {})
            for predicted, count in row.items():
                own[predicted] = own.get(predicted, 0) + count
        return replace(
            self,
            points=_thinned([*self.points, *later.points]),
            confusion=confusion if len(confusion) <= MOST_CONFUSED_CLASSES else {},
            residuals=(*self.residuals, *later.residuals)[-_MOST_POINTS:],
            drift_alarms=self.drift_alarms + later.drift_alarms,
        )


def _thinned(points: list[Point]) -> tuple[Point, ...]:
    """Join the smallest neighbours among the older points, so that recent ones stay sharp."""
    while len(points) > _MOST_POINTS:
        older = range(len(points) - _MOST_POINTS // 4)
        at = min(older, key=lambda i: points[i].learned + points[i + 1].learned)
        points[at : at + 2] = [points[at].plus(points[at + 1])]
    return tuple(points)
