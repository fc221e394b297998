"""The measures of a two-class model, from counts of its scores that add and decay."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from online_sqn.solvers.blas import Array

# Bins are equal in log odds, so that 0.1% and 0.2% are as far apart as 33% and 50%.
_BINS = 512
_BINS_PER_UNIT = 16


class ScoreHistogram(Struct, frozen=True):
    """The weight of rows, by the probability that they were given of the positive class.

    Rows in one bin count as tied, which is the only approximation. A bin ends at probability 1/2,
    so precision and recall are exact.
    """

    positives: Array
    """From the highest probability to the lowest."""
    negatives: Array
    count: float | None = None
    """How many rows there are. None stands for a weight of 1 in every row."""
    least_weight: float = 1.0
    """That of the lightest row, before any decay."""

    @classmethod
    def of(
        cls, log_odds: Array, is_positive: NDArray[np.bool_], weights: Array | None = None
    ) -> ScoreHistogram:
        """Weights must be above 0, and are 1 unless given."""
        if weights is None:
            weights = np.ones(len(log_odds))
        bins = np.floor(-_BINS_PER_UNIT * log_odds)
        # Unlike `clip`, these leave no NaN behind.
        np.fmax(np.fmin(bins, _BINS // 2 - 1, out=bins), -_BINS // 2, out=bins)
        indices = bins.astype(np.intp) + _BINS * is_positive + _BINS // 2
        totals = np.bincount(indices, weights, 2 * _BINS).astype(np.float64)
        least = float(weights.min()) if len(weights) else 1.0
        return cls(totals[_BINS:], totals[:_BINS], float(len(weights)), least)

    @property
    def rows(self) -> float:
        return self.weight if self.count is None else self.count

    @property
    def weight(self) -> float:
        return float(self.positives.sum() + self.negatives.sum())

    @property
    def positive_share(self) -> float:
        return float(self.positives.sum()) / (self.weight or 1)

    def metrics(self) -> dict[str, float]:
        hits, misses = (float(half.sum()) for half in np.split(self.positives, 2))
        flagged = hits + float(self.negatives[: _BINS // 2].sum())
        # Sums that decay never reach 0, and a row from long ago must not stand for now.
        if flagged < self.least_weight / 2:
            flagged = 0.0
        ranked = ranking_metrics([(self.positives, self.negatives)])
        return ranked | threshold_metrics(hits, flagged, hits + misses)

    def baseline_metrics(self) -> dict[str, float]:
        """Of giving every row the same probability."""
        return ranking_metrics([(self.positives.sum()[None], self.negatives.sum()[None])])


def combined(
    earlier: ScoreHistogram | None, later: ScoreHistogram | None, decay: float = 1.0
) -> ScoreHistogram | None:
    if earlier is None:
        return later
    if later is None:
        later = ScoreHistogram(np.zeros(_BINS), np.zeros(_BINS), 0.0, earlier.least_weight)
    return ScoreHistogram(
        decay * earlier.positives + later.positives,
        decay * earlier.negatives + later.negatives,
        decay * earlier.rows + later.rows,
        min(earlier.least_weight, later.least_weight),
    )


def ranking_metrics(blocks: Iterable[tuple[NDArray[Any], NDArray[Any]]]) -> dict[str, float]:
    """ROC AUC and average precision, as scikit-learn defines them, where they are defined.

    Each block weighs the positive and the negative rows of distinct scores, highest score first.
    """
    positives = negatives = ordered_pairs = precisions = 0.0
    for hits, false_alarms in blocks:
        hits_so_far = positives + np.cumsum(hits, dtype=np.float64)
        false_so_far = negatives + np.cumsum(false_alarms, dtype=np.float64)
        ordered_pairs += float((false_alarms * (hits_so_far - hits / 2)).sum())
        some = hits > 0
        precision = hits_so_far[some] / (hits_so_far[some] + false_so_far[some])
        precisions += float((hits[some] * precision).sum())
        positives, negatives = float(hits_so_far[-1]), float(false_so_far[-1])
    metrics = {"roc_auc": ordered_pairs / pairs} if (pairs := positives * negatives) else {}
    return metrics | ({"average_precision": precisions / positives} if positives else {})


def threshold_metrics(hits: float, flagged: float, positives: float) -> dict[str, float]:
    """Precision is 0 when no row is flagged, as in scikit-learn."""
    if not positives:
        return {}
    return {"precision": hits / flagged if flagged else 0.0, "recall": hits / positives}
