"""The error and the loss of each row, for a model's predictions or a baseline's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.columns.labels import as_read
from online_sqn.features.examples import Examples
from online_sqn.model.predictions import Predictions
from online_sqn.solvers.blas import Array
from online_sqn.store.history import Tally

# Probabilities are clipped to this, so that a class the model has not met has a finite log loss.
_LEAST_PROBABILITY = 1e-15


@dataclass(frozen=True)
class Errors:
    """Each row's error and loss, which a `Tally` sums."""

    error: NDArray[Any]
    """Whether the class is wrong, or the absolute error."""
    loss: Array
    """The log loss, or the squared error."""


def regression_errors(predicted: Array | float, targets: Array) -> Errors:
    gaps = predicted - targets
    return Errors(np.abs(gaps), np.square(gaps))


def weighted_tally(own: Errors, baseline: Errors | None, weights: Array) -> Tally:
    """Sum a model's errors and those of any baseline, each times its row's weight."""

    def total(values: NDArray[Any]) -> float:
        return float((weights * values).sum())

    return Tally(
        rows=len(weights),
        error=total(own.error),
        loss=total(own.loss),
        baseline_error=0.0 if baseline is None else total(baseline.error),
        baseline_loss=0.0 if baseline is None else total(baseline.loss),
        weight=None if (weights == 1).all() else float(weights.sum()),
    )


def class_errors(logits: Array, choices: NDArray[np.intp], truth: NDArray[np.intp]) -> Errors:
    """Whether each choice is wrong, and the log loss of the softmax of `logits`.

    `logits` is rows × classes. `truth` is as `true_classes` returns it.
    """
    rows = len(truth)
    # NumPy reduces a short last axis very slowly, so classes go first.
    shifted = logits.T.copy()
    shifted -= shifted.max(axis=0)
    flat_indices = truth * rows + np.arange(rows)
    of_true_class = shifted.take(flat_indices)
    exponentials = np.exp(shifted, out=shifted)
    losses = np.log(exponentials.sum(axis=0)) - of_true_class
    losses[truth < 0] = np.inf
    np.minimum(losses, -np.log(_LEAST_PROBABILITY), out=losses)
    return Errors(choices != truth, losses)


def true_classes(predictions: Predictions, examples: Examples) -> NDArray[np.intp]:
    """The index of each row's label among the model's classes, or -1 if it is none of them."""
    index = {as_read(label): at for at, label in enumerate(predictions.classes)}
    indices = np.array([index.get(label, -1) for label in examples.labels], np.intp)
    return indices.take(examples.targets)


def log_loss(probabilities: Array) -> Array:
    """Each row's loss, from the probability that was given to its true class."""
    losses: Array = -np.log(probabilities.clip(_LEAST_PROBABILITY, 1))
    return losses
