"""From logits to probabilities."""

import numpy as np

from online_sqn.solvers.blas import NARROW, Array


def softmax(logits: Array) -> Array:
    """Along the last axis, of one row or many."""
    # NumPy reduces a short axis very slowly, unless it is the outer one in memory.
    powers = np.array(logits, order="F" if logits.shape[-1] < NARROW else "K")
    powers -= powers.max(axis=-1, keepdims=True)
    np.exp(powers, out=powers)
    powers /= powers.sum(axis=-1, keepdims=True)
    return powers
