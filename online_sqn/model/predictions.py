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
from online_sqn.model.spread.quantiles import Spread
from online_sqn.solvers.blas import Array

_VARIANCE_LEVELS = 50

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
    """The scale of each row's error, if that was asked for."""
    spread: Spread | None = None
    """Without one, an encoded target is normal about its score, with that standard deviation."""
    non_negative: bool = False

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
        """Bounds that hold a regression's target with probability `level`.

        Each leaves out half of the rest. But a lower bound of 0 leaves out no target that is never
        negative, and then the upper bound leaves out all of the rest.
        """
        lower, upper = self.quantiles([(1 - level) / 2, (1 + level) / 2]).T
        if self.non_negative and self.spread is not None:
            upper = np.where(lower > 0, upper, self.quantiles([level])[:, 0])
        return lower, upper

    def quantiles(self, levels: Sequence[float]) -> Array:
        """Rows × levels: the values that a regression's target stays below with those chances."""
        assert isinstance(self.loss, RegressionLoss)
        assert self.deviations is not None
        ascending, places = np.unique(np.array(levels, np.float64), return_inverse=True)
        if self.spread is None:
            reaches = np.array([NormalDist().inv_cdf(level) for level in ascending.tolist()])
            values = self.scores + self.deviations[:, None] * reaches
        else:
            values = self.spread.quantiles(self.scores[:, 0], self.deviations, ascending)
        # Rounding could make two of them cross.
        values = np.maximum.accumulate(values, axis=1)[:, places]
        return self.loss.inverse_link(values.clip(0) if self.non_negative else values)

    def variances(self) -> Array:
        """Of each row's target about its prediction, from its quantiles at evenly spaced levels."""
        levels = (np.arange(_VARIANCE_LEVELS) + 0.5) / _VARIANCE_LEVELS
        # Those levels miss a little of the tails, which this makes up for in a normal target.
        of_a_normal = np.mean([NormalDist().inv_cdf(level) ** 2 for level in levels.tolist()])
        squares = np.square(self.quantiles(levels.tolist()) - self.numbers[:, None])
        variances: Array = squares.mean(axis=1) / of_a_normal
        return variances
