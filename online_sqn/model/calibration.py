"""From least-squares scores to probabilities that mean what they say."""

import numpy as np
from scipy.optimize import brentq

from online_sqn.solvers.blas import Array

# Never 0, so that the likeliest class is always the one with the highest score.
_SHARPNESS_RANGE = (0.01, 1000.0)


def softmax(scores: Array, sharpness: float | Array) -> Array:
    powers = np.exp(sharpness * (scores - scores.max(axis=-1, keepdims=True)))
    shares: Array = powers / powers.sum(axis=-1, keepdims=True)
    return shares


def leave_one_out(scores: Array, targets: Array, leverage: Array) -> Array:
    """The scores that each row would have had from a fit to all the other rows."""
    residuals: Array = (targets - scores) / (1 - np.minimum(leverage, 0.999))[:, None]
    return targets - residuals


def best_sharpness(scores: Array, targets: Array, weights: Array, count: float) -> float:
    """The inverse temperature with the least log loss on held-out scores of `count` rows."""
    classes = targets.shape[1]
    if classes < 2 or not weights.any():
        return 1.0
    # As Platt does, allow for one unseen mistake: a clean record is no proof of certainty.
    doubt = 2 / (count + 2)
    earned = (scores * (targets * (1 - doubt) + doubt / classes)).sum(axis=1)

    def slope(log_sharpness: float) -> float:
        expected = (softmax(scores, np.exp(log_sharpness)) * scores).sum(axis=1)
        return float(np.average(expected - earned, weights=weights))

    low, high = np.log(_SHARPNESS_RANGE)
    if slope(low) >= -1e-12:
        return _SHARPNESS_RANGE[0]
    if slope(high) <= 0:
        return _SHARPNESS_RANGE[1]
    return float(np.exp(brentq(slope, low, high, xtol=1e-11)))
