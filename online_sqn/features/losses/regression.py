"""What the losses for a numeric target share."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Fault
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import fault_cells
from online_sqn.features.examples import Examples, read_values
from online_sqn.features.inputs.sparse_rows import selection
from online_sqn.features.losses.base import Classes, LabelKey, Loss
from online_sqn.solvers.blas import Array, SparseMatrix


class RegressionLoss(Loss):
    """The squared error of `link(target)`. A subclass gives the link and its inverse.

    Both must be increasing, and work on arrays of any shape. A row whose target has no finite link
    is rejected. The methods for one row exist only so that a subclass can make them faster.
    """

    calibrates = False

    @abstractmethod
    def link(self, targets: Array) -> Array:
        """From targets to the scale of the scores."""

    def read(
        self, column: str, cells: Cells, faults: dict[int, Fault]
    ) -> tuple[Array, tuple[Hashable, ...]]:
        targets = read_values(column, cells, faults)
        with np.errstate(all="ignore"):
            is_outside = np.isfinite(targets) & ~np.isfinite(self.link(targets))
        fault_cells(column, cells, is_outside, f'the loss "{self.name}" cannot fit that.', faults)
        return targets, ()

    def outputs(self, classes: Classes) -> int:
        return 1

    def encode(self, examples: Examples, classes: Classes, key: LabelKey) -> Array:
        return self.link(examples.targets)[:, None]

    def decode(self, encoded: Array) -> Array:
        return self.inverse_link(encoded[:, 0])

    def recoding(self, old: Classes, new: Classes, key: LabelKey) -> SparseMatrix:
        return selection([0], 1)

    def values(self, scores: Array, classes: Classes) -> list[Any]:
        return list(self.decode(scores).tolist())

    def row_losses(self, scores: Array, encoded: Array) -> Array:
        return np.square(scores - encoded)[:, 0]

    def network_gradient(self, outputs: NDArray[Any], encoded: NDArray[Any]) -> NDArray[Any]:
        outputs -= encoded
        return outputs

    def network_loss(self, outputs: Array, encoded: NDArray[Any], weights: NDArray[Any]) -> float:
        return float(np.mean(weights * np.square(outputs - encoded)[:, 0]))

    def encode_one(self, target: float) -> list[float] | None:
        """One row's encoded target, or None if the loss cannot fit it."""
        with np.errstate(all="ignore"):
            encoded: list[float] = self.link(np.array([target], np.float64)).tolist()
        return encoded if math.isfinite(encoded[0]) else None

    def value_of_one(self, scores: Array) -> float:
        """One row's prediction."""
        return float(self.inverse_link(scores)[0])

    def variance_of_one(self, scores: Array, variance: float) -> float:
        """The variance of one row's target, from the variance of its link."""
        deviation = math.sqrt(variance)
        spread = self.inverse_link(scores + deviation) - self.inverse_link(scores - deviation)
        return float(spread[0] / 2) ** 2
