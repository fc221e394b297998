"""The loss for counts and amounts, whose noise grows with their size."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.losses.squared import SquaredLoss
from online_sqn.solvers.blas import Array

_VARIANCE_AT_ZERO = 0.05
"""As a share of the mean target."""
_LARGEST_OUTPUT = 20
"""Of a network, whose targets have a mean of 1. It keeps an exponential within float32."""


class PoissonLoss(SquaredLoss):
    """Poisson's deviance under a log link, which gives the mean of any target that is not negative.

    Least squares takes one Newton step from the spec's `Offset`. That also maps the solution back,
    so targets and scores keep the target's own units, as they do under the squared loss.
    """

    def row_losses(self, scores: Array, encoded: Array) -> Array:
        """The deviance for a variance of |mean| + c, which is finite at 0 and below it too."""
        least = _VARIANCE_AT_ZERO * float(np.abs(encoded).mean()) or 1.0
        targets = encoded[:, 0]
        means = scores[:, 0]
        slopes = np.sign(means) * np.log1p(np.abs(means) / least)
        gaps = _potential(targets, least) - _potential(means, least) - slopes * (targets - means)
        deviances: Array = 2 * np.maximum(gaps, 0)
        return deviances

    def network_gradient(self, outputs: NDArray[Any], encoded: NDArray[Any]) -> NDArray[Any]:
        np.exp(outputs.clip(-_LARGEST_OUTPUT, _LARGEST_OUTPUT), out=outputs)
        outputs -= encoded
        return outputs

    def network_loss(self, outputs: Array, encoded: NDArray[Any], weights: NDArray[Any]) -> float:
        outputs = outputs.clip(-_LARGEST_OUTPUT, _LARGEST_OUTPUT)
        return float(np.mean(weights * (np.exp(outputs) - encoded * outputs)[:, 0]))


def _potential(values: Array, least: float) -> Array:
    """The function whose second derivative is 1 / (|value| + least)."""
    sizes = np.abs(values)
    potential: Array = (sizes + least) * np.log1p(sizes / least) - sizes
    return potential
