"""Following drift with short-memory corrections to the exact model.

A few tiny ridge regressions, each with its own half-life, predict the exact model's residual
from its scores and the numeric inputs. Whichever has lately predicted best is applied, and on a
stream that does not drift that is none of them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.model.calibration import Calibration
from online_sqn.solvers.blas import Array, solve_positive
from online_sqn.solvers.threads import threads_for

MOST_INPUTS = 32
"""With more numeric inputs than this, corrections use the scores alone."""

_DECAYS = 0.5 ** (1 / np.array([6.0, 30.0, 300.0]))[:, None, None]
"""Each regression's decay per row, from its half-life in rows."""
CANDIDATES = len(_DECAYS) + 1
"""The exact model, and then each regression's correction of it."""
_JUDGING_DECAY = 0.5 ** (1 / 300)
"""The decay per row of the errors by which the candidates are compared."""
_HEAVIEST = 10.0
"""A row's weight counts for at most this many times the usual one."""
_PENALTY = 0.1
_CLIP = 8.0
_LEAST_RELATIVE_VARIANCE = 1e-24
"""A variance below this share of the squared mean is rounding error."""
_LEAST_SQUARES = 1e-200
_INVERSE_TEMPERATURES = np.geomspace(0.25, 64, 25)
_NO_CALIBRATION = Calibration()


@dataclass(frozen=True)
class Correction:
    """A linear map from the standardised [scores, some inputs] to the residual."""

    indices: NDArray[np.intp]
    centre: Array
    gain: Array
    weights: Array

    def of(self, scores: Array, encoded: NDArray[Any]) -> Array:
        """What to add to the exact model's scores, for one row or many."""
        values = np.concatenate([scores, encoded[..., self.indices]], axis=-1)
        return _regressors(values, self.centre, self.gain) @ self.weights


@dataclass(frozen=True)
class Corrections:
    """Every candidate's correction at one moment. The fields are as in `Adapter`."""

    centre: Array
    gain: Array
    weights: Array

    def candidates(self, scores: Array, inputs: Array) -> Array:
        """Each candidate's scores for many rows. Candidates × rows × outputs."""
        values = np.concatenate([scores, inputs], axis=1)
        with threads_for(len(values) * self.weights.size):
            return scores + _regressors(values, self.centre, self.gain) @ self.weights


