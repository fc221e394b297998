"""What the status page shows of one snapshot."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from online_sqn.batch import Reason
from online_sqn.features.columns.labels import label_text
from online_sqn.model.predictor import Predictor
from online_sqn.monitoring.join_stats import JoinStats
from online_sqn.monitoring.measures import measures_for
from online_sqn.monitoring.page.baseline import MARGIN
from online_sqn.monitoring.page.charts import Axis, Chart, ChartMark
from online_sqn.monitoring.page.effects import Effect, effects
from online_sqn.monitoring.page.names import told_apart
from online_sqn.monitoring.positive_class import positive_index
from online_sqn.store.history import Point, Tally
from online_sqn.store.records import Snapshot

_RECENT_ROWS = 2000
_QUALITY_POINTS = 120
_THROUGHPUT_POINTS = 24
_FEWEST_ROWS_A_POINT = 50
_CLASSES_SHOWN = 12
_SHORTEST_SECONDS = 1e-6
"""A shorter stretch has no rate."""

_REJECTS = {
    Reason.MALFORMED: "Could not be decoded",
    Reason.TOO_LARGE: "Past a limit",
    Reason.BAD_VALUE: "A value that does not fit its column",
    Reason.NO_TARGET: "No usable target",
    Reason.NO_COLUMNS: "None of the model's columns",
    Reason.NO_ROW: "A label that found no row",
    Reason.REPEATED_ID: "An id that came before with other values",
    Reason.TOMBSTONE: "Tombstone",
    Reason.CHANGE_EVENT: "Update or delete event",
    Reason.LEFT_OUT: "Left out on purpose",
}


class Confusion(NamedTuple):
    classes: list[str]
    rows: list[list[tuple[int, float]]]
    """By true class and predicted class: the count, and its share of the true class."""
    left_out: int


class Panels:
    """The model's own panels are of the `served` version, and its history is the `newest`'s."""

    def __init__(self, served: Snapshot, newest: Snapshot | None = None) -> None:
        snapshot = newest if newest is not None and newest.version > served.version else served
        assert served.predictor is not None
        assert snapshot.predictor is not None
        self.served, self.snapshot = served, snapshot
        self.predictor = served.predictor
        self.task_measures = measures_for(served.predictor.spec.settings.task)
        self.effects = _towards_the_positive_class(served.predictor)
        self.recent, self.total = snapshot.history.recent, snapshot.history.total
        self.measure = self.task_measures.charted(self.total)
        """What the chart and the list of versions show."""
        classes = snapshot.predictor.classes
        positive = positive_index(classes)
        self.positive_class = None if positive is None else label_text(classes[positive])
        self.class_names = told_apart(map(label_text, (*classes, *self.predictor.classes)))
        """The text to show for each class."""
        points = self._points = [point for point in snapshot.history.points if point.learned]
        self._edges = [0, *accumulate(point.learned for point in points)]
        rows = max(min(self._edges[-1] / _QUALITY_POINTS, _RECENT_ROWS), _FEWEST_ROWS_A_POINT)
        if self.measure == "log_loss":
            # Each point needs some rows of the rare class.
            rows = max(
                rows, min(self.task_measures.recent_rows(self.total) / 4, self._edges[-1] / 12)
            )
        seconds = sum(point.seconds for point in points) / _THROUGHPUT_POINTS
        self._by_rows = _joined(points, attrgetter("learned"), rows)
        self._by_seconds = _joined(points, attrgetter("seconds"), seconds)

    def score(self, tally: Tally, *, baseline: bool = False) -> float:
        return self.task_measures.of(tally, baseline=baseline)[self.measure]

    def headline(self) -> tuple[str, float | None, float | None]:
        """The most telling measure of recent rows: its name, its value and the baseline's."""
        model = self.task_measures.of(self.recent)
        baseline = self.task_measures.of(self.recent, baseline=True)
        ranks = self.measure == "log_loss" and self.positive_class is not None
        name = "roc_auc" if ranks and "roc_auc" in model else self.measure
        return name, model.get(name), baseline.get(name)

    @property
    def is_overconfident(self) -> bool:
        """Whether a classifier is right more often than the baseline, with a worse log loss."""
        is_worse = self.task_measures.worse_than_baseline(self.recent, MARGIN) == "log_loss"
        return is_worse and self.recent.error < self.recent.baseline_error

    def as_served(self, join: JoinStats | None) -> Tally:
        """The recent predictions that applications got."""
        stored = self.snapshot.history.recent_as_served
        # Until the next snapshot, or from an earlier release, only the heartbeats have them.
        return stored if stored.rows or join is None else join.served_recent

    def measures(self) -> list[tuple[str, float | None, float, float | None]]:
        """Each name, recently and overall, and the baseline's overall.

        Empty unless the model has two classes or intervals, since the chart says all else.
        """
        has_two_classes = self.positive_class is not None and self.total.histogram is not None
        if not has_two_classes and self.total.intervals is None:
            return []
        recent = self.task_measures.of(self.recent)
        baseline = self.task_measures.of(self.total, baseline=True)
        overall = self.task_measures.of(self.total)
        return [(name, recent.get(name), overall[name], baseline.get(name)) for name in overall]

    @property
    def rate(self) -> float | None:
        """Rows learned a second, lately."""
        last = self._by_seconds[-2:]
        seconds = sum(point.seconds for point in last)
        return (
            sum(point.learned for point in last) / seconds if seconds >= _SHORTEST_SECONDS else None
        )

    def time_at(self, rows: float) -> float:
        """When that many rows had been learned."""
        first = self._points[0]
        times = [first.time - first.seconds, *(point.time for point in self._points)]
        return float(np.interp(rows, self._edges, times))

    def quality(self) -> Chart | None:
        scored = [(rows, point.tally) for rows, point in _placed(self._by_rows) if point.tally.rows]
        if not scored:
            return None
        model = [(rows, self.score(tally)) for rows, tally in scored]
        baseline = [(rows, self.score(tally, baseline=True)) for rows, tally in scored]
        values = [value for _, value in model + baseline]
        if self.measure == "accuracy":
            y = Axis.around(values, lambda share: f"{100 * share:.0f}%")
        else:
            # A young model can be wild. Its errors may run off the top, but the latest may not.
            top = max(2 * max(value for _, value in baseline), model[-1][1])
            y = Axis.around([0, min(max(values), top)])
        x = Axis.up_to(self._edges[-1])
        return replace(Chart.of(x, y, baseline=baseline, model=model), marks=self._marks(x))

    def _marks(self, x: Axis) -> tuple[ChartMark, ...]:
        marks, generation = [], self._points[0].layer_generation
        for point, start in zip(self._points, self._edges, strict=False):
            # Learners take up a layer one after another, and only the first is a change.
            if point.layer_generation > generation:
                generation = point.layer_generation
                title = f"Layer {generation}, from {start:,} rows"
                marks.append(ChartMark(x.place(start), "layer", title))
            if point.drift_alarms:
                end = start + point.learned
                marks.append(ChartMark(x.place(end), "drift", f"Drift alarm at {end:,} rows"))
        return tuple(marks)

    def throughput(self) -> Chart | None:
        rates = [
            (rows, p.learned / p.seconds)
            for rows, p in _placed(self._by_seconds)
            if p.seconds >= _SHORTEST_SECONDS
        ]
        if not rates:
            return None
        y = Axis.around([0, *(rate for _, rate in rates)])
        return Chart.of(Axis.up_to(self._edges[-1]), y, model=rates)

    def residuals(self) -> Chart | None:
        pairs = [(said, target - said) for said, target in self.snapshot.history.residuals]
        if not pairs:
            return None
        reach = max(abs(residual) for _, residual in pairs)
        x = Axis.around([said for said, _ in pairs])
        return Chart.of(x, Axis.around([-reach, reach]), dots=pairs)

    def confusion(self) -> Confusion | None:
        counts = self.snapshot.history.confusion
        totals = Counter({actual: sum(row.values()) for actual, row in counts.items()})
        for row in counts.values():
            totals.update(dict.fromkeys(row, 0))
        if not totals.total():
            return None
        classes = sorted((name for name, _ in totals.most_common(_CLASSES_SHOWN)), key=_naturally)
        found = {actual: [counts.get(actual, {}).get(c, 0) for c in classes] for actual in classes}
        rows = [[(n, n / (totals[actual] or 1)) for n in found[actual]] for actual in classes]
        return Confusion(classes, rows, len(totals) - len(classes))

    def rejects(self) -> list[tuple[str, str, int]]:
        meanings = {str(reason): meaning for reason, meaning in _REJECTS.items()}
        counts = Counter(self.snapshot.rejected).most_common()
        return [(reason, meanings.get(reason, ""), count) for reason, count in counts if count]


