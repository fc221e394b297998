"""Quality as served: the predictions that a server recorded, scored when their labels come."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable
from typing import TypeAlias

import msgspec
import numpy as np

from online_sqn import limits
from online_sqn.batch import Texts
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.labels import as_read, label_text, read_label
from online_sqn.features.settings import Task
from online_sqn.monitoring.join_stats import JoinStats
from online_sqn.monitoring.measures import measures_for
from online_sqn.monitoring.positive_class import positive_index
from online_sqn.pipeline.scoring.row_errors import log_loss, regression_errors, regression_tally
from online_sqn.store.history import Tally
from online_sqn.store.score_histogram import ScoreHistogram

SERVED = "_served"
"""The column in which a server records its answer, as JSON text."""


class _Answer(msgspec.Struct, gc=False):
    """The JSON of a `_served` cell."""

    version: int | None = None
    prediction: bool | float | str | None = None
    probabilities: dict[str, float] | None = None


_Scored: TypeAlias = tuple[Hashable, object, dict[str, float]]
"""A row's true label, the predicted class and the probabilities. A plain tuple, for speed."""

_decode = msgspec.json.Decoder(_Answer).decode


class ServedQuality:
    """Scores recorded answers against their labels, and keeps the result in `JoinStats`.

    The baseline predicts the mean, or the class shares, of the labels scored so far.
    """

    def __init__(self, stats: JoinStats, task: Task) -> None:
        self._stats = stats
        self._measures = measures_for(task)
        self._tally = self._score_classes if task == "classification" else self._score_numbers
        self._class_counts: Counter[Hashable] = Counter()
        self._target_sum = 0.0
        self._target_count = 0

    def score(self, served: Texts, targets: Cells) -> None:
        """Score the answers in `served` against `targets`.

        Rows with no answer, such as those from before the first model, are left out.
        """
        answers = _answers_by_row(served)
        tally = self._tally(answers, targets)
        if not tally.rows:
            return
        stats = self._stats
        stats.served = stats.served.plus(tally)
        half_life = self._measures.recent_rows(stats.served)
        decay = 0.5 ** (tally.rows / half_life)
        stats.served_recent = stats.served_recent.plus(tally, decay)
        newest_version = max(answer.version or 0 for answer in answers.values())
        stats.served_version = newest_version or None

    def _score_numbers(self, answers: dict[int, _Answer], targets: Cells) -> Tally:
        truth = targets.reading_numbers().numbers[list(answers)]
        given = [answer.prediction for answer in answers.values()]
        numbers = [math.nan if isinstance(value, str) else value for value in given]
        predicted = np.array(numbers, np.float64)
        is_usable = (np.abs(truth) <= limits.MAGNITUDE) & (np.abs(predicted) <= limits.MAGNITUDE)
        truth = truth[is_usable]
        if not len(truth):
            return Tally()
        self._target_sum += float(truth.sum())
        self._target_count += len(truth)
        own = regression_errors(predicted[is_usable], truth)
        baseline = regression_errors(self._target_sum / self._target_count, truth)
        return regression_tally(own, baseline)

    def _score_classes(self, answers: dict[int, _Answer], targets: Cells) -> Tally:
        texts = targets.as_categories().to_pylist()
        labels = {text: read_label(text) for text in set(texts) if text}
        scored: list[_Scored] = [
            (labels[texts[row]], answer.prediction, answer.probabilities)
            for row, answer in answers.items()
            if texts[row] and answer.probabilities
        ]
        if not scored:
            return Tally()
        counts = Counter(label for label, _, _ in scored)
        self._class_counts += counts
        counts_so_far = np.array([self._class_counts[label] for label in counts])
        shares = counts_so_far / self._class_counts.total()
        majority, _ = self._class_counts.most_common(1)[0]
        of_true_class = [
            probabilities.get(label_text(label), 0.0) for label, _, probabilities in scored
        ]
        return Tally(
            rows=len(scored),
            error=sum(as_read(predicted) != label for label, predicted, _ in scored),
            loss=float(log_loss(np.array(of_true_class)).sum()),
            baseline_error=len(scored) - counts[majority],
            baseline_loss=float(log_loss(shares) @ list(counts.values())),
            histogram=_histogram(scored),
        )


def _histogram(scored: list[_Scored]) -> ScoreHistogram | None:
    """The scores of the rows that a model of two classes answered. None if there are none."""
    class_pairs = {
        tuple(probabilities) for _, _, probabilities in scored if len(probabilities) == 2
    }
    positive_of = {pair: _positive_name(pair) for pair in class_pairs}
    scores = []
    is_positive = []
    for label, _, probabilities in scored:
        positive = positive_of.get(tuple(probabilities))
        if positive is not None:
            scores.append(probabilities[positive])
            is_positive.append(label_text(label) == positive)
    if not scores:
        return None
    of_positive = np.array(scores)
    log_odds = log_loss(1 - of_positive) - log_loss(of_positive)
    return ScoreHistogram.of(log_odds, np.array(is_positive))


def _positive_name(names: tuple[str, ...]) -> str:
    """Which of two class names is that of the positive class."""
    index = positive_index([read_label(name) for name in names])
    return names[index or 0]


def _answers_by_row(served: Texts) -> dict[int, _Answer]:
    """The answers that have a prediction."""
    answers = {}
    for row, text in enumerate(served.to_pylist()):
        if not text:
            continue
        answer = _read(text)
        if answer.prediction is not None:
            answers[row] = answer
    return answers


def _read(text: str) -> _Answer:
    """Decode a cell. Any producer may write one, so a bad cell counts as an empty answer."""
    try:
        return _decode(text)
    except (msgspec.DecodeError, RecursionError):
        return _Answer()
