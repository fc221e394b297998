"""Following a classifier's drift by blending it with what the latest rows say.

Five experts each give a score for each class: the exact model, the same with its drift correction,
a vote of the nearest recent rows, the last label, and the latest labels' shares. A ridge regression
with a short memory weighs them. The blend is used only while it has lately beaten the exact model.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.item import Input
from online_sqn.solvers.blas import Array, matmul, solve_positive

_REMEMBERED_ROWS = 512
_NEIGHBOURS = 5
_MOST_INPUTS = 256
"""With more, distances say little and cost much, and the vote is left out."""
LABEL_EXPERTS = 3
"""The vote, the last label and the shares."""
_EXPERTS = 2 + LABEL_EXPERTS
_SHARES_DECAY = 0.5 ** (1 / 6)
_WEIGHTS_DECAY = 0.5 ** (1 / 150)
_LEAD = 0.97
"""The blend is used while its squared error is below this share of the exact model's."""
_SOFTNESS = 0.005
_SOFT_LOG_FLOOR = 0.01
LEAST_WEIGHT = 1e-3
"""A lighter row is not remembered."""
_GAIN_INTERVAL = 32
"""The gain is measured again after this many rows, and after every row before that."""
_FLAG_VARIANCE = 0.25
_LEAST_VARIANCE = 1e-200
_LEAST_DISTANCE = 1e-9
_IDENTITY = np.eye(_EXPERTS)
_AGE_FACTORS = np.sqrt(np.arange(1.0, _REMEMBERED_ROWS + 1))
"""A row's squared distance is multiplied by this, so that of two alike rows the newer counts."""


@dataclass
class Blend:
    """The latest rows, and the ridge regression that weighs the experts by them."""

    inputs: tuple[Input, ...]
    classes: tuple[Any, ...]
    rows: Array
    """The latest rows' inputs, newest first. A missing number is NaN, and has its indicator.

    Column-major order makes the distances several times faster."""
    targets: Array
    """Their one-hot targets, times their weights."""
    gain: Array
    """1 / each input's variance among those rows."""
    shares: Array
    """Each class's share of the latest labels."""
    gram: Array
    """The decayed products of the experts' scores with each other."""
    cross: Array
    """The decayed products of the experts' scores with the targets."""
    weights: Array
    """One for each expert. The penalty pulls them towards the exact model alone."""
    errors: Array
    """The recent squared errors of the exact model and of the blend."""
    count: int = 0
    skips_missing: bool = True
    """Whether a distance leaves out a number that either row lacks. Format 2 read it as 0."""

    @classmethod
    def empty(cls, skips_missing: bool) -> Blend:
        return cls(
            inputs=(),
            classes=(),
            rows=np.empty((0, 0)),
            targets=np.empty((0, 0)),
            gain=np.empty(0),
            shares=np.empty(0),
            gram=np.zeros((_EXPERTS, _EXPERTS)),
            cross=np.zeros(_EXPERTS),
            weights=_IDENTITY[0],
            errors=np.zeros(2),
            skips_missing=skips_missing,
        )

    def aligned(self, inputs: Inputs, classes: tuple[Any, ...]) -> Blend:
        """A copy for the model's present inputs and classes."""
        items = inputs.items if len(inputs) <= _MOST_INPUTS else ()
        return replace(
            self._rearranged(items),
            classes=classes,
            targets=_by_name(self.targets, self.classes, classes),
            shares=_by_name(self.shares, self.classes, classes),
        )

    def reading(self, inputs: tuple[Input, ...]) -> Blend:
        """This blend, for rows that have those inputs."""
        return self if inputs == self.inputs else self._rearranged(inputs)

    @property
    def leads(self) -> bool:
        """Whether the blend has lately been clearly better than the exact model."""
        exact, blended = self.errors.tolist()
        return bool(blended < _LEAD * exact)

    def experts(self, logits: Array, corrected: Array, encoded: Array) -> Array:
        """Each expert's scores for one row, as experts × classes."""
        exact = _probabilities(logits)
        vote = self._vote(encoded, exact)
        return np.array([exact, corrected, vote, self._last_label(exact), self.shares])

    def label_experts(self, encoded: Array, exact: Array) -> Array:
        """The last three experts' scores for many rows, as experts × rows × classes.

        `encoded` are as in `rows`, and `exact` are the exact model's probabilities.
        """
        experts = np.empty((LABEL_EXPERTS, *exact.shape))
        experts[0] = self._votes(encoded, exact)
        experts[1] = self._last_label(exact)
        experts[2] = self.shares
        return experts

    def logits(self, experts: Array) -> Array:
        """The blend's logits. Its probabilities can be a little below 0, so the log is soft."""
        probabilities = self.weights @ experts
        logs: Array = np.log(np.logaddexp(0, probabilities / _SOFTNESS) + _SOFT_LOG_FLOOR)
        return logs

    def update(self, experts: Array, encoded: Array, targets: Array, weight: float) -> None:
        """Learn one row, given the experts' scores for it.

        `weight` is relative to the usual one. Arrays are replaced and not changed in place, since
        copies of the blend share them.
        """
        decay = _WEIGHTS_DECAY**weight
        gaps = np.array([experts[0], self.weights @ experts]) - targets
        weighted = weight * experts
        self.errors = decay * self.errors + weight * np.vecdot(gaps, gaps)
        self.gram = decay * self.gram + weighted.dot(experts.T)
        self.cross = decay * self.cross + weighted.dot(targets)
        self.weights = solve_positive(self.gram + _IDENTITY, self.cross + _IDENTITY[0])
        self.shares = targets + _SHARES_DECAY**weight * (self.shares - targets)
        if weight < LEAST_WEIGHT:
            return
        self.rows = _led_by(self._own(encoded), self.rows, "F")
        self.targets = _led_by(weight * targets, self.targets, "C")
        self.count += 1
        if self.count % _GAIN_INTERVAL == 0 or self.count < _GAIN_INTERVAL:
            self.gain = _inverse_variances(self.rows)

    def _rearranged(self, inputs: tuple[Input, ...]) -> Blend:
        return replace(
            self,
            inputs=inputs,
            rows=np.asfortranarray(_by_name(self.rows, self.inputs, inputs)),
            gain=_by_name(self.gain, self.inputs, inputs),
        )

    def _last_label(self, otherwise: Array) -> Array:
        if not len(self.targets):
            return otherwise
        weighted_label: Array = self.targets[0]
        return weighted_label / float(max(weighted_label.tolist()) or 1)

    @property
    def _can_vote(self) -> bool:
        return bool(self.inputs) and len(self.rows) > _NEIGHBOURS

    def _vote(self, encoded: Array, otherwise: Array) -> Array:
        """The classes' shares among the nearest remembered rows, weighted by their closeness."""
        if not self._can_vote:
            return otherwise
        gaps = self.rows - self._own(encoded)
        gaps *= gaps
        distances = gaps.dot(self.gain)
        if math.isnan(distances.dot(distances)):
            distances = np.fmax(gaps, 0).dot(self.gain)
        distances *= _AGE_FACTORS[: len(gaps)]
        nearest = distances.argpartition(_NEIGHBOURS)[:_NEIGHBOURS]
        closeness = 1 / (distances[nearest] + _LEAST_DISTANCE)
        votes: Array = closeness.dot(self.targets.take(nearest, axis=0))
        total = sum(votes.tolist())
        return votes / total if total > 0 else otherwise

    def _votes(self, encoded: Array, otherwise: Array) -> Array:
        """`_vote` for many rows at once, which is several times faster and rounds more."""
        if not self._can_vote:
            return otherwise
        distances = _squared_distances(encoded, self.rows, self.gain)
        distances *= _AGE_FACTORS[: len(self.rows)]
        each = np.arange(len(encoded))
        votes = np.zeros(otherwise.shape)
        # For so few neighbours this is faster than a partition.
        for _ in range(_NEIGHBOURS):
            nearest = distances.argmin(axis=1)
            distance = np.abs(distances[each, nearest]) + _LEAST_DISTANCE
            votes += self.targets[nearest] / distance[:, None]
            distances[each, nearest] = np.inf
        totals = votes.sum(axis=1, keepdims=True)
        shares: Array = np.divide(votes, totals, out=otherwise.copy(), where=totals > 0)
        return shares

    def _own(self, encoded: Array) -> Array:
        """The inputs that the blend reads."""
        own = encoded[: len(self.inputs)]
        return own if self.skips_missing else np.where(np.isnan(own), 0, own)


