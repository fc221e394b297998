"""Poisson regression with a ridge penalty, by iteratively reweighted least squares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.ridge.solution import Penalty, Ridge

_MOST_STEPS = 20
_MOST_HALVINGS = 8
_TOLERANCE = 1e-3
"""The weighted mean square of a step in the log means, at which the next step is negligible."""
_LEAST_SHARE_OF_THE_MEAN = 1e-3
_LEAST_SHARE_OF_A_SMALL_TARGET = 1e-2
"""A row whose mean were less than both of these would have too little weight to learn from."""


class PoissonFit(NamedTuple):
    weights: Array
    intercept: float
    least: float
    most: float

    def log_means(self, columns: Array) -> Array:
        logs: Array = matmul(columns, self.weights[:, None])[:, 0] + self.intercept
        return logs.clip(self.least, self.most)


def fit_poisson(columns: Array, targets: Array, weights: Array, penalty: Penalty) -> PoissonFit:
    """The columns are about centred, and no target is negative."""
    mean = float(weights @ targets / weights.sum()) if weights.any() else 0.0
    if not mean > 0:
        return PoissonFit(np.zeros(columns.shape[1]), 0.0, 0.0, 0.0)
    small = float(np.quantile(targets[targets > 0], 0.1))
    least = np.log(min(_LEAST_SHARE_OF_THE_MEAN * mean, _LEAST_SHARE_OF_A_SMALL_TARGET * small))
    most = np.log(max(targets.max(), mean))
    fit = PoissonFit(np.zeros(columns.shape[1]), np.log(mean), least, most)
    logs = fit.log_means(columns)
    # The first step starts near each row's own target, which is safer than from the mean.
    start = np.log((targets + mean) / 2)
    for _ in range(_MOST_STEPS):
        step = _newton_step(fit, columns, start, targets, weights, penalty)
        fit, new_logs = _not_worse(fit, step, logs, columns, targets, weights)
        change = np.average(np.square(new_logs - start), weights=weights * np.exp(new_logs))
        logs = start = new_logs
        if change < _TOLERANCE:
            break
    return fit._replace(most=float(logs.max()))


def _newton_step(
    fit: PoissonFit, columns: Array, logs: Array, targets: Array, weights: Array, penalty: Penalty
) -> PoissonFit:
    means = np.exp(logs)
    rows = np.column_stack([columns, logs + targets / means - 1])
    moments = Moments.empty(rows.shape[1], "gram")
    moments.add_rows(rows, weights * means)
    ridge = Ridge(moments, penalty)
    intercept = ridge.at_origin[0] - moments.origin[:-1] @ ridge.x[:, 0]
    return fit._replace(weights=ridge.x[:, 0], intercept=float(intercept))


def _not_worse(
    old: PoissonFit, new: PoissonFit, logs: Array, columns: Array, targets: Array, weights: Array
) -> tuple[PoissonFit, Array]:
    """The new fit and its log means, moved back towards the old one if the step has overshot."""
    # A larger penalty than the last step's may cost a little.
    allowed = _loss(logs, targets, weights) + _TOLERANCE * (weights @ targets)
    for _ in range(_MOST_HALVINGS):
        new_logs = new.log_means(columns)
        if _loss(new_logs, targets, weights) <= allowed:
            return new, new_logs
        new = new._replace(
            weights=(old.weights + new.weights) / 2, intercept=(old.intercept + new.intercept) / 2
        )
    return old, logs


def _loss(logs: Array, targets: Array, weights: Array) -> float:
    return float(weights @ (np.exp(logs) - targets * logs))
