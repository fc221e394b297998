"""How far predictions are from the truth, beside a naive baseline."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.columns.labels import as_read
from online_sqn.features.examples import Examples
from online_sqn.model.predictions import Predictions
from online_sqn.solvers.blas import Array

# What a class that the model has not met is taken to have had, so that log loss stays finite.
_LEAST_PROBABILITY = 1e-15


@dataclass(frozen=True)
class Errors:
    """For each row. The terms are those of `Tally`."""

    error: NDArray[Any]
    loss: Array


def regression_errors(predicted: Array | float, targets: Array) -> Errors:
    gaps = predicted - targets
    return Errors(np.abs(gaps), np.square(gaps))


def class_errors(logits: Array, choices: NDArray[np.intp], truth: NDArray[np.intp]) -> Errors:
    """`truth` is each row's class among the model's, or -1."""
    # NumPy reduces a short last axis very slowly, so classes go first.
    shifted = logits.T.copy()
    shifted -= shifted.max(axis=0)
    own = shifted.take(truth * len(truth) + np.arange(len(truth)))
    losses = np.log(np.exp(shifted, out=shifted).sum(axis=0)) - own
    losses[truth < 0] = np.inf
    return Errors(choices != truth, np.minimum(losses, -np.log(_LEAST_PROBABILITY), out=losses))


def true_classes(predictions: Predictions, examples: Examples) -> NDArray[np.intp]:
    """Each row's class among the model's, or -1."""
    index = {as_read(label): at for at, label in enumerate(predictions.classes)}
    indices = np.array([index.get(label, -1) for label in examples.labels], np.intp)
    return indices.take(examples.targets)


def log_loss(probabilities: Array) -> Array:
    losses: Array = -np.log(probabilities.clip(_LEAST_PROBABILITY, 1))
    return losses
