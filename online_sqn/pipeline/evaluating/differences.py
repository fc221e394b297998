"""The differences between two models' mean errors on the same rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np

from online_sqn.pipeline.evaluating.blocks import (
    FEWEST_ROWS,
    BlockSums,
    Difference,
    with_interval,
    without_each_block,
)
from online_sqn.pipeline.scoring.row_errors import Errors
from online_sqn.solvers.blas import Array

FEWEST_DIFFERING = 10
"""An interval rests on the rows where the models differ, however many others there are."""
_ROUNDING = 1e-9


class PairedErrors:
    """Collects two models' errors in bounded memory. Each row counts by its weight."""

    def __init__(self, classifies: bool) -> None:
        self._classifies = classifies
        self._errors = _PairedMeans()
        self._losses = _PairedMeans()

    def add(self, first: Errors, second: Errors, weights: Array) -> None:
        self._errors.add(first.error.astype(float), second.error.astype(float), weights)
        self._losses.add(first.loss, second.loss, weights)

    def differences(self) -> dict[str, Difference]:
        """By measure, with the one that `better` goes by first."""
        loss = self._loss_difference()
        if self._classifies:
            return {"log_loss": loss, "accuracy": self._errors.difference(lambda mean: 1 - mean)}
        return {"rmse": loss, "mae": self._errors.difference(lambda mean: mean)}

    def better(self) -> Literal["model", "against"] | None:
        """Which has the lower loss, or None if the interval does not say."""
        _, lower, upper = self._loss_difference()
        if upper is not None and upper < 0:
            return "model"
        if lower is not None and lower > 0:
            return "against"
        return None

    def _loss_difference(self) -> Difference:
        if self._classifies:
            return self._losses.difference(lambda mean: mean)
        return self._losses.difference(np.sqrt)


class _PairedMeans:
    """The weighted means of one quantity under two models."""

    def __init__(self) -> None:
        self._blocks = BlockSums(3)
        """The first model's sum, the second's, and the weight."""
        self._differing_rows = 0

    def add(self, first: Array, second: Array, weights: Array) -> None:
        self._blocks.add(np.column_stack([weights * first, weights * second, weights]))
        # Rounding has a sign too, and must not make one copy of a model beat another.
        differs = np.abs(first - second) > _ROUNDING * np.maximum(first, second)
        self._differing_rows += int(differs.sum())

    def difference(self, measure: Callable[[Array], Array]) -> Difference:
        """`measure` turns a mean into the figure that is reported."""

        def gaps(sums: Array) -> Array:
            first, second, weights = sums.T
            return measure(first / weights) - measure(second / weights)

        sums = self._blocks.sums
        difference = float(gaps(sums.sum(axis=0)))
        if self._blocks.rows < FEWEST_ROWS or self._differing_rows < FEWEST_DIFFERING:
            return Difference(difference)
        return with_interval(difference, gaps(without_each_block(sums)), sums[:, 2])
