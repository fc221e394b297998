"""Quality as served: the predictions that a server recorded, scored when their labels come."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import TypeAlias

import msgspec
import numpy as np
from msgspec.structs import replace

from online_sqn import limits
from online_sqn.batch import Batch, Texts
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.labels import as_read, label_text, read_label
from online_sqn.features.history.recorded import Recorded
from online_sqn.features.settings import Task
from online_sqn.monitoring.join_stats import JoinStats
from online_sqn.monitoring.measures import measures_for
from online_sqn.monitoring.positive_class import positive_index
from online_sqn.pipeline.scoring.row_errors import (
    Errors,
    log_loss,
    regression_errors,
    weighted_tally,
)
from online_sqn.solvers.blas import Array
from online_sqn.store.history import Tally
from online_sqn.store.score_histogram import ScoreHistogram

SERVED = "_served"
"""The column in which a server records its answer, as JSON text."""


def served_columns(rows: Batch) -> list[str]:
    """`SERVED`, or the columns that it has become if a producer sent it as an object."""
    return [name for name in rows.dense_columns if name.partition(".")[0] == SERVED]


class _Answer(msgspec.Struct, gc=False):
    """The JSON of a `_served` cell."""

    version: int | None = None
    prediction: bool | float | str | None = None
    probabilities: dict[str, float] | None = None


_Scored: TypeAlias = tuple[Hashable, object, dict[str, float], float]
"""A row's true label, predicted class, probabilities and weight. A plain tuple, for speed."""


class _WithHistory(msgspec.Struct, gc=False):
    version: int | None = None
    history: Recorded | None = None


_decode = msgspec.json.Decoder(_Answer).decode
_decode_history = msgspec.json.Decoder(_WithHistory).decode


class ServedQuality:
    """Scores recorded answers against their labels, and keeps the result in `JoinStats`.

    The baseline predicts the mean, or the class shares, of the labels scored so far.
    """

    def __init__(self, stats: JoinStats, task: Task) -> None:
        self._stats = stats
        self._measures = measures_for(task)
        self._tally = self._score_classes if task == "classification" else self._score_numbers
        self._class_weights: defaultdict[Hashable, float] = defaultdict(float)
        self._target_sum = 0.0
        self._target_weight = 0.0

    def score(self, served: Texts, targets: Cells, weights: Array) -> None:
        """Score the answers in `served` against `targets`.

        Rows with no answer, such as those from before the first model, are left out. So are
        rows whose weight is 0 or not valid.
        """
        has_weight = (weights > 0) & (weights <= limits.MAGNITUDE)
        answers = {row: each for row, each in _answers_by_row(served).items() if has_weight[row]}
        tally = self._tally(answers, targets, weights)
        if not tally.rows:
            return
        stats = self._stats
        stats.served = stats.served.plus(tally)
        stats.served_new = stats.served_new.plus(tally)
        half_life = self._measures.recent_rows(stats.served)
        decay = 0.5 ** (tally.rows / half_life)
        stats.served_recent = stats.served_recent.plus(tally, decay)
        newest_version = max(answer.version or 0 for answer in answers.values())
        stats.served_version = newest_version or None

    def _score_numbers(self, answers: dict[int, _Answer], targets: Cells, weights: Array) -> Tally:
        truth = targets.reading_numbers().numbers[list(answers)]
        given = [answer.prediction for answer in answers.values()]
        numbers = [math.nan if isinstance(value, str) else value for value in given]
        predicted = np.array(numbers, np.float64)
        is_usable = (np.abs(truth) <= limits.MAGNITUDE) & (np.abs(predicted) <= limits.MAGNITUDE)
        truth = truth[is_usable]
        if not len(truth):
            return Tally()
        weights = weights[list(answers)][is_usable]
        self._target_sum += float((weights * truth).sum())
        self._target_weight += float(weights.sum())
        own = regression_errors(predicted[is_usable], truth)
        baseline = regression_errors(self._target_sum / self._target_weight, truth)
        return weighted_tally(own, baseline, weights)

    def _score_classes(self, answers: dict[int, _Answer], targets: Cells, weights: Array) -> Tally:
        texts = targets.as_categories().to_pylist()
        labels = {text: read_label(text) for text in set(texts) if text}
        scored: list[_Scored] = [
            (labels[texts[row]], answer.prediction, answer.probabilities, weights.item(row))
            for row, answer in answers.items()
            if texts[row] and answer.probabilities
        ]
        if not scored:
            return Tally()
        so_far = self._class_weights
        for label, _, _, weight in scored:
            so_far[label] += weight
        majority = max(so_far, key=so_far.__getitem__)
        shares = np.array([so_far[label] for label, *_ in scored]) / sum(so_far.values())
        baseline = Errors(np.array([label != majority for label, *_ in scored]), log_loss(shares))
        of_true_class = [
            probabilities.get(label_text(label), 0.0) for label, _, probabilities, _ in scored
        ]
        is_wrong = [as_read(predicted) != label for label, predicted, _, _ in scored]
        own = Errors(np.array(is_wrong), log_loss(np.array(of_true_class)))
        tally = weighted_tally(own, baseline, np.array([weight for *_, weight in scored]))
        return replace(tally, histogram=_histogram(scored))


def _histogram(scored: list[_Scored]) -> ScoreHistogram | None:
    """The scores of the rows that a model of two classes answered. None if there are none."""
    class_pairs = {
        tuple(probabilities) for _, _, probabilities, _ in scored if len(probabilities) == 2
    }
    positive_of = {pair: _positive_name(pair) for pair in class_pairs}
    scores = []
    is_positive = []
    weights = []
    for label, _, probabilities, weight in scored:
        positive = positive_of.get(tuple(probabilities))
        if positive is not None:
            scores.append(probabilities[positive])
            is_positive.append(label_text(label) == positive)
            weights.append(weight)
    if not scores:
        return None
    of_positive = np.array(scores)
    log_odds = log_loss(1 - of_positive) - log_loss(of_positive)
    return ScoreHistogram.of(log_odds, np.array(is_positive), np.array(weights))


def _positive_name(names: tuple[str, ...]) -> str:
    """Which of two class names is that of the positive class."""
    index = positive_index([read_label(name) for name in names])
    return names[index or 0]


def recorded_histories(
    served: Texts, is_trusted: Callable[[int], bool] = lambda _: True
) -> list[Recorded | None]:
    """The history that each row was served with, if it can be read and its version is trusted."""
    found: list[Recorded | None] = []
    for text in served.to_pylist():
        try:
            answer = _decode_history(text or "{}")
        except (msgspec.DecodeError, RecursionError):
            answer = _WithHistory()
        found.append(answer.history if is_trusted(answer.version or 0) else None)
    return found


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
