"""Following drift with short-memory corrections to the exact model.

A few tiny ridge regressions, each with its own half-life, predict the exact model's residual
from its scores and the numeric inputs. Whichever has lately predicted best is applied, and on a
stream that does not drift that is none of them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.model.calibration import Calibration
from online_sqn.solvers.blas import Array

MOST_INPUTS = 32
"""With more numeric inputs than this, corrections use the scores alone."""

_DECAYS = 0.5 ** (1 / np.array([6.0, 30.0, 300.0]))[:, None, None]
_JUDGING_DECAY = 0.5 ** (1 / 300)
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
    """Σw and Σw² of its rows. A row counts by its weight over their ratio, so the unit is free."""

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
        total, squares = self.weight_sums[0] + weight, self.weight_sums[1] + weight**2
        self.weight_sums = total, squares
        return weight * total / squares if squares else 0.0

    def update(self, scores: Array, inputs: Array, targets: Array, weight: float) -> None:
        """Take in one row, with the scores that the exact model gave it before learning it."""
        values = np.concatenate([scores, inputs])
        self._judge(
            scores + _regressors(values, self.centre, self.gain) @ self.weights, targets, weight
        )
        self._standardise_by(values, weight)
        row = _regressors(values, self.centre, self.gain)
        decays, weighted = _DECAYS**weight, weight * row[:, None]
        self.gram *= decays
        self.gram += weighted * row
        self.cross *= decays
        self.cross += weighted * (targets - scores)
        self.weights[1:] = np.linalg.solve(self.gram + _PENALTY * np.eye(len(row)), self.cross)

    def _judge(self, candidates: Array, targets: Array, weight: float) -> None:
        decay = _JUDGING_DECAY**weight
        self.judged = decay * self.judged + weight
        self.errors = decay * self.errors + weight * np.square(candidates - targets).sum(axis=1)
        if len(targets) > 1:
            margins = candidates - candidates[:, [targets.argmax()]]
            losses = np.logaddexp.reduce(
                margins[:, None, :] * _INVERSE_TEMPERATURES[:, None], axis=2
            )
            self.log_losses = decay * self.log_losses + weight * losses

    def _standardise_by(self, values: Array, weight: float) -> None:
        if not weight:
            return
        self.count += weight
        gap = np.where(np.isnan(values), 0, values - self.centre)
        self.centre = self.centre + weight * gap / self.count
        self.squares = self.squares + weight * gap * gap * (1 - weight / self.count)
        varies = self.squares > 1e-24 * self.count * np.square(self.centre) + 1e-200
        self.gain = np.sqrt(self.count / np.where(varies, self.squares, np.inf))


def _regressors(values: Array, centre: Array, gain: Array) -> Array:
    regressors = np.ones((*values.shape[:-1], len(centre) + 1))
    scaled = (values - centre) * gain
    regressors[..., 1:] = np.where(np.isnan(scaled), 0, scaled.clip(-_CLIP, _CLIP))
    return regressors