def _probabilities(logits: Array) -> Array:
    """The softmax of one row. NumPy's reductions would take most of the time."""
    powers: Array = np.exp(logits - max(logits.tolist()))
    powers /= sum(powers.tolist())
    return powers


def _squared_distances(these: Array, those: Array, gain: Array) -> Array:
    """Between each of these rows and each of those, over the inputs that both have."""
    # Measured from within the data, or a timestamp's square would swallow the differences.
    origin = np.fmax.reduce(these, axis=0)
    scale = np.sqrt(gain)
    left = (these - origin) * scale
    right = (those - origin) * scale
    left_missing = np.isnan(left)
    right_missing = np.isnan(right)
    left[left_missing] = 0
    right[right_missing] = 0
    # (a - b)² = a² - 2ab + b², where each square counts only if the other number is present.
    left_terms = np.concatenate([left * left, -2 * left, ~left_missing], axis=1)
    right_terms = np.concatenate([~right_missing, right, right * right], axis=1)
    return matmul(left_terms, right_terms.T)


def _inverse_variances(rows: Array) -> Array:
    """Each input's weight in a distance. A constant number gets 0."""
    is_missing = np.isnan(rows)
    variances = rows.var(axis=0)
    has_gaps = is_missing.any(axis=0) & ~is_missing.all(axis=0)
    if has_gaps.any():
        variances[has_gaps] = np.nanvar(rows[:, has_gaps], axis=0)
    variances = np.where(variances > _LEAST_VARIANCE, variances, np.inf)
    # A flag that is seldom set would otherwise outweigh all else.
    is_flag = ((rows == 0) | (rows == 1)).all(axis=0)
    return 1 / np.where(is_flag, _FLAG_VARIANCE, variances)


def _led_by(row: Array, rows: Array, order: Literal["C", "F"]) -> Array:
    """A copy with one more row in front, and without any that is then too old."""
    kept = rows[: _REMEMBERED_ROWS - 1]
    joined = np.empty((len(kept) + 1, len(row)), order=order)
    joined[0] = row
    joined[1:] = kept
    return joined


def _by_name(values: Array, old: tuple[Any, ...], new: tuple[Any, ...]) -> NDArray[Any]:
    """The values with their last axis reordered from the `old` names to the `new`, or 0."""
    index = {name: at for at, name in enumerate(old)}
    padded = np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)
    return np.ascontiguousarray(padded[..., [index.get(name, -1) for name in new]])
