"""Keeping test-then-train scores: for the metrics now, and for the next snapshot's history."""

from __future__ import annotations

import time
from collections import Counter, deque
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from online_sqn.features.columns.labels import label_text
from online_sqn.features.examples import Examples
from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.model.predictions import Predictions
from online_sqn.monitoring.positive_class import positive_index
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.scoring.drift import DriftDetector
from online_sqn.pipeline.scoring.row_errors import (
    class_errors,
    log_loss,
    regression_errors,
    true_classes,
)
from online_sqn.solvers.blas import Array
from online_sqn.store.history import (
    MOST_CONFUSED_CLASSES,
    Histograms,
    History,
    Point,
    Tally,
    overall,
)
from online_sqn.store.score_histogram import ScoreHistogram

_POINT_GROWTH = 1 / 50
_RESIDUALS = 400
_RESIDUALS_PER_BATCH = 100
# To the drift detector, so that one confident mistake is no alarm.
_MOST_LOSS = 8.0


class Scoreboard:
    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._rows_before = progress.model_rows
        self._warm_up = self._later = Tally()
        self._detector = DriftDetector()
        self._classes: tuple[Any, ...] = ()
        self._positive: int | None = None
        self._point_start, self._generation = time.time(), progress.layer_generation
        self._learned, self._alarms, self._tally = 0, 0, Tally()
        self.start_over()

    def start_over(self) -> None:
        """Begin the next snapshot's history."""
        self._points: list[Point] = []
        self._confusion: Counter[tuple[str, str]] = Counter()
        self._residuals: deque[tuple[float, float]] = deque(maxlen=_RESIDUALS)
        self._histograms = Histograms()

    def score(self, predictions: Predictions, examples: Examples, means: Array) -> None:
        """`means` is the baseline's prediction: the mean target, or the share of each class."""
        self._follow_layer()
        progress, classifies = self._progress, bool(predictions.classes)
        judge = self._score_classes if classifies else self._score_numbers
        tally, errors = judge(predictions, examples, means)
        self._tally = self._tally.plus(replace(tally, histogram=None))
        if self._rows_before + progress.rows_learned < WARM_UP_ROWS:
            self._warm_up = self._warm_up.plus(tally)
            added = Histograms(warm_up=tally.histogram, recent=tally.histogram)
        else:
            self._later = self._later.plus(tally)
            added = Histograms(later=tally.histogram, recent=tally.histogram)
        self._histograms = self._histograms.plus(added)
        progress.overall = overall(self._warm_up, self._later)
        half_life = progress.overall.recent_rows(classifies)
        progress.recent = progress.recent.plus(tally, 0.5 ** (tally.rows / half_life))
        if not classifies:
            # The detector expects values from 0 to 1, whatever the target's units.
            errors = errors / (errors + (progress.overall.error / progress.overall.rows or 1))
        alarms = self._detector.alarms(errors)
        self._alarms += alarms
        progress.drift_alarms += alarms

    def learned(self, rows: int) -> None:
        self._follow_layer()
        self._learned += rows
        if self._alarms or self._learned >= max(_POINT_GROWTH * self._progress.rows_learned, 32):
            self._end_point()

    def history(self) -> History:
        """Since the last `start_over`."""
        self._end_point()
        confusion: dict[str, dict[str, int]] = {}
        for (actual, predicted), count in self._confusion.items():
            confusion.setdefault(actual, {})[predicted] = count
        alarms = sum(point.drift_alarms for point in self._points)
        histograms = None if self._positive is None else self._histograms
        own = History((*self._points,), confusion, (*self._residuals,), alarms, histograms)
        return History().plus(own)

    def _score_numbers(
        self, predictions: Predictions, examples: Examples, means: Array
    ) -> tuple[Tally, Array]:
        predicted, targets = predictions.scores[:, 0], examples.targets
        own, naive = regression_errors(predicted, targets), regression_errors(means[0], targets)
        some = slice(None, None, len(examples) // _RESIDUALS_PER_BATCH + 1)
        self._residuals.extend(zip(predicted[some].tolist(), targets[some].tolist(), strict=True))
        sums = (float(terms.sum()) for terms in (own.error, own.loss, naive.error, naive.loss))
        return Tally(len(examples), *sums), own.error

    def _score_classes(
        self, predictions: Predictions, examples: Examples, means: Array
    ) -> tuple[Tally, Array]:
        self._follow_classes(predictions.classes)
        truth, rows = true_classes(predictions, examples), len(examples)
        logits, choices = predictions.scores, predictions.choices
        own = class_errors(logits, choices, truth)
        self._count_confusion(examples, choices)
        # The first count is of classes that the model has not met.
        counts = np.bincount(truth + 1, minlength=len(means) + 1)
        histogram = None
        if (positive := self._positive) is not None:
            log_odds = logits[:, positive] - logits[:, 1 - positive]
            histogram = ScoreHistogram.of(log_odds, truth == positive)
        tally = Tally(
            rows,
            float(np.count_nonzero(own.error)),
            float(own.loss.sum()),
            float(rows - counts[1 + means.argmax()]),
            float((counts * log_loss(np.append(0, means))).sum()),
            histogram=histogram,
        )
        # Not the error rate, which stays the same when a rare class is no longer found.
        return tally, np.minimum(own.loss, _MOST_LOSS) / 2

    def _follow_classes(self, classes: tuple[Any, ...]) -> None:
        """A third class ends the two-class measures."""
        if classes == self._classes:
            return
        progress = self._progress
        self._classes, self._positive = classes, positive_index(classes)
        progress.positive_class = None if self._positive is None else classes[self._positive]
        self._histograms = Histograms()
        self._warm_up, self._later, progress.recent = (
            replace(tally, histogram=None)
            for tally in (self._warm_up, self._later, progress.recent)
        )

    def _follow_layer(self) -> None:
        if self._progress.layer_generation != self._generation:
            self._end_point()
            self._generation = self._progress.layer_generation

    def _end_point(self) -> None:
        if self._learned:
            now = time.time()
            seconds = now - self._point_start
            self._points.append(
                Point(now, seconds, self._learned, self._tally, self._alarms, self._generation)
            )
            self._point_start, self._learned, self._alarms, self._tally = now, 0, 0, Tally()

    def _count_confusion(self, examples: Examples, choices: NDArray[np.intp]) -> None:
        classes = self._classes
        if max(len(classes), len(examples.labels)) > MOST_CONFUSED_CLASSES:
            return
        counts = np.bincount(examples.targets * len(classes) + choices)
        for pair in np.flatnonzero(counts).tolist():
            actual, predicted = divmod(pair, len(classes))
            names = label_text(examples.labels[actual]), label_text(classes[predicted])
            self._confusion[names] += int(counts[pair])
