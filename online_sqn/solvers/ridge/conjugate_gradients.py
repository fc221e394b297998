"""Conjugate gradients for several right-hand sides at once."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

from online_sqn.errors import PrecisionWarning
from online_sqn.solvers.blas import Array

_MOST_ITERATIONS = 5000


def conjugate_gradients(
    times: Callable[[Array], Array], right: Array, diagonal: Array, tolerance: float
) -> Array:
    """Solve for each column of `right`, with a diagonal preconditioner."""
    # In column order, since NumPy is slow along rows of a few numbers.
    residual = np.array(right, order="F")
    x = np.zeros_like(residual)
    inverse = 1 / diagonal
    direction = residual * inverse
    scratch = np.empty_like(residual)
    size = _dots(residual, direction)
    goal = tolerance**2 * size
    for _ in range(_MOST_ITERATIONS):
        is_active = size > goal
        if not is_active.any():
            return np.ascontiguousarray(x)
        image = np.asfortranarray(times(direction))
        curvature = _dots(direction, image)
        # With no penalty, only rounding is left once a direction has no curvature.
        goal[curvature <= 0] = np.inf
        is_active &= curvature > 0
        step = np.divide(size, curvature, out=np.zeros_like(size), where=is_active)
        x += np.multiply(step, direction, out=scratch)
        residual -= np.multiply(step, image, out=scratch)
        scaled = np.multiply(residual, inverse, out=scratch)
        before = size
        size = _dots(residual, scaled)
        direction *= np.divide(size, before, out=np.zeros_like(size), where=is_active)
        direction += scaled
    warnings.warn(
        'The sparse block\'s solution has not converged. A larger l2, or "auto", would let it.',
        PrecisionWarning,
        stacklevel=2,
    )
    return np.ascontiguousarray(x)


def _dots(left: Array, right: Array) -> Array:
    """Of each pair of columns. `np.vecdot` would wake NumPy's own BLAS threads."""
    dots: Array = np.einsum("ij,ij->j", left, right)
    return dots
