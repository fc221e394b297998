"""Turning least-squares scores into calibrated probabilities."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.layers.learned_layer import OUTPUT_GAIN
from online_sqn.model.calibration_solver import Prior, minimise_log_loss
from online_sqn.solvers.blas import Array
from online_sqn.solvers.softmax import softmax

_RANGE = (0.01, 1000.0)
"""Of the inverse temperature. Never 0, so that the highest score is always the likeliest class."""
_SOFTNESS = 0.01
_SOFT_LOG_FLOOR = 1e-4
_LEAST_PROBABILITY = 1e-12
_MOST_LEVERAGE = 0.999
_BIAS_PRECISION = 0.25
_SCORE_PRIOR = Prior(usual=4.0, precision=0.1, least=0.5)
_OTHER_PRIOR = Prior(usual=0.0, precision=1.0, least=0.0)
_NETWORK_PRIOR = Prior(usual=1.0, precision=2.0, least=0.0)


@dataclass(frozen=True)
class Calibration:
    """Maps a row's scores to its logits. The default changes nothing, as a regression needs.

    The logits are a bias for each class plus four terms, each with one coefficient: the scores,
    their logarithms, a linear discriminant of them, and a learned layer's log probabilities.
    """

    inverse_temperature: float = 1.0
    log_weight: float = 0.0
    """A least-squares score estimates a probability, so its logarithm is a natural logit."""
    bias: Array | None = None
    discriminant: Array | None = None
    """Classes × classes. It recovers a middle class, whose own score is flat."""
    network_weight: float = 0.0
    network_columns: NDArray[np.int64] | None = None
    """The hidden unit that holds each class's probability, or -1 for a class that came later."""

    def logits(self, scores: Array, units: NDArray[Any] | None = None) -> Array:
        """The logits of one row or many. `units` begins with the hidden units."""
        logits = self.inverse_temperature * scores
        if self.bias is not None:
            logits += self.bias
        if self.log_weight:
            logits += self.log_weight * _soft_log(scores)
        if self.discriminant is not None:
            logits += scores @ self.discriminant
        if self.network_weight and units is not None and self.network_columns is not None:
            logits += self.network_weight * _network_logits(units, self.network_columns)
        return logits


class CalibrationRows(NamedTuple):
    """The rows that a calibration is fitted to."""

    scores: Array
    """Each from a fit that left the row out."""
    units: Array
    targets: Array
    weights: Array


def fit_logistic(
    rows: CalibrationRows,
    count: float,
    discriminant: tuple[Array, Array] | None,
    network_columns: NDArray[np.int64] | None,
) -> Calibration:
    """The calibration with the least log loss, under a prior that matters only for few rows.

    `count` is the number of rows that the model has learned. A discriminant is a matrix and a bias.
    """
    classes = rows.targets.shape[1]
    if classes < 2 or not rows.weights.any():
        return Calibration()
    shares = rows.weights @ rows.targets / rows.weights.sum()
    has_network = network_columns is not None

    # Measured from the base rates, so that the biases' prior does not hold the slopes back.
    log_shares = _soft_log(shares)
    terms = {"score": rows.scores - shares, "log": _soft_log(rows.scores) - log_shares}
    priors = [_score_prior(shares, count, has_network=has_network), _OTHER_PRIOR]
    if discriminant is not None:
        matrix, offset = discriminant
        terms["discriminant"] = rows.scores @ matrix + offset
        priors.append(_OTHER_PRIOR)
    if network_columns is not None:
        terms["network"] = _network_logits(rows.units, network_columns)
        priors.append(_NETWORK_PRIOR)
    usual_biases = np.zeros(classes) if has_network else np.log(shares + 1 / count)
    priors += [Prior(usual, _BIAS_PRECISION, -np.inf) for usual in usual_biases]

    features = np.stack(list(terms.values()))
    fitted = minimise_log_loss(features, _smoothed(rows.targets, count), rows.weights, priors)
    coefficients = dict(zip(terms, fitted[: len(terms)].tolist(), strict=True))

    # The constant part of each term goes into the bias.
    bias = fitted[len(terms) :] - coefficients["score"] * shares - coefficients["log"] * log_shares
    weighted_matrix = None
    if discriminant is not None and coefficients["discriminant"]:
        weighted_matrix = coefficients["discriminant"] * matrix
        bias = bias + coefficients["discriminant"] * offset
    return Calibration(
        inverse_temperature=coefficients["score"],
        log_weight=coefficients["log"],
        bias=bias,
        discriminant=weighted_matrix,
        network_weight=coefficients.get("network", 0.0),
        network_columns=network_columns,
    )


def _score_prior(shares: Array, count: float, *, has_network: bool) -> Prior:
    """The prior on the scores' coefficient, for classes with these shares of the rows."""
    # A rare class's scores vary little, and need a slope that is as much steeper.
    variance = max(float(shares @ (1 - shares)), 1 / count)
    steepness = max(0.5 / variance, 1)
    precision = _SCORE_PRIOR.precision / steepness**2
    if has_network:
        # The network's own probabilities are the starting point, and the scores only add to them.
        return Prior(usual=0.0, precision=precision, least=0.01)
    return Prior(_SCORE_PRIOR.usual * steepness, precision, _SCORE_PRIOR.least)


def _soft_log(scores: Array) -> Array:
    """A logarithm, up to a constant, that also takes scores of 0 and below.

    Below 0 it falls linearly to a floor.
    """
    logs: Array = np.log(np.logaddexp(0, scores / _SOFTNESS) + _SOFT_LOG_FLOOR)
    return logs


def _network_logits(units: NDArray[Any], columns: NDArray[np.int64]) -> Array:
    """A learned layer's log probabilities. A class that it has never seen gets no penalty."""
    shares = np.where(columns < 0, 1, units[..., columns] / OUTPUT_GAIN)
    logits: Array = np.log(shares + _LEAST_PROBABILITY)
    return logits


def _smoothed(targets: Array, count: float) -> Array:
    """Label smoothing as in Platt scaling: allow for one mistake that has not been seen yet."""
    doubt = 2 / (count + 2)
    smoothed: Array = targets * (1 - doubt) + doubt / targets.shape[1]
    return smoothed


def leave_one_out(scores: Array, targets: Array, leverage: Array) -> Array:
    """The scores that each row would have had from a fit to all the other rows."""
    residuals: Array = (targets - scores) / (1 - np.minimum(leverage, _MOST_LEVERAGE))[:, None]
    return targets - residuals


def best_inverse_temperature(scores: Array, targets: Array, weights: Array, count: float) -> float:
    """The inverse temperature with the least log loss on held-out scores of `count` rows."""
    classes = targets.shape[1]
    if classes < 2 or not weights.any():
        return 1.0
    from scipy.optimize import brentq

    target_scores = (scores * _smoothed(targets, count)).sum(axis=1)

    def slope(log_value: float) -> float:
        """The log loss's derivative by the inverse temperature, whose logarithm is given."""
        expected = (softmax(np.exp(log_value) * scores) * scores).sum(axis=1)
        return float(np.average(expected - target_scores, weights=weights))

    low, high = np.log(_RANGE)
    if slope(low) >= -1e-12:
        return _RANGE[0]
    if slope(high) <= 0:
        return _RANGE[1]
    return float(np.exp(brentq(slope, low, high, xtol=1e-11)))
