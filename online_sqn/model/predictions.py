"""What a model says about rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.losses.base import Loss
from online_sqn.features.losses.regression import RegressionLoss
from online_sqn.solvers.blas import Array

Answer: TypeAlias = tuple[Array, Array, float]
"""For one row: its scores, its calibrated scores, and the variance of its encoded target.

It is a plain tuple, since one is made for every row."""


@dataclass(frozen=True)
class Predictions:
    """The scores of some rows, and what their loss makes of those."""

    loss: Loss
    scores: Array
    """Rows × outputs, after calibration. A classifier's are logits."""
    classes: tuple[Any, ...]
    deviations: Array | None = None
    """The standard deviation of each encoded target about its score, if that was asked for."""

    @property
    def numbers(self) -> Array:
        """A regression's predictions."""
        return self.loss.inverse_link(self.scores[:, 0])

    @property
    def choices(self) -> NDArray[np.intp]:
        """A classifier's predictions, as indices into `classes`."""
        choices: NDArray[np.intp] = self.scores.argmax(axis=1)
        return choices

    @property
    def probabilities(self) -> Array:
        return self.loss.inverse_link(self.scores)

    def values(self) -> list[Any]:
        """The predicted numbers or labels, as Python's own types."""
        return self.loss.values(self.scores, self.classes)

    def interval(self, level: float) -> tuple[Array, Array]:
        """Bounds that hold a regression's target with probability `level`."""
        bounds = self.quantiles([(1 - level) / 2, (1 + level) / 2])
        return bounds[:, 0], bounds[:, 1]

    def quantiles(self, levels: Sequence[float]) -> Array:
        """Rows × levels: the values that a regression's target stays below with those chances."""
        assert isinstance(self.loss, RegressionLoss)
        assert self.deviations is not None
        reaches = np.array([NormalDist().inv_cdf(level) for level in levels])
        return self.loss.inverse_link(self.scores + self.deviations[:, None] * reaches)