def _towards_the_positive_class(predictor: Predictor) -> list[Effect]:
    if (positive := positive_index(predictor.classes)) is None:
        return effects(predictor)
    name = label_text(predictor.classes[positive])
    return [
        each
        if each.favours == name
        else each._replace(slope=-each.slope, share=-each.share, favours=name)
        for each in effects(predictor)
    ]


def _joined(points: Sequence[Point], size: Callable[[Point], float], enough: float) -> list[Point]:
    """Stretches that are long enough to show a trend and not its noise."""
    joined: list[Point] = []
    for point in points:
        if joined and size(joined[-1]) < enough:
            joined[-1] = joined[-1].plus(point)
        else:
            joined.append(point)
    if len(joined) > 1 and size(joined[-1]) < enough / 2:
        joined[-2:] = [joined[-2].plus(joined[-1])]
    return joined


def _placed(points: list[Point]) -> list[tuple[float, Point]]:
    """Each stretch at its middle row. The first and last reach out to the ends of the axis."""
    if not points:
        return []
    ends = list(accumulate(point.learned for point in points))
    middles = [(end - point.learned / 2, point) for end, point in zip(ends, points, strict=True)]
    return [(0, points[0]), *middles, (ends[-1], points[-1])]


def _naturally(name: str) -> tuple[int, str]:
    """Whole numbers by value, and then the rest."""
    return (len(name), name) if name.isdigit() else (2**31, name)
