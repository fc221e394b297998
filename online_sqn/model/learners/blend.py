"""Following a classifier's drift by blending it with what the latest rows say.

Five experts each give a score for each class: the exact model, the same with its drift correction,
a vote of the nearest recent rows, the last label, and the latest labels' shares. A ridge regression
with a short memory weighs them. The blend is used only while it has lately beaten the exact model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.item import Input
from online_sqn.solvers.blas import Array, solve_positive
from online_sqn.solvers.softmax import softmax

_REMEMBERED_ROWS = 512
_NEIGHBOURS = 5
_MOST_INPUTS = 256
"""With more, distances say little and cost much, and the vote is left out."""
_EXPERTS = 5
_SHARES_DECAY = 0.5 ** (1 / 6)
_WEIGHTS_DECAY = 0.5 ** (1 / 150)
_LEAD = 0.97
"""The blend is used while its squared error is below this share of the exact model's."""
_SOFTNESS = 0.005
_IDENTITY = np.eye(_EXPERTS)
_AGE_FACTORS = np.sqrt(np.arange(1.0, _REMEMBERED_ROWS + 1))
"""A row's squared distance is multiplied by this, so that of two alike rows the newer counts."""


@dataclass
class Blend:
    inputs: tuple[Input, ...]
    classes: tuple[Any, ...]
    rows: Array
    """The latest rows' inputs, newest first. A missing number is 0 here, and has its indicator.

    Column order makes the distances several times faster."""
    targets: Array
    """Their one-hot targets, times their weights."""
    gain: Array
    """1 / each input's variance among those rows."""
    shares: Array
    gram: Array
    cross: Array
    weights: Array
    errors: Array
    """The recent squared errors of the exact model and of the blend."""
    count: int = 0

    @classmethod
    def empty(cls) -> Blend:
        nothing, none, first = np.empty((0, 0)), np.empty(0), _IDENTITY[0]
        return cls(
            (), (), nothing, nothing, none, none, 0 * _IDENTITY, 0 * first, first, np.zeros(2)
        )

    def aligned(self, inputs: Inputs, classes: tuple[Any, ...]) -> Blend:
        """A copy for the model's present inputs and classes."""
        items = inputs.items if len(inputs) <= _MOST_INPUTS else ()
        return replace(
            self,
            inputs=items,
            classes=classes,
            rows=np.asfortranarray(_by_name(self.rows, self.inputs, items)),
            gain=_by_name(self.gain, self.inputs, items),
            targets=_by_name(self.targets, self.classes, classes),
            shares=_by_name(self.shares, self.classes, classes),
        )

    @property
    def leads(self) -> bool:
        return bool(self.errors[1] < _LEAD * self.errors[0])

    def experts(self, logits: Array, corrected: Array, encoded: Array) -> Array:
        """Experts × classes, for one row."""
        exact = softmax(logits)
        last = (
            self.targets[0] / (max(self.targets[0].tolist()) or 1) if len(self.targets) else exact
        )
        return np.array([exact, corrected, self._vote(encoded, exact), last, self.shares])

    def logits(self, experts: Array) -> Array:
        """The blend estimates probabilities, and can stray a little below 0."""
        logs: Array = np.log(np.logaddexp(0, self.weights @ experts / _SOFTNESS) + 0.01)
        return logs

    def update(self, experts: Array, encoded: Array, targets: Array, weight: float) -> None:
        """`weight` is relative to the usual one. Arrays are replaced, since copies share them."""
        decay, gaps = (
            _WEIGHTS_DECAY**weight,
            np.array([experts[0], self.weights @ experts]) - targets,
        )
        weighted = weight * experts
        self.errors = decay * self.errors + weight * np.vecdot(gaps, gaps)
        self.gram = decay * self.gram + weighted.dot(experts.T)
        self.cross = decay * self.cross + weighted.dot(targets)
        self.weights = solve_positive(self.gram + _IDENTITY, self.cross + _IDENTITY[0])
        self.shares = targets + _SHARES_DECAY**weight * (self.shares - targets)
        if weight < 1e-3:
            return
        self.rows = _led_by(self._own(encoded), self.rows, "F")
        self.targets = _led_by(weight * targets, self.targets, "C")
        self.count += 1
        if self.count % 32 == 0 or self.count < 32:
            variances = self.rows.var(axis=0)
            # A flag that is seldom set would otherwise outweigh all else.
            is_flag = ((self.rows == 0) | (self.rows == 1)).all(axis=0)
            self.gain = 1 / np.where(is_flag, 0.25, np.where(variances > 1e-200, variances, np.inf))

    def _vote(self, encoded: Array, otherwise: Array) -> Array:
        if not (self.inputs and len(self.rows) > _NEIGHBOURS):
            return otherwise
        gaps = self.rows - self._own(encoded)
        gaps *= gaps
        distances = gaps.dot(self.gain) * _AGE_FACTORS[: len(gaps)]
        nearest = distances.argpartition(_NEIGHBOURS)[:_NEIGHBOURS]
        votes: Array = (1 / (distances[nearest] + 1e-9)).dot(self.targets.take(nearest, axis=0))
        return votes / total if (total := sum(votes.tolist())) > 0 else otherwise

    def _own(self, encoded: Array) -> Array:
        own = encoded[: len(self.inputs)].copy()
        own[np.isnan(own)] = 0
        return own


def _led_by(row: Array, rows: Array, order: Literal["C", "F"]) -> Array:
    """A copy with one more row in front, and without any that is then too old."""
    kept = rows[: _REMEMBERED_ROWS - 1]
    joined = np.empty((len(kept) + 1, len(row)), order=order)
    joined[0], joined[1:] = row, kept
    return joined


def _by_name(values: Array, old: tuple[Any, ...], new: tuple[Any, ...]) -> NDArray[Any]:
    """The last axis in the new order, with 0 for a new name."""
    index = {name: at for at, name in enumerate(old)}
    padded = np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)
    return np.ascontiguousarray(padded[..., [index.get(name, -1) for name in new]])