@dataclass
class Adapter:
    """Learns the candidate corrections, and tracks which of them has lately been best.

    Each regression reads the exact model's scores, followed by the numeric `columns`.
    """

    columns: tuple[str, ...]
    count: float
    """The total weight of the rows, by which the values are standardised."""
    centre: Array
    """Each value's mean, or NaN while it has only been missing."""
    squares: Array
    """Each value's sum of squared deviations from its centre."""
    gain: Array
    """1 / each value's standard deviation, or 0 for a constant one."""
    gram: Array
    """For each half-life, the decayed products of the regressors with each other."""
    cross: Array
    """For each half-life, the decayed products of the regressors with the residuals."""
    weights: Array
    """For each candidate. The first, all zeros, is the exact model uncorrected."""
    errors: Array
    """Each candidate's decayed sum of squared errors."""
    log_losses: Array
    """For each candidate, at each inverse temperature."""
    judged: float = 0.0
    """The decayed weight of the rows in `errors`."""
    weight_sums: tuple[float, float] = (0.0, 0.0)
    """Σw and Σw² of recent rows. A row counts by its weight over their ratio, in any unit."""

    @classmethod
    def fresh(cls, columns: tuple[str, ...], outputs: int, centre: float) -> Adapter:
        """An adapter with no rows. A number that is missing from the start counts as `centre`."""
        values = outputs + len(columns)
        memories = len(_DECAYS)
        return cls(
            columns=columns,
            count=0.0,
            centre=np.full(values, centre),
            squares=np.zeros(values),
            gain=np.zeros(values),
            gram=np.zeros((memories, values + 1, values + 1)),
            cross=np.zeros((memories, values + 1, outputs)),
            weights=np.zeros((memories + 1, values + 1, outputs)),
            errors=np.zeros(memories + 1),
            log_losses=np.zeros((memories + 1, len(_INVERSE_TEMPERATURES))),
        )

    @property
    def outputs(self) -> int:
        return int(self.weights.shape[2])

    @property
    def choice(self) -> int:
        """The candidate with the least recent error. 0 is the exact model."""
        return int(self.errors.argmin())

    @property
    def noise(self) -> float:
        """The chosen candidate's recent mean squared error."""
        return float(min(self.errors.tolist()) / self.judged)

    @property
    def calibration(self) -> Calibration:
        """The inverse temperature that has lately suited the chosen candidate best."""
        if self.outputs == 1:
            return _NO_CALIBRATION
        best = _INVERSE_TEMPERATURES[self.log_losses[self.choice].argmin()]
        return Calibration(float(best))

    def correction(self, indices: NDArray[np.intp]) -> Correction | None:
        """The chosen correction, or None if the exact model is best. `indices` locate `columns`."""
        choice = self.choice
        if choice == 0:
            return None
        return Correction(indices, self.centre, self.gain, self.weights[choice].copy())

    def corrections(self) -> Corrections:
        """A copy that later rows leave alone."""
        return Corrections(self.centre, self.gain, self.weights.copy())

    def mixed_correction(self, indices: NDArray[np.intp], shares: Array) -> Correction:
        """The sum of the candidates' corrections, each times its share."""
        weights = (shares[:, None, None] * self.weights).sum(axis=0)
        return Correction(indices, self.centre, self.gain, weights)

    def relative(self, weight: float) -> float:
        """Count a row's weight, and return it as a multiple of the usual one."""
        total, squares = self.weight_sums
        if squares:
            # Else one heavy row would become the usual one, and later rows would hardly count.
            weight = min(weight, _HEAVIEST * squares / total)
        total = _JUDGING_DECAY * total + weight
        squares = _JUDGING_DECAY * squares + weight**2
        self.weight_sums = total, squares
        return weight * total / squares if squares else 0.0

    def candidates(self, scores: Array, inputs: Array) -> Array:
        """Each candidate's scores for one row, given the exact model's. Candidates × outputs."""
        values = np.concatenate([scores, inputs])
        return scores + _regressors(values, self.centre, self.gain) @ self.weights

    def update(self, candidates: Array, inputs: Array, targets: Array, weight: float) -> None:
        """Learn one row, given the candidates' scores from before it was learned."""
        decay = _JUDGING_DECAY**weight
        gaps = targets - candidates
        self.judged = decay * self.judged + weight
        self.errors = decay * self.errors + weight * np.vecdot(gaps, gaps)

        values = np.concatenate([candidates[0], inputs])
        self._standardise_by(values, weight)
        row = _regressors(values, self.centre, self.gain)
        decays = _decays(weight)
        weighted = (weight * row)[:, None]
        self.gram *= decays
        self.gram += weighted * row
        self.cross *= decays
        self.cross += weighted * gaps[0]

        systems = self.gram + _penalty(len(row))
        operations = len(row) ** 2 * (len(row) + len(targets))
        with threads_for(operations):
            for at, system in enumerate(systems):
                self.weights[at + 1] = solve_positive(system, self.cross[at])

    def calibrate(self, candidates: Array, targets: Array, weight: float) -> None:
        """Score each inverse temperature on one more row of a classifier."""
        margins = candidates - candidates[:, [targets.argmax()]]
        losses = np.logaddexp.reduce(margins[:, None, :] * _INVERSE_TEMPERATURES[:, None], axis=2)
        self.log_losses = _JUDGING_DECAY**weight * self.log_losses + weight * losses

    def _standardise_by(self, values: Array, weight: float) -> None:
        """Update the running mean and variance of each value with one row (Welford's method)."""
        if not weight:
            return
        self.count += weight
        share = weight / self.count
        gap = values - self.centre
        if math.isnan(sum(gap.tolist())):
            self.centre = np.where(np.isnan(self.centre), values, self.centre)
            gap[np.isnan(gap)] = 0
        self.centre = self.centre + share * gap
        self.squares = self.squares + weight * (1 - share) * gap * gap
        variances = self.squares / self.count
        floor = _LEAST_RELATIVE_VARIANCE * self.centre * self.centre + _LEAST_SQUARES / self.count
        self.gain = np.where(variances > floor, variances, np.inf) ** -0.5


@lru_cache(maxsize=1)
def _decays(weight: float) -> Array:
    """Cached, since most streams give every row the same weight."""
    decays: Array = _DECAYS**weight
    return decays


@cache
def _penalty(size: int) -> Array:
    return _PENALTY * np.eye(size)


def _regressors(values: Array, centre: Array, gain: Array) -> Array:
    """An intercept, and then the standardised values, clipped, with 0 for a missing one."""
    regressors = np.empty((*values.shape[:-1], len(centre) + 1))
    regressors[..., 0] = 1
    scaled = np.multiply(values - centre, gain, out=regressors[..., 1:])
    # One row seldom needs either step, and its length shows that quickly.
    if scaled.ndim > 1 or not math.hypot(*scaled.tolist()) <= _CLIP:
        scaled[np.isnan(scaled)] = 0
        np.minimum(np.maximum(scaled, -_CLIP), _CLIP, out=scaled)
    return regressors
