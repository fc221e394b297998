"""Keeping test-then-train scores: for the metrics now, and for the next snapshot's history."""

from __future__ import annotations

import dataclasses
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
from online_sqn.monitoring.measures import CLASS_MEASURES, NUMBER_MEASURES, Measures
from online_sqn.monitoring.positive_class import positive_index
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.scoring.drift import DriftDetector
from online_sqn.pipeline.scoring.open_point import OpenPoint, pieces
from online_sqn.pipeline.scoring.row_errors import (
    Errors,
    class_errors,
    log_loss,
    regression_errors,
    true_classes,
    weighted_tally,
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
from online_sqn.store.interval_sums import IntervalSums
from online_sqn.store.score_histogram import ScoreHistogram

_POINT_GROWTH = 1 / 50
"""A point of the history ends when it has this share of the rows that the run has learned."""
_FEWEST_POINT_ROWS = 32
_RESIDUALS = 400
_RESIDUALS_PER_BATCH = 100
_MOST_LOSS = 8.0
"""The drift detector sees the log loss capped at this, so one confident mistake is no alarm."""
_LOSS_SCALE = 2
"""Dividing by this brings a usual log loss into the detector's range of about 0 to 1."""


class Scoreboard:
    """Adds up the scores of rows that were predicted before they were learned.

    It keeps the metrics in `progress` current, watches for drift, and collects the `History` that
    goes into the next snapshot.
    """

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._rows_before = progress.model_rows
        """The rows that the model had when this run began."""
        self._warm_up = Tally()
        """The scores from while the model had fewer than `WARM_UP_ROWS` rows."""
        self._later = Tally()
        self._detector = DriftDetector()
        self._classes: tuple[Any, ...] = ()
        self._positive: int | None = None
        """The index of the positive class. None unless there are two classes."""
        self._generation = progress.layer_generation
        self._point = OpenPoint(start=time.time())
        self.start_over()

    def start_over(self) -> None:
        """Begin the next snapshot's history."""
        self._points: list[Point] = []
        self._split_at: int | None = None
        """The index of the first of the two points that the last long stretch gave."""
        self._served_histograms = Histograms()
        self._confusion: Counter[tuple[str, str]] = Counter()
        self._residuals: deque[tuple[float, float]] = deque(maxlen=_RESIDUALS)
        self._histograms = Histograms()

    def score(
        self,
        predictions: Predictions,
        examples: Examples,
        means: Array,
        intervals: IntervalSums | None = None,
    ) -> None:
        """Score predictions that were made before these examples were learned.

        `means` are the mean encoded targets, from which the baseline predicts. No weight may be 0.
        """
        self._follow_layer()
        for rows in pieces(len(examples)):
            piece = dataclasses.replace(predictions, scores=predictions.scores[rows])
            is_whole = len(piece.scores) == len(examples)
            self._score(piece, examples if is_whole else examples.take(rows), means, intervals)
            intervals = None

    def _score(
        self,
        predictions: Predictions,
        examples: Examples,
        means: Array,
        intervals: IntervalSums | None,
    ) -> None:
        if predictions.classes:
            tally, losses = self._score_classes(predictions, examples, means)
            self._add(tally, CLASS_MEASURES)
            # Not the error rate, which stays the same when a rare class is no longer found.
            self._detect_drift(np.minimum(losses, _MOST_LOSS) / _LOSS_SCALE)
        else:
            tally, errors = self._score_numbers(predictions, examples, means)
            self._add(replace(tally, intervals=intervals), NUMBER_MEASURES)
            # The detector expects values from 0 to 1, whatever the target's units.
            mean_error = self._progress.overall.error / self._progress.overall.total_weight
            scale = mean_error or 1
            self._detect_drift(errors / (errors + scale))

    def learned(self, rows: int) -> None:
        """Count rows that have been learned. Ends the point if it is long enough, or saw drift."""
        self._follow_layer()
        self._point.learned += rows
        self._take_served()
        enough = max(_POINT_GROWTH * self._progress.rows_learned, _FEWEST_POINT_ROWS)
        if self._point.alarms or self._point.learned >= enough:
            self._end_point()

    def history(self) -> History:
        """What has been scored and learned since the last `start_over`."""
        self._end_point()
        confusion: dict[str, dict[str, int]] = {}
        for (actual, predicted), count in self._confusion.items():
            confusion.setdefault(actual, {})[predicted] = count
        alarms = sum(point.drift_alarms for point in self._points)
        histograms = None if self._positive is None else self._histograms
        served = self._served_histograms if self._served_histograms.recent else None
        residuals = tuple(self._residuals)
        own = History(tuple(self._points), confusion, residuals, alarms, histograms, served)
        # Adding applies a history's size limits.
        return History().plus(own)

    def _take_served(self) -> None:
        """Move what the join has scored as served into the history, where it outlasts this run."""
        join = self._progress.join
        if join is None or not join.served_new.rows:
            return
        tally = join.served_new
        join.served_new = Tally()
        self._point.served = self._point.served.plus(_without_histogram(tally))
        added = Histograms(later=tally.histogram, recent=tally.histogram)
        self._served_histograms = self._served_histograms.plus(added)

    def _add(self, tally: Tally, measures: Measures) -> None:
        """Add a batch's scores to the open point, the histograms and the metrics."""
        progress = self._progress
        self._point.add(_without_histogram(tally))
        if self._rows_before + progress.rows_learned < WARM_UP_ROWS:
            self._warm_up = self._warm_up.plus(tally)
            added = Histograms(warm_up=tally.histogram, recent=tally.histogram)
        else:
            self._later = self._later.plus(tally)
            added = Histograms(later=tally.histogram, recent=tally.histogram)
        self._histograms = self._histograms.plus(added)
        progress.overall = overall(self._warm_up, self._later)
        half_life = measures.recent_rows(progress.overall)
        decay = 0.5 ** (tally.rows / half_life)
        progress.recent = progress.recent.plus(tally, decay)

    def _detect_drift(self, errors: Array) -> None:
        alarms = self._detector.alarms(errors)
        self._point.alarms += alarms
        self._progress.drift_alarms += alarms

    def _score_numbers(
        self, predictions: Predictions, examples: Examples, means: Array
    ) -> tuple[Tally, Array]:
        """Keep a sample of residuals. Returns the batch's tally and each row's absolute error."""
        predicted = predictions.numbers
        targets = examples.targets
        own = regression_errors(predicted, targets)
        baseline = regression_errors(predictions.loss.inverse_link(means)[0], targets)
        step = len(examples) // _RESIDUALS_PER_BATCH + 1
        sample = zip(predicted[::step].tolist(), targets[::step].tolist(), strict=True)
        self._residuals.extend(sample)
        return weighted_tally(own, baseline, examples.weights), own.error

    def _score_classes(
        self, predictions: Predictions, examples: Examples, means: Array
    ) -> tuple[Tally, Array]:
        """Update the confusion matrix. Returns the batch's tally and each row's log loss."""
        self._follow_classes(predictions.classes)
        truth = true_classes(predictions, examples)
        logits = predictions.scores
        choices = predictions.choices
        own = class_errors(logits, choices, truth)
        self._count_confusion(examples, choices)

        # Index -1 stands for the classes that the model has not met. Their share so far is 0.
        shares = np.append(means, 0)
        baseline = Errors(truth != means.argmax(), log_loss(shares)[truth])
        tally = weighted_tally(own, baseline, examples.weights)
        histogram = self._histogram(logits, truth, examples.weights)
        return replace(tally, histogram=histogram), own.loss

    def _histogram(
        self, logits: Array, truth: NDArray[np.intp], weights: Array
    ) -> ScoreHistogram | None:
        """The histogram of the positive class's log odds. None unless there are two classes."""
        positive = self._positive
        if positive is None:
            return None
        log_odds = logits[:, positive] - logits[:, 1 - positive]
        return ScoreHistogram.of(log_odds, truth == positive, weights)

    def _follow_classes(self, classes: tuple[Any, ...]) -> None:
        """If the classes have changed, reset the two-class measures. A third class ends them."""
        if classes == self._classes:
            return
        progress = self._progress
        self._classes = classes
        self._positive = positive_index(classes)
        progress.positive_class = None if self._positive is None else classes[self._positive]
        self._histograms = Histograms()
        self._warm_up = _without_histogram(self._warm_up)
        self._later = _without_histogram(self._later)
        progress.recent = _without_histogram(progress.recent)

    def _follow_layer(self) -> None:
        """End the point if the hidden layer has changed, so that no point mixes two layers."""
        if self._progress.layer_generation != self._generation:
            self._end_point()
            self._generation = self._progress.layer_generation

    def _end_point(self) -> None:
        """Move the open point to the history, unless it has learned nothing yet."""
        point = self._point
        if not point.learned:
            return
        now = time.time()
        ended = point.ended(now, self._generation)
        if len(ended) > 1:
            self._rejoin()
            self._split_at = len(self._points)
        self._points += ended
        self._point = OpenPoint(start=now)

    def _rejoin(self) -> None:
        """Make one point of the last long stretch, now that its end is no longer recent."""
        at = self._split_at
        if at is not None:
            self._points[at : at + 2] = [self._points[at].plus(self._points[at + 1])]

    def _count_confusion(self, examples: Examples, choices: NDArray[np.intp]) -> None:
        classes = self._classes
        if max(len(classes), len(examples.labels)) > MOST_CONFUSED_CLASSES:
            return
        # Each cell of the confusion matrix as one number.
        cells = examples.targets * len(classes) + choices
        counts = np.bincount(cells)
        for cell in np.flatnonzero(counts).tolist():
            actual, predicted = divmod(cell, len(classes))
            actual_name = label_text(examples.labels[actual])
            predicted_name = label_text(classes[predicted])
            self._confusion[actual_name, predicted_name] += int(counts[cell])


def _without_histogram(tally: Tally) -> Tally:
    return replace(tally, histogram=None)
