"""How far predictions are from the truth, beside a naive baseline."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.columns.labels import as_read
from online_sqn.features.examples import Examples
from online_sqn.model.predictor import Predictions
from online_sqn.solvers.blas import Array

# What a class that the model has not met is taken to have had, so that log loss stays finite.
_LEAST_PROBABILITY = 1e-15


@dataclass(frozen=True)
class Errors:
    """For each row. The terms are those of `Tally`."""

    error: Array
    loss: Array


def errors_of(predictions: Predictions, examples: Examples) -> Errors:
    if not predictions.classes:
        gaps = predictions.scores[:, 0] - examples.targets
        return Errors(np.abs(gaps), np.square(gaps))
    truth = _indices(predictions, examples)
    given = np.where(truth < 0, 0, predictions.probabilities[np.arange(len(truth)), truth])
    return Errors((predictions.choices != truth).astype(np.float64), _log_loss(given))


def baseline_errors(means: Array, predictions: Predictions, examples: Examples) -> Errors:
    """Of always predicting `means`: the mean target, or the share of each predicted class."""
    if not predictions.classes:
        gaps = means[0] - examples.targets
        return Errors(np.abs(gaps), np.square(gaps))
    truth = _indices(predictions, examples)
    losses = _log_loss(np.append(means, 0))
    return Errors((truth != means.argmax()).astype(np.float64), losses[truth])


def _indices(predictions: Predictions, examples: Examples) -> NDArray[np.intp]:
    """Each row's class among the model's, or -1."""
    place = {as_read(label): at for at, label in enumerate(predictions.classes)}
    indices = np.array([place.get(label, -1) for label in examples.labels], np.intp)
    return indices.take(examples.targets)


def _log_loss(probabilities: Array) -> Array:
    losses: Array = -np.log(probabilities.clip(_LEAST_PROBABILITY, 1))
    return losses
