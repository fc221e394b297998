"""Following drift with short-memory corrections to the exact model.

A few tiny ridge regressions, each with its own half-life, predict the exact model's residual
from its scores and the numeric inputs. Whichever has lately predicted best is applied, and on a
stream that does not drift that is none of them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.model.calibration import Calibration
from online_sqn.solvers.blas import Array, solve_positive
from online_sqn.solvers.threads import threads_for

MOST_INPUTS = 32
"""With more numeric inputs than this, corrections use the scores alone."""

_DECAYS = 0.5 ** (1 / np.array([6.0, 30.0, 300.0]))[:, None, None]
_JUDGING_DECAY = 0.5 ** (1 / 300)
_HEAVIEST = 10.0
_PENALTY = 0.1
_CLIP = 8.0
_INVERSE_TEMPERATURES = np.geomspace(0.25, 64, 25)


@dataclass(frozen=True)
class Correction:
    """A linear map from the standardised [scores, some inputs] to the residual."""

    indices: NDArray[np.intp]
    centre: Array
    gain: Array
    weights: Array

    def of(self, scores: Array, encoded: NDArray[Any]) -> Array:
        values = np.concatenate([scores, encoded[..., self.indices]], axis=-1)
        return _regressors(values, self.centre, self.gain) @ self.weights


@dataclass
class Adapter:
    columns: tuple[str, ...]
    count: float
    centre: Array
    squares: Array
    gain: Array
    gram: Array
    cross: Array
    weights: Array
    """For each candidate. The first, all zeros, is the exact model uncorrected."""
    errors: Array
    log_losses: Array
    """For each candidate, at each inverse temperature."""
    judged: float = 0.0
    weight_sums: tuple[float, float] = (0.0, 0.0)
    """Σw and Σw² of recent rows. A row counts by its weight over their ratio, in any unit."""

    @classmethod
    def fresh(cls, columns: tuple[str, ...], outputs: int) -> Adapter:
        values, memories = outputs + len(columns), len(_DECAYS)
        return cls(
            columns=columns,
            count=0.0,
            centre=np.zeros(values),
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
        return int(self.errors.argmin())

    @property
    def noise(self) -> float:
        return float(self.errors[self.choice] / self.judged)

    @property
    def calibration(self) -> Calibration:
        best = _INVERSE_TEMPERATURES[self.log_losses[self.choice].argmin()]
        return Calibration(float(best) if self.outputs > 1 else 1.0)

    def correction(self, indices: NDArray[np.intp]) -> Correction | None:
        if not (choice := self.choice):
            return None
        return Correction(indices, self.centre, self.gain, self.weights[choice].copy())

    def relative(self, weight: float) -> float:
        """Count a row's weight, and return it as a multiple of the usual one."""
        total, squares = self.weight_sums
        # Else one heavy row would become the usual one, and all later rows would have no say.
        weight = min(weight, _HEAVIEST * squares / total) if squares else weight
        total, squares = _JUDGING_DECAY * total + weight, _JUDGING_DECAY * squares + weight**2
        self.weight_sums = total, squares
        return weight * total / squares if squares else 0.0

    def candidates(self, scores: Array, inputs: Array) -> Array:
        """Candidates × outputs, for one row to which the exact model gave these scores."""
        values = np.concatenate([scores, inputs])
        return scores + _regressors(values, self.centre, self.gain) @ self.weights

    def update(self, candidates: Array, inputs: Array, targets: Array, weight: float) -> None:
        """Take in one row, with the candidates as they were before it was learned."""
        decay, gaps = _JUDGING_DECAY**weight, targets - candidates
        self.judged = decay * self.judged + weight
        self.errors = decay * self.errors + weight * np.vecdot(gaps, gaps)
        values = np.concatenate([candidates[0], inputs])
        self._standardise_by(values, weight)
        row = _regressors(values, self.centre, self.gain)
        decays, weighted = _DECAYS**weight, weight * row[:, None]
        self.gram *= decays
        self.gram += weighted * row
        self.cross *= decays
        self.cross += weighted * gaps[0]
        systems = self.gram + _penalty(len(row))
        with threads_for(len(row) ** 2 * (len(row) + len(targets))):
            for at, system in enumerate(systems):
                self.weights[at + 1] = solve_positive(system, self.cross[at])

    def calibrate(self, candidates: Array, targets: Array, weight: float) -> None:
        """Score each inverse temperature on one more row of a classifier."""
        margins = candidates - candidates[:, [targets.argmax()]]
        losses = np.logaddexp.reduce(margins[:, None, :] * _INVERSE_TEMPERATURES[:, None], axis=2)
        self.log_losses = _JUDGING_DECAY**weight * self.log_losses + weight * losses

    def _standardise_by(self, values: Array, weight: float) -> None:
        if not weight:
            return
        self.count += weight
        gap, share = values - self.centre, weight / self.count
        gap[np.isnan(gap)] = 0
        self.centre = self.centre + share * gap
        self.squares = self.squares + weight * (1 - share) * gap * gap
        variances = self.squares / self.count
        variances[variances <= 1e-24 * self.centre * self.centre + 1e-200 / self.count] = np.inf
        self.gain = variances**-0.5


@cache
def _penalty(size: int) -> Array:
    return _PENALTY * np.eye(size)


def _regressors(values: Array, centre: Array, gain: Array) -> Array:
    """An intercept, and then the standardised values, clipped, with 0 for a missing one."""
    regressors = np.empty((*values.shape[:-1], len(centre) + 1))
    regressors[..., 0] = 1
    scaled = np.multiply(values - centre, gain, regressors[..., 1:])
    scaled[np.isnan(scaled)] = 0
    np.minimum(np.maximum(scaled, -_CLIP), _CLIP, out=scaled)
    return regressors
