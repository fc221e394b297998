"""The bounds past which a regression's label is wild, and what becomes of such a label."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.item import Input
from online_sqn.features.log_linear import LogLinear
from online_sqn.solvers.blas import Array

WILD_ONE_IN = 1000
"""Far labels that are more common than one in this many rows are real."""


@dataclass(frozen=True)
class Fence:
    """A label is wild if it is far from all others, or large and far from those of similar rows.

    The second test is for a skewed target, where a small label that is mistyped can look like one
    of the real large ones.
    """

    median: float
    reach: float
    """How far from the median a label can be."""
    usual_size: float
    """Nearly all labels are smaller than this. The second test passes any that is."""
    items: tuple[Input, ...]
    """The inputs that `largest` reads."""
    largest: LogLinear
    """The logarithm of the largest size that a row's label can have."""
    exempt: tuple[Input, ...] = ()
    """Inputs and terms whose rows mostly have far labels, which are then real."""

    @property
    def usual(self) -> tuple[float, float]:
        """No label in this range is wild, whatever its row."""
        low = max(self.median - self.reach, -self.usual_size)
        high = min(self.median + self.reach, self.usual_size)
        return low, high

    def clipped(self, inputs: Inputs, encoded: NDArray[Any], targets: Array) -> Array:
        """The targets, each held to its row's bounds. They are the same object if all are usual."""
        low, high = self.usual
        unusual = np.flatnonzero((targets < low) | (targets > high))
        if not unusual.size:
            return targets
        logs = self.largest.of(self._columns(inputs, encoded[unusual]))
        sizes = np.maximum(np.exp(logs), self.usual_size)
        within = targets[unusual].clip(self.median - self.reach, self.median + self.reach)
        clipped = targets.copy()
        clipped[unusual] = within.clip(-sizes, sizes)
        return clipped

    def weight_shares(self, targets: Array, clipped: Array) -> Array:
        """What wild labels keep of their weights. The further out, the less one pulls."""
        shares: Array = np.square((clipped - self.median) / (targets - self.median))
        return shares

    def _columns(self, inputs: Inputs, encoded: NDArray[Any]) -> Array:
        """Rows × `items`. One that has moved to the sparse block counts as missing."""
        columns = np.full((len(encoded), len(self.items)), np.nan)
        for column, item in enumerate(self.items):
            at = inputs.find(item)
            if at is not None:
                columns[:, column] = encoded[:, at]
        return columns
