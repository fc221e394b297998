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
from online_sqn.store.history import Tally

SERVED = "_served"
"""The column in which a server records its answer, as JSON text."""

_RECENT_HALF_LIFE_ROWS = 2_000
_LEAST_PROBABILITY = 1e-15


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
            stats, decay = self._stats, 0.5 ** (tally.rows / _RECENT_HALF_LIFE_ROWS)
            stats.served = stats.served.plus(tally)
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
        own, naive = np.abs(predicted[usable] - truth), np.abs(self._sum / self._count - truth)
        return Tally(len(truth), *(float(t.sum()) for t in (own, own**2, naive, naive**2)))

    def _score_classes(self, answers: dict[int, _Answer], targets: Cells) -> Tally:
        texts = targets.as_categories().to_pylist()
        labels = {text: read_label(text) for text in set(texts) if text}
        counts: Counter[Hashable] = Counter()
        errors, loss = 0, 0.0
        for row, answer in answers.items():
            label = labels.get(texts[row])
            if label is None or not answer.probabilities:
                continue
            if label in self._classes or len(self._classes) + len(counts) <= 2 * limits.CLASSES:
                counts[label] += 1
                errors += as_read(answer.prediction) != label
                loss += _log_loss(answer.probabilities.get(label_text(label), 0.0))
        if not counts:
            return Tally()
        self._classes += counts
        total, majority = self._classes.total(), self._classes.most_common(1)[0][0]
        naive_loss = sum(n * _log_loss(self._classes[label] / total) for label, n in counts.items())
        return Tally(counts.total(), errors, loss, counts.total() - counts[majority], naive_loss)


def _read(text: str) -> _Answer:
    try:
        return _decode(text)
    except (msgspec.DecodeError, RecursionError):
        return _Answer()


def _log_loss(probability: float) -> float:
    return -math.log(min(max(probability, _LEAST_PROBABILITY), 1))
