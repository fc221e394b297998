"""Quality as served: the predictions that a server recorded, scored when their labels come."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable

import msgspec
import numpy as np

from online_sqn import limits
from online_sqn.batch import Texts
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.labels import as_read, label_text, read_label
from online_sqn.monitoring.join_stats import JoinStats
from online_sqn.monitoring.positive_class import positive_index
from online_sqn.pipeline.scoring.row_errors import log_loss, regression_errors
from online_sqn.store.history import Tally
from online_sqn.store.score_histogram import ScoreHistogram

SERVED = "_served"
"""The column in which a server records its answer, as JSON text."""


class _Answer(msgspec.Struct, gc=False):
    version: int | None = None
    prediction: bool | float | str | None = None
    probabilities: dict[str, float] | None = None


_decode = msgspec.json.Decoder(_Answer).decode


class ServedQuality:
    """The baseline predicts the mean, or the class shares, of the labels scored so far."""

    def __init__(self, stats: JoinStats, *, classifies: bool) -> None:
        self._stats, self._classifies = stats, classifies
        self._classes: Counter[Hashable] = Counter()
        self._sum, self._count = 0.0, 0

    def score(self, served: Texts, targets: Cells) -> None:
        """Rows with no answer, such as those from before the first model, are left out."""
        answers = {
            row: answer
            for row, text in enumerate(served.to_pylist())
            if text and (answer := _read(text)).prediction is not None
        }
        tally = (self._score_classes if self._classifies else self._score_numbers)(answers, targets)
        if tally.rows:
            stats = self._stats
            stats.served = stats.served.plus(tally)
            decay = 0.5 ** (tally.rows / stats.served.recent_rows(self._classifies))
            stats.served_recent = stats.served_recent.plus(tally, decay)
            stats.served_version = max(answer.version or 0 for answer in answers.values()) or None

    def _score_numbers(self, answers: dict[int, _Answer], targets: Cells) -> Tally:
        truth = targets.reading_numbers().numbers[list(answers)]
        given = [answer.prediction for answer in answers.values()]
        predicted = np.array([math.nan if isinstance(p, str) else p for p in given], np.float64)
        usable = (np.abs(truth) <= limits.MAGNITUDE) & (np.abs(predicted) <= limits.MAGNITUDE)
        if not len(truth := truth[usable]):
            return Tally()
        self._sum, self._count = self._sum + float(truth.sum()), self._count + len(truth)
        own = regression_errors(predicted[usable], truth)
        naive = regression_errors(self._sum / self._count, truth)
        return Tally(
            rows=len(truth),
            error=float(own.error.sum()),
            loss=float(own.loss.sum()),
            baseline_error=float(naive.error.sum()),
            baseline_loss=float(naive.loss.sum()),
        )

    def _score_classes(self, answers: dict[int, _Answer], targets: Cells) -> Tally:
        texts = targets.as_categories().to_pylist()
        labels = {text: read_label(text) for text in set(texts) if text}
        scored = [
            (labels[texts[row]], answer.prediction, answer.probabilities)
            for row, answer in answers.items()
            if texts[row] and answer.probabilities
        ]
        if not scored:
            return Tally()
        counts = Counter(label for label, _, _ in scored)
        self._classes += counts
        shares = np.array([self._classes[label] for label in counts]) / self._classes.total()
        majority = self._classes.most_common(1)[0][0]
        given = np.array([odds.get(label_text(label), 0.0) for label, _, odds in scored])
        return Tally(
            rows=len(scored),
            error=sum(as_read(predicted) != label for label, predicted, _ in scored),
            loss=float(log_loss(given).sum()),
            baseline_error=len(scored) - counts[majority],
            baseline_loss=float(log_loss(shares) @ list(counts.values())),
            histogram=_histogram([(label, odds) for label, _, odds in scored]),
        )


def _histogram(scored: list[tuple[Hashable, dict[str, float]]]) -> ScoreHistogram | None:
    """Of the rows that a model of two classes answered."""
    pairs = {tuple(odds) for _, odds in scored if len(odds) == 2}
    positives = {pair: pair[positive_index(list(map(read_label, pair))) or 0] for pair in pairs}
    found = [
        (odds[positive], label_text(label) == positive)
        for label, odds in scored
        if (positive := positives.get(tuple(odds))) is not None
    ]
    if not found:
        return None
    shares, is_positive = map(np.array, zip(*found, strict=True))
    return ScoreHistogram.of(log_loss(1 - shares) - log_loss(shares), is_positive)


def _read(text: str) -> _Answer:
    try:
        return _decode(text)
    except (msgspec.DecodeError, RecursionError):
        return _Answer()
