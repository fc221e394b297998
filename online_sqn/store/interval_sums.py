"""How often a regression's prediction intervals held the target, and how wide they were."""

from __future__ import annotations

from typing import Self

import numpy as np
from msgspec import Struct

from online_sqn import limits
from online_sqn.model.predictions import Predictions
from online_sqn.solvers.blas import Array

LEVEL = 0.9
"""Of the interval that is measured. Stored sums do not name it, so it cannot change."""


class IntervalSums(Struct, frozen=True):
    """Sums over the rows whose interval was computed, which may be a sample of those scored."""

    rows: float = 0.0
    weight: float = 0.0
    covered: float = 0.0
    """The weight of the rows whose target was in the interval, bounds included."""
    width: float = 0.0
    """The sum of each interval's width times its row's weight."""

    @classmethod
    def of(cls, predictions: Predictions, targets: Array, weights: Array) -> Self | None:
        """None if the predictions have no intervals."""
        if predictions.classes or predictions.deviations is None:
            return None
        # A model of a few rows can give infinite bounds, which would stay in the sums for ever.
        with np.errstate(over="ignore", invalid="ignore"):
            lower, upper = predictions.interval(LEVEL)
            widths = upper - lower
        is_usable = widths <= limits.MAGNITUDE
        if not is_usable.any():
            return None
        is_covered = (lower <= targets) & (targets <= upper)
        return cls(
            rows=int(is_usable.sum()),
            weight=float(weights[is_usable].sum()),
            covered=float(weights[is_usable & is_covered].sum()),
            width=float((weights[is_usable] * widths[is_usable]).sum()),
        )

    def metrics(self) -> dict[str, float]:
        if not self.weight:
            return {}
        return {
            "interval_coverage": self.covered / self.weight,
            "interval_width": self.width / self.weight,
        }


def summed(
    older: IntervalSums | None, newer: IntervalSums | None, decay: float = 1.0
) -> IntervalSums | None:
    """Both together, with the older ones multiplied by `decay`."""
    if older is None:
        return newer
    newer = newer or IntervalSums()
    return IntervalSums(
        decay * older.rows + newer.rows,
        decay * older.weight + newer.weight,
        decay * older.covered + newer.covered,
        decay * older.width + newer.width,
    )
