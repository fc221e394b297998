"""Choosing a weighted mean of experts from their past errors, if it clearly beats the first."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from online_sqn.solvers.blas import Array

_LEAST_GAIN = 0.03
"""The share of the first expert's squared error that a mix must save."""
_MOST_LOSS = 0.05
"""The share that it may add in any one trial."""
_LEAST_CONSISTENCY = 1.5
"""The least ratio of the blocks' total gain to its norm. That takes three good blocks or more."""
_STRENGTHS = (1.0, 0.5, 0.25)
_JITTER = 1e-9


class Evidence(NamedTuple):
    """How the experts did in one trial."""

    products: Array
    """For each block of rows, the products of the experts' errors with each other."""
    weight: float
    """Of all those rows."""


class Mix(NamedTuple):
    """A weighted mean of the experts."""

    shares: Array
    """One for each expert. None is negative, and they add up to 1."""
    noise: float
    """Its mean squared error."""


def proven_mix(trials: Sequence[Evidence]) -> Mix | None:
    """The best mix over all the trials, weakened until it does little harm in any.

    None unless it has clearly and consistently beaten the first expert.
    """
    blocks = np.sum([trial.products for trial in trials], axis=0)
    total = blocks.sum(axis=0)
    if not (total[0, 0] > 0 and np.isfinite(total).all()):
        return None
    best = _least_error_shares(total / total[0, 0])
    first_alone = np.eye(len(best))[0]
    for strength in _STRENGTHS:
        shares = first_alone + strength * (best - first_alone)
        is_harmless = all(_does_little_harm(shares, trial.products) for trial in trials)
        if is_harmless and _clearly_gains(shares, blocks):
            weight = sum(trial.weight for trial in trials)
            return Mix(shares, max(float(shares @ total @ shares), 0.0) / weight)
    return None


def _least_error_shares(products: Array) -> Array:
    """Minimise sᵀPs on the simplex. Up to scale, that is the s ≥ 0 that minimises sᵀPs - 2Σs."""
    from scipy.optimize import nnls

    # Two experts can be the same, and one can be perfect.
    jitter = np.diag(_JITTER * (1 + products.diagonal()))
    root = np.linalg.cholesky(products + jitter)
    right = np.linalg.solve(root, np.ones(len(root)))
    shares: Array = nnls(root.T, right, maxiter=100 * len(root))[0]
    shares /= shares.sum()
    return shares


def _gains(shares: Array, blocks: Array) -> Array:
    """The error that the mix saves in each block, as a share of the first expert's total."""
    first = blocks[:, 0, 0]
    gains: Array = (first - blocks @ shares @ shares) / (first.sum() or 1)
    return gains


def _does_little_harm(shares: Array, blocks: Array) -> bool:
    return bool(_gains(shares, blocks).sum() >= -_MOST_LOSS)


def _clearly_gains(shares: Array, blocks: Array) -> bool:
    gains = _gains(shares, blocks)
    by_luck = _LEAST_CONSISTENCY * float(np.linalg.norm(gains))
    return bool(gains.sum() > max(_LEAST_GAIN, by_luck))
