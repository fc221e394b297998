"""Measuring a regression's intervals on a sample, since each costs more than learning its row."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.examples import Examples
from online_sqn.model.predictor import Predictor
from online_sqn.model.prepared_rows import PreparedRows
from online_sqn.store.interval_sums import IntervalSums

_FIRST_ROWS = 1024
"""These are all measured, so that a short run has a useful figure. No batch gives more."""
_LEAST_SHARE = 1 / 64
_USUAL_SIZE = 128
"""A sample has a fixed cost too, so a batch that would give fewer rows may be passed over."""
_LEAST_CHANCE = 1 / 32
"""Of a batch being sampled, so that a stream of single rows has a recent figure."""


class IntervalSampler:
    """Picks rows from a run's batches. The same sizes of batch always give the same rows.

    It draws from a seeded generator, since every nth row can be the same shop or the same hour.
    """

    def __init__(self) -> None:
        self._random = np.random.default_rng(0)
        self._rows = 0

    def measure(
        self, predictor: Predictor, examples: Examples, prepared: PreparedRows | None = None
    ) -> IntervalSums | None:
        """An estimate of the batch's sums. None for a classifier, or if no row is picked."""
        if predictor.classes or not len(examples):
            return None
        rows, probability = self._pick(len(examples))
        if not len(rows):
            return None
        sample = examples.take(rows)
        own = None if prepared is None else prepared.take(rows)
        predictions = predictor.predict(sample.features, deviations=True, prepared=own)
        # A picked row also stands for those that were not, so each batch counts by its weight.
        return IntervalSums.of(predictions, sample.targets, sample.weights / probability)

    def _pick(self, count: int) -> tuple[NDArray[np.intp], float]:
        """Some of a batch's rows, and the probability that each row had of being picked."""
        self._rows += count
        share = min(max(_FIRST_ROWS / self._rows, _LEAST_SHARE), 1)
        wanted = count * share
        batch_chance = min(max(wanted / _USUAL_SIZE, _LEAST_CHANCE, share), 1)
        size = min(math.ceil(wanted / batch_chance), count, _FIRST_ROWS)
        probability = batch_chance * size / count
        if self._random.random() >= batch_chance:
            return np.empty(0, np.intp), probability
        return self._random.choice(count, size, replace=False), probability
