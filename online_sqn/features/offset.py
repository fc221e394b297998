"""The point from which least squares takes its Newton step, under a log link.

With m = exp(offset), a row enters the sums with its weight times m, and with the working target
offset + y / m - 1. Both depend only on the row and the offset, so the state is still a sum.

The solution s is on the log scale. The prediction is not exp(s) but m × (1 + s - offset), which is
the same for a small step. For a large one, as for an id that the offset does not know, exp(s) would
overshoot by far, while this is the id's own mean. It also makes predictions add up to the targets.
"""

from __future__ import annotations

import numpy as np

from online_sqn.solvers.blas import Array

_KNEE = 0.1
"""Where a step would leave less than this share of m, the rest fades to 0 and stays positive."""


def working_rows(offsets: Array, targets: Array, weights: Array) -> tuple[Array, Array]:
    """The targets and the weights that least squares is given."""
    means = np.exp(offsets)
    return offsets[:, None] + targets / means[:, None] - 1, weights * means


def means_after_step(offsets: Array, solutions: Array, *, positive: bool) -> Array:
    """Rows × 1: the predicted targets, from the least-squares solution at each row."""
    factors = 1 + solutions - offsets[:, None]
    if positive:
        faded = _KNEE * np.exp(np.minimum(factors / _KNEE - 1, 0))
        factors = np.where(factors < _KNEE, faded, factors)
    means: Array = np.exp(offsets)[:, None] * factors
    return means
