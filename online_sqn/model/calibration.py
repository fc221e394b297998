"""From least-squares scores to probabilities that mean what they say."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from online_sqn.solvers.blas import Array

# Never 0, so that the likeliest class is always the one with the highest score.
_RANGE = (0.01, 1000.0)


@dataclass(frozen=True)
class Calibration:
    """From scores to logits. The default changes nothing, as a regression needs."""

    inverse_temperature: float = 1.0

    def logits(self, scores: Array) -> Array:
        return self.inverse_temperature * scores


def softmax(logits: Array) -> Array:
    powers = np.exp(logits - logits.max(axis=-1, keepdims=True))
    shares: Array = powers / powers.sum(axis=-1, keepdims=True)
    return shares


def leave_one_out(scores: Array, targets: Array, leverage: Array) -> Array:
    """The scores that each row would have had from a fit to all the other rows."""
    residuals: Array = (targets - scores) / (1 - np.minimum(leverage, 0.999))[:, None]
    return targets - residuals


def best_inverse_temperature(scores: Array, targets: Array, weights: Array, count: float) -> float:
    """The inverse temperature with the least log loss on held-out scores of `count` rows."""
    classes = targets.shape[1]
    if classes < 2 or not weights.any():
        return 1.0
    # As Platt does, allow for one unseen mistake: a clean record is no proof of certainty.
    doubt = 2 / (count + 2)
    earned = (scores * (targets * (1 - doubt) + doubt / classes)).sum(axis=1)

    def slope(log_value: float) -> float:
        expected = (softmax(np.exp(log_value) * scores) * scores).sum(axis=1)
        return float(np.average(expected - earned, weights=weights))

    low, high = np.log(_RANGE)
    if slope(low) >= -1e-12:
        return _RANGE[0]
    if slope(high) <= 0:
        return _RANGE[1]
    return float(np.exp(brentq(slope, low, high, xtol=1e-11)))
