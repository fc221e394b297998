"""The forward pass of the network, for training and for use, on one row or many."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas

from online_sqn.features.layers.base import Activation, activated
from online_sqn.solvers.blas import matmul

_gemv: Any = blas.dgemv


class Dense(NamedTuple):
    """One fully connected layer."""

    weights: NDArray[Any]
    bias: NDArray[Any]
    activation: Activation | None
    zeros: NDArray[Any]
    """One for each unit. NumPy's maximum is twice as fast with these as with a scalar."""


def dense_layers(matrices: Sequence[NDArray[Any]], activation: Activation) -> list[Dense]:
    """Views of the network's three matrices, each of which has its bias as the last row."""
    activations: tuple[Activation | None, ...] = ("relu", activation, None)
    return [
        Dense(matrix[:-1], matrix[-1], own, np.zeros(matrix.shape[1], matrix.dtype))
        for matrix, own in zip(matrices, activations, strict=True)
    ]


def forward(
    layers: Sequence[Dense],
    features: NDArray[Any],
    activate: Callable[[NDArray[Any], Activation, NDArray[Any]], NDArray[Any]] = activated,
    masks: Sequence[NDArray[Any]] = (),
) -> list[NDArray[Any]]:
    """The features, each hidden layer's units, and the outputs.

    `features` is a matrix of rows, or a single row in float64. `masks` are for dropout.
    """
    values = [features]
    units = features
    for weights, bias, activation, zeros in layers:
        if units.ndim == 1:
            units = _gemv(1.0, weights.T, units, 1.0, bias)
        else:
            units = matmul(units, weights)
            units += bias
        if activation is not None:
            units = activate(units, activation, zeros)
            if masks:
                units *= masks[len(values) - 1]
        values.append(units)
    return values
