"""A row's quantiles: its prediction, plus its own scale times a table of standardised errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.log_linear import LogLinear
from online_sqn.solvers.blas import Array

NORMAL_SCORES = np.linspace(-3, 3, 49)
"""The tables have the quantiles at these scores' levels, and so have most points in the tails."""

_TAIL_POINTS = 12
"""Past its ends, a table goes on with the slope of its last so many points."""
_LARGEST_EXPONENT = 200
_MOST_LEVERAGE = 8.0


@dataclass(frozen=True)
class ErrorScale:
    """The scale on which errors are measured."""

    unit: float | None = None
    """None for the target's own. Otherwise asinh(target / unit), which is like a logarithm."""

    def of(self, values: Array) -> Array:
        return values if self.unit is None else np.arcsinh(values / self.unit)

    def limited(self, leverage: Array) -> Array:
        """On a log scale, a row far from the learned ones would get bounds in the billions."""
        return leverage if self.unit is None else np.minimum(leverage, _MOST_LEVERAGE)

    def inverse(self, values: Array) -> Array:
        if self.unit is None:
            return values
        targets: Array = self.unit * np.sinh(values.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        return targets


@dataclass(frozen=True)
class Spread:
    """All parts are interpolated between knots, which are predictions on the `errors`' scale."""

    errors: ErrorScale
    scale_knots: Array
    log_scales: Array
    """The logarithm of the mean absolute error at each of those knots."""
    by_row: LogLinear
    """What a row's inputs and hidden units add to that logarithm."""
    table_knots: Array
    tables: Array
    """Those knots × `NORMAL_SCORES`: the errors over their scales. Each row is in order."""
    zero_shares: Array
    """At those knots, the share of the targets that are 0. The tables are of the others."""

    def scales(self, means: Array, encoded: NDArray[Any], units: NDArray[Any] | None) -> Array:
        by_size = np.interp(self.errors.of(means), self.scale_knots, self.log_scales)
        scales: Array = np.exp(by_size + self.by_row.of(encoded, units))
        return scales

    def quantiles(self, means: Array, scales: Array, levels: Array) -> Array:
        """Rows × levels."""
        from scipy.special import ndtri

        centres = self.errors.of(means)
        zero_shares = np.interp(centres, self.table_knots, self.zero_shares)[:, None]
        among_others = (levels - zero_shares) / np.maximum(1 - zero_shares, 1e-300)
        is_zero = among_others <= 0
        standard = self._looked_up(centres, ndtri(np.where(is_zero, 0.5, among_others)))
        values = self.errors.inverse(centres[:, None] + scales[:, None] * standard)
        return np.where(is_zero, 0.0, values)

    def _looked_up(self, centres: Array, scores: Array) -> Array:
        """The standardised errors at these normal scores, between each row's two nearest tables."""
        last = len(self.table_knots) - 1
        places = np.interp(centres, self.table_knots, np.arange(last + 1.0))[:, None]
        found = np.zeros(scores.shape)
        for at, table in enumerate(self.tables):
            shares = np.maximum(1 - np.abs(places - at), 0)
            rows = np.flatnonzero(shares)
            found[rows] += shares[rows] * extrapolated(scores[rows], NORMAL_SCORES, table)
        return found


def extrapolated(wanted: Array, scores: Array, values: Array, tail: int = _TAIL_POINTS) -> Array:
    """Interpolate, and beyond the ends go on with the slope over the outermost `tail` points."""
    low_slope = (values[tail] - values[0]) / max(scores[tail] - scores[0], 1e-9)
    high_slope = (values[-1] - values[-1 - tail]) / max(scores[-1] - scores[-1 - tail], 1e-9)
    below = np.minimum(wanted - scores[0], 0)
    above = np.maximum(wanted - scores[-1], 0)
    found: Array = np.interp(wanted, scores, values) + low_slope * below + high_slope * above
    return found
