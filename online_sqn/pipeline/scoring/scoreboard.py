"""Keeping test-then-train scores: for the metrics now, and for the next snapshot's history."""

from __future__ import annotations

import time
from collections import Counter, deque

import numpy as np
from river.drift import ADWIN

from online_sqn.features.columns.labels import label_text
from online_sqn.features.examples import Examples
from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.model.predictor import Predictions
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.scoring.row_errors import baseline_errors, errors_of
from online_sqn.solvers.blas import Array
from online_sqn.store.history import MOST_CONFUSED_CLASSES, History, Point, Tally, overall

_RECENT_HALF_LIFE_ROWS = 2_000
_POINT_GROWTH = 1 / 50
_RESIDUALS = 400
# The detector takes one Python call for each value, so it is given means of this many rows.
_ROWS_PER_DRIFT_VALUE = 128
# Its bound allows for values that are a whole unit apart, and means stay much closer than that.
_DRIFT_GAIN = _ROWS_PER_DRIFT_VALUE**0.5


class Scoreboard:
    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._rows_before = progress.model_rows
        self._warm_up = self._later = Tally()
        self._detector = ADWIN(clock=2)
        self._undetected: Array = np.empty(0)
        self._point_start = time.time()
        self._learned, self._tally = 0, Tally()
        self.start_over()

    def start_over(self) -> None:
        """Begin the next snapshot's history."""
        self._points: list[Point] = []
        self._confusion: Counter[tuple[str, str]] = Counter()
        self._residuals: deque[tuple[float, float]] = deque(maxlen=_RESIDUALS)
        self._alarms_before = self._progress.drift_alarms

    def score(self, predictions: Predictions, examples: Examples, means: Array) -> None:
        own, naive = errors_of(predictions, examples), baseline_errors(means, predictions, examples)
        sums = (float(terms.sum()) for terms in (own.error, own.loss, naive.error, naive.loss))
        tally, progress = Tally(len(examples), *sums), self._progress
        self._tally = self._tally.plus(tally)
        if self._rows_before + progress.rows_learned < WARM_UP_ROWS:
            self._warm_up = self._warm_up.plus(tally)
        else:
            self._later = self._later.plus(tally)
        progress.overall = overall(self._warm_up, self._later)
        progress.recent = progress.recent.plus(tally, 0.5 ** (tally.rows / _RECENT_HALF_LIFE_ROWS))
        if predictions.classes:
            self._count_confusion(predictions, examples)
            self._watch_for_drift(own.error)
        else:
            some = slice(None, None, len(examples) // 100 + 1)
            pairs = predictions.scores[some, 0].tolist(), examples.targets[some].tolist()
            self._residuals.extend(zip(*pairs, strict=True))
            # The detector expects values from 0 to 1, whatever the target's units.
            usual = progress.overall.error / progress.overall.rows
            self._watch_for_drift(own.error / (own.error + (usual or 1)))

    def learned(self, rows: int) -> None:
        self._learned += rows
        if self._learned >= max(_POINT_GROWTH * self._progress.rows_learned, 32):
            self._end_point()

    def history(self) -> History:
        """Since the last `start_over`."""
        self._end_point()
        confusion: dict[str, dict[str, int]] = {}
        for (actual, predicted), count in self._confusion.items():
            confusion.setdefault(actual, {})[predicted] = count
        alarms = self._progress.drift_alarms - self._alarms_before
        return History().plus(History((*self._points,), confusion, (*self._residuals,), alarms))

    def _end_point(self) -> None:
        if self._learned:
            now = time.time()
            self._points.append(Point(now, now - self._point_start, self._learned, self._tally))
            self._point_start, self._learned, self._tally = now, 0, Tally()

    def _count_confusion(self, predictions: Predictions, examples: Examples) -> None:
        classes = predictions.classes
        if max(len(classes), len(examples.labels)) > MOST_CONFUSED_CLASSES:
            return
        counts = np.bincount(examples.targets * len(classes) + predictions.choices)
        for pair in np.flatnonzero(counts).tolist():
            actual, predicted = divmod(pair, len(classes))
            names = label_text(examples.labels[actual]), label_text(classes[predicted])
            self._confusion[names] += int(counts[pair])

    def _watch_for_drift(self, errors: Array) -> None:
        errors = np.concatenate([self._undetected, errors])
        whole = len(errors) - len(errors) % _ROWS_PER_DRIFT_VALUE
        self._undetected = errors[whole:]
        for value in errors[:whole].reshape(-1, _ROWS_PER_DRIFT_VALUE).mean(axis=1).tolist():
            before = self._detector.estimation
            self._detector.update(_DRIFT_GAIN * value)
            # A model that is still improving also changes its error. That is no alarm.
            if self._detector.drift_detected and self._detector.estimation > before:
                self._progress.drift_alarms += 1
