"""The loss of every classifier."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Fault
from online_sqn.features.columns.cells import Cells
from online_sqn.features.examples import Examples, read_classes
from online_sqn.features.inputs.sparse_rows import selection
from online_sqn.features.losses.base import Classes, LabelKey, Loss
from online_sqn.solvers.blas import Array, SparseMatrix
from online_sqn.solvers.softmax import softmax

_LEAST_PROBABILITY = 1e-15
# Lower logits give subnormal numbers in float32, on which processors are very slow.
_LOWEST_LOGIT = -30
_INVERSE_TEMPERATURES = (0.6, 0.8, 1.0)


class LogLoss(Loss):
    """Least squares fits one-hot targets, and a calibration turns its scores into logits.

    The calibration and the network both minimise the log loss. One-hot targets give the same fit as
    ±1 once centred, and a class that appears late is just a column that has been 0 so far.
    """

    calibrates = True

    def read(
        self, column: str, cells: Cells, faults: dict[int, Fault]
    ) -> tuple[NDArray[Any], tuple[Hashable, ...]]:
        return read_classes(column, cells, faults)

    def outputs(self, classes: Classes) -> int:
        return len(classes)

    def encode(self, examples: Examples, classes: Classes, key: LabelKey) -> Array:
        index = {key(label): at for at, label in enumerate(classes)}
        # `labels` can list one that none of these rows has, and that is no class.
        columns = np.array([index.get(key(label), -1) for label in examples.labels])
        encoded = np.zeros((len(examples), len(index)))
        encoded[np.arange(len(examples)), columns[examples.targets]] = 1
        return encoded

    def decode(self, encoded: Array) -> NDArray[np.intp]:
        indices: NDArray[np.intp] = encoded.argmax(axis=1)
        return indices

    def recoding(self, old: Classes, new: Classes, key: LabelKey) -> SparseMatrix:
        index = {key(label): at for at, label in enumerate(new)}
        return selection([index.get(key(label), -1) for label in old], len(new))

    def inverse_link(self, scores: Array) -> Array:
        return softmax(scores)

    def values(self, scores: Array, classes: Classes) -> list[Any]:
        return [classes[at] for at in scores.argmax(axis=1).tolist()]

    def row_losses(self, scores: Array, encoded: Array) -> Array:
        of_true_class: Array = (softmax(scores) * encoded).sum(axis=1)
        return -np.log(of_true_class + _LEAST_PROBABILITY)

    def network_gradient(self, outputs: NDArray[Any], encoded: NDArray[Any]) -> NDArray[Any]:
        outputs -= outputs.max(axis=1, keepdims=True)
        np.exp(np.maximum(outputs, _LOWEST_LOGIT), out=outputs)
        np.divide(outputs, outputs.sum(axis=1, keepdims=True), out=outputs)
        outputs -= encoded
        return outputs

    def network_loss(self, outputs: Array, encoded: NDArray[Any], weights: NDArray[Any]) -> float:
        """The log loss at the best of a few temperatures.

        The calibration will undo overconfidence, so that is no reason to stop training early.
        """
        logits = outputs - outputs.max(axis=1, keepdims=True)
        of_true_class = (logits * encoded).sum(axis=1)
        means = []
        for factor in _INVERSE_TEMPERATURES:
            losses = np.log(np.exp(factor * logits).sum(axis=1)) - factor * of_true_class
            means.append(float(np.mean(weights * losses)))
        return min(means)
