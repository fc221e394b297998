"""From least-squares scores to probabilities that mean what they say."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.layers.learned_layer import OUTPUT_GAIN
from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.softmax import softmax

# Never 0, so that the likeliest class is always the one with the highest score.
_RANGE = (0.01, 1000.0)


_SOFTNESS = 0.01
_LEAST_PROBABILITY = 1e-12
_NEWTON_STEPS = 50
_BIAS_PRECISION = 0.25
# Each term's usual coefficient, the precision of that prior, and its least value.
_SCORE_PRIOR = 4.0, 0.1, 0.5
_OTHER_PRIOR = 0.0, 1.0, 0.0
_NETWORK_PRIOR = 1.0, 2.0, 0.0


@dataclass(frozen=True)
class Calibration:
    """From a row's scores to its logits. The default changes nothing, as a regression needs.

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
        """For one row or many. `units` begins with the hidden units."""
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
    # A rare class's scores vary little, and need a slope that is as much steeper.
    shares = rows.weights @ rows.targets / rows.weights.sum()
    steepness = max(0.5 / max(float(shares @ (1 - shares)), 1 / count), 1)
    usual, precision, least = _SCORE_PRIOR
    score_prior = usual * steepness, precision / steepness**2, least
    # Measured from the base rates, so that the biases' prior does not hold the slopes back.
    mean_score, mean_log = shares, _soft_log(shares)
    terms = {
        "score": (rows.scores - mean_score, score_prior),
        "log": (_soft_log(rows.scores) - mean_log, _OTHER_PRIOR),
    }
    usual_bias = np.log(shares + 1 / count)
    if discriminant is not None:
        terms["discriminant"] = rows.scores @ discriminant[0] + discriminant[1], _OTHER_PRIOR
    if network_columns is not None:
        terms["score"] = terms["score"][0], (0.0, score_prior[1], 0.01)
        terms["network"] = _network_logits(rows.units, network_columns), _NETWORK_PRIOR
        usual_bias = np.zeros(classes)
    biases = ((bias, _BIAS_PRECISION, -np.inf) for bias in usual_bias)
    priors = np.array([*(prior for _, prior in terms.values()), *biases])
    features = np.stack([values for values, _ in terms.values()])
    fitted = _minimise(features, _smoothed(rows.targets, count), rows.weights, *priors.T)
    found, matrix = dict(zip(terms, fitted.tolist(), strict=False)), None
    bias = fitted[len(terms) :] - found["score"] * mean_score - found["log"] * mean_log
    if discriminant is not None and (weight := found["discriminant"]):
        matrix, bias = weight * discriminant[0], bias + weight * discriminant[1]
    return Calibration(
        found["score"], found["log"], bias, matrix, found.get("network", 0.0), network_columns
    )


def _minimise(
    features: Array, targets: Array, weights: Array, centre: Array, precision: Array, least: Array
) -> Array:
    """Projected Newton on the terms' coefficients and then the biases. The loss is convex."""
    terms, weighted = len(features), weights[:, None] * targets
    flat = features.reshape(terms, -1)

    def evaluate(x: Array) -> tuple[float, Array]:
        logits = (x[:terms] @ flat).reshape(targets.shape) + x[terms:]
        logits -= logits.max(axis=1, keepdims=True)
        totals = (powers := np.exp(logits)).sum(axis=1)
        loss = weights @ np.log(totals) - np.einsum("ik,ik->", weighted, logits)
        return float(loss + precision @ np.square(x - centre) / 2), powers / totals[:, None]

    x = np.maximum(centre, least)
    loss, shares = evaluate(x)
    for _ in range(_NEWTON_STEPS):
        expected = weights[:, None] * shares
        errors = expected - weighted
        gradient = np.append(flat @ errors.ravel(), errors.sum(axis=0)) + precision * (x - centre)
        centred = features - np.einsum("tik,ik->ti", features, shares)[:, :, None]
        scaled = centred * expected
        hessian = np.diag(precision + np.pad(expected.sum(axis=0), (terms, 0)))
        hessian[:terms, :terms] += np.einsum("sik,tik->st", scaled, centred)
        hessian[:terms, terms:] = np.einsum("tik->tk", scaled)
        hessian[terms:, :terms] = hessian[:terms, terms:].T
        hessian[terms:, terms:] -= matmul(expected.T, shares)
        step, free = np.zeros_like(x), (x > least) | (gradient < 0)
        while True:
            step[free] = -np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
            if not (blocked := free & (x <= least) & (step < 0)).any():
                break
            step[blocked], free = 0, free & ~blocked
        decrease = float(-gradient @ step)
        for size in 0.5 ** np.arange(30):
            new_loss, new_shares = evaluate(moved := np.maximum(x + size * step, least))
            if new_loss <= loss + 1e-12 * abs(loss):
                x, loss, shares = moved, new_loss, new_shares
                break
        if decrease < 1e-10 * (1 + loss):
            break
    return x


def _soft_log(scores: Array) -> Array:
    """The logarithm of a score that is well above 0. Below, it falls in a line to a floor."""
    logs: Array = np.log(np.logaddexp(0, scores / _SOFTNESS) + 1e-4)
    return logs


def _network_logits(units: NDArray[Any], columns: NDArray[np.int64]) -> Array:
    """The network says nothing against a class that it has never seen."""
    shares = np.where(columns < 0, 1, units[..., columns] / OUTPUT_GAIN)
    logits: Array = np.log(shares + _LEAST_PROBABILITY)
    return logits


def _smoothed(targets: Array, count: float) -> Array:
    """As Platt does, allow for one unseen mistake: a clean record is no proof of certainty."""
    doubt = 2 / (count + 2)
    smoothed: Array = targets * (1 - doubt) + doubt / targets.shape[1]
    return smoothed


def leave_one_out(scores: Array, targets: Array, leverage: Array) -> Array:
    """The scores that each row would have had from a fit to all the other rows."""
    residuals: Array = (targets - scores) / (1 - np.minimum(leverage, 0.999))[:, None]
    return targets - residuals


def best_inverse_temperature(scores: Array, targets: Array, weights: Array, count: float) -> float:
    """The inverse temperature with the least log loss on held-out scores of `count` rows."""
    classes = targets.shape[1]
    if classes < 2 or not weights.any():
        return 1.0
    from scipy.optimize import brentq

    earned = (scores * _smoothed(targets, count)).sum(axis=1)

    def slope(log_value: float) -> float:
        expected = (softmax(np.exp(log_value) * scores) * scores).sum(axis=1)
        return float(np.average(expected - earned, weights=weights))

    low, high = np.log(_RANGE)
    if slope(low) >= -1e-12:
        return _RANGE[0]
    if slope(high) <= 0:
        return _RANGE[1]
    return float(np.exp(brentq(slope, low, high, xtol=1e-11)))
