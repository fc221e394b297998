"""The small multinomial logistic regression that calibration solves, by projected Newton."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from online_sqn.solvers.blas import Array, matmul

_NEWTON_STEPS = 50
_STEP_SIZES = 0.5 ** np.arange(30)
_ROUNDING = 1e-12
"""A step may raise the loss by this share, which is rounding error."""
_TOLERANCE = 1e-10


class Prior(NamedTuple):
    """A Gaussian prior on one coefficient, and a lower bound."""

    usual: float
    precision: float
    least: float


def minimise_log_loss(
    features: Array, targets: Array, weights: Array, priors: Sequence[Prior]
) -> Array:
    """The coefficient of each term, and then the bias of each class, with the least loss.

    `features` is terms × rows × classes, and `priors` is in the order of the result. The loss is
    convex.
    """
    usual, precision, least = np.array(priors).T
    objective = _LogLoss(features, targets, weights, usual, precision)
    x: Array = np.maximum(usual, least)
    loss, probabilities = objective.evaluate(x)
    for _ in range(_NEWTON_STEPS):
        gradient, hessian = objective.derivatives(x, probabilities)
        step = _projected_step(x, least, gradient, hessian)
        predicted_decrease = float(-gradient @ step)
        for size in _STEP_SIZES:
            new_x = np.maximum(x + size * step, least)
            new_loss, new_probabilities = objective.evaluate(new_x)
            if new_loss <= loss + _ROUNDING * abs(loss):
                x = new_x
                loss = new_loss
                probabilities = new_probabilities
                break
        if predicted_decrease < _TOLERANCE * (1 + loss):
            break
    return x


class _LogLoss:
    """The weighted log loss plus the priors' penalty, as a function of [coefficients, biases]."""

    def __init__(
        self, features: Array, targets: Array, weights: Array, usual: Array, precision: Array
    ) -> None:
        self._terms = len(features)
        self._features = features
        self._flat_features = features.reshape(self._terms, -1)
        self._weights = weights
        self._weighted_targets = weights[:, None] * targets
        self._usual = usual
        self._precision = precision

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The loss at `x`, and each row's probabilities there."""
        coefficients = x[: self._terms]
        biases = x[self._terms :]
        logits = (coefficients @ self._flat_features).reshape(self._weighted_targets.shape) + biases
        logits -= logits.max(axis=1, keepdims=True)
        powers = np.exp(logits)
        totals = powers.sum(axis=1)
        target_logits = np.einsum("ik,ik->", self._weighted_targets, logits)
        loss = self._weights @ np.log(totals) - target_logits
        penalty = self._precision @ np.square(x - self._usual) / 2
        return float(loss + penalty), powers / totals[:, None]

    def derivatives(self, x: Array, probabilities: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian at `x`, given the probabilities from `evaluate`."""
        terms = self._terms
        expected = self._weights[:, None] * probabilities
        errors = expected - self._weighted_targets
        loss_gradient = np.append(self._flat_features @ errors.ravel(), errors.sum(axis=0))
        gradient = loss_gradient + self._precision * (x - self._usual)

        mean_features = np.einsum("tik,ik->ti", self._features, probabilities)
        centred = self._features - mean_features[:, :, None]
        scaled = centred * expected
        hessian = np.diag(self._precision + np.pad(expected.sum(axis=0), (terms, 0)))
        hessian[:terms, :terms] += np.einsum("sik,tik->st", scaled, centred)
        hessian[:terms, terms:] = np.einsum("tik->tk", scaled)
        hessian[terms:, :terms] = hessian[:terms, terms:].T
        hessian[terms:, terms:] -= matmul(expected.T, probabilities)
        return gradient, hessian


def _projected_step(x: Array, least: Array, gradient: Array, hessian: Array) -> Array:
    """The Newton step, with each coefficient held still that would go below its bound."""
    step = np.zeros_like(x)
    free = (x > least) | (gradient < 0)
    while True:
        step[free] = -np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
        blocked = free & (x <= least) & (step < 0)
        if not blocked.any():
            return step
        step[blocked] = 0
        free = free & ~blocked
