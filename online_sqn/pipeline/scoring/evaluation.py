"""Exact measures of one model on rows that it has not learned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from online_sqn.model.predictions import Predictions
from online_sqn.monitoring.measures import CLASS_MEASURES, NUMBER_MEASURES
from online_sqn.monitoring.positive_class import choices_at, positive_index
from online_sqn.pipeline.scoring.row_errors import (
    Errors,
    class_errors,
    regression_errors,
    weighted_tally,
)
from online_sqn.pipeline.scoring.sorted_scores import SortedScores, SortingSpace
from online_sqn.solvers.blas import Array
from online_sqn.solvers.moments import Moments
from online_sqn.store.history import Tally
from online_sqn.store.interval_sums import IntervalSums
from online_sqn.store.score_histogram import ranking_metrics, threshold_metrics


class Evaluation:
    """Computes a model's metrics over many batches, in bounded memory.

    Add batches, read `report`, then `close`. Each row counts by its weight.
    `classes` is empty for a regression. `threshold` and `positive` are as in `choices_at`.
    """

    def __init__(
        self,
        classes: Sequence[Any],
        threshold: float | None = None,
        positive: int | None = None,
        space: SortingSpace | None = None,
    ) -> None:
        self._classes = classes
        self._threshold = threshold
        self._positive = positive_index(classes) if positive is None else positive
        self._tally = Tally()
        self._targets = Moments.empty(1, "gram")
        """A regression's targets, for their variance."""
        self._class_weights = np.zeros(len(classes))
        self._scores = SortedScores(space)
        self._true_positives = 0.0
        self._predicted_positives = 0.0

    @property
    def rows(self) -> int:
        return int(self._tally.rows)

    def add(self, predictions: Predictions, truth: NDArray[Any], weights: Array) -> Errors:
        """Add a batch. `truth` holds the targets, or class indices with -1 for any other label.

        Weights must be above 0. Intervals are measured if the predictions have deviations.
        Returns each row's error and loss.
        """
        if self._classes:
            errors = self._add_classes(predictions, truth, weights)
        else:
            errors = regression_errors(predictions.numbers, truth)
            self._targets.add_rows(truth[:, None].astype(float), weights)
        tally = weighted_tally(errors, None, weights)
        intervals = IntervalSums.of(predictions, truth, weights)
        self._tally = self._tally.plus(replace(tally, intervals=intervals))
        return errors

    def report(self) -> dict[str, Any]:
        """The keys that `--json` prints about quality. There must have been a row."""
        if not self._classes:
            # R² compares with the mean of these very rows.
            spread = float(self._targets.spread.diagonal()[0])
            tally = replace(self._tally, baseline_loss=spread)
            return {"metrics": NUMBER_MEASURES.of(tally)}
        weight = self._tally.total_weight
        outside_majority = weight - self._class_weights.max()
        tally = replace(self._tally, baseline_error=float(outside_majority))
        if self._positive is None:
            return {"metrics": CLASS_MEASURES.of(tally)}
        positives = float(self._class_weights[self._positive])
        two_class = ranking_metrics(self._scores.blocks())
        two_class |= threshold_metrics(self._true_positives, self._predicted_positives, positives)
        return {
            "metrics": CLASS_MEASURES.beside(two_class, tally),
            "positive_class": self._classes[self._positive],
            "positive_share": positives / weight,
            "threshold": 0.5 if self._threshold is None else self._threshold,
        }

    def close(self) -> None:
        self._scores.close()

    def _add_classes(
        self, predictions: Predictions, truth: NDArray[np.intp], weights: Array
    ) -> Errors:
        """Count a classifier's batch, and return its errors."""
        choices = choices_at(predictions, self._threshold, self._positive)
        is_known = truth >= 0
        self._class_weights += np.bincount(truth[is_known], weights[is_known], len(self._classes))
        positive = self._positive
        if positive is not None:
            is_positive = truth == positive
            is_predicted_positive = choices == positive
            self._scores.add(predictions.probabilities[:, positive], is_positive, weights)
            self._predicted_positives += float(weights[is_predicted_positive].sum())
            self._true_positives += float(weights[is_predicted_positive & is_positive].sum())
        return class_errors(predictions.scores, choices, truth)
