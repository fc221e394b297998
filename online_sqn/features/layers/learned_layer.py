"""A small trained network, frozen for use as a hidden layer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas

from online_sqn.features.layers.base import Layer, activated
from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.softmax import softmax

OUTPUT_GAIN = 100.0
"""The network's own outputs are this much larger than its other units, and so are penalised
less. A heavy penalty then pulls the model towards the network, and not towards the mean."""

_BLOCK_ROWS = 512
_gemv: Any = blas.dgemv


@dataclass(frozen=True)
class LearnedLayer(Layer):
    """Its units are the network's second layer, and then the network's own outputs.

    The weights are trained and stored in float32, but applied in float64, so that a row's units
    do not depend on the batch that it is in.
    """

    scales: Array
    sources: NDArray[np.int64]
    """The input that each of the network's features reads."""
    pieces: Array
    """Four rows. A feature is clip((input - offset) × gain, low, high)."""
    first: NDArray[np.float32]
    """A layer's weights, with its bias as the last row. So are the next two."""
    second: NDArray[np.float32]
    head: NDArray[np.float32]
    classes: tuple[Any, ...]
    """Whose probabilities the outputs are. A regression has none, and one output."""
    optimism: float
    """How much lower a regression's squared error was on the training rows than on others."""

    @property
    def units(self) -> int:
        return int(self.second.shape[1] + self.head.shape[1])

    @property
    def spans(self) -> Array:
        return self.scales

    @property
    def first_output(self) -> int:
        return int(self.second.shape[1])

    def activate(self, encoded: NDArray[Any]) -> Array:
        (w1, b1, zeros1), (w2, b2, zeros2), (w3, b3, _) = self._layers
        units = np.empty((len(encoded), self.units))
        # In blocks, so that what lies between the layers stays in the cache.
        for start in range(0, len(encoded), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            hidden = matmul(expand(encoded[rows], self.centre, self.sources, self.pieces), w1)
            hidden += b1
            hidden = matmul(activated(hidden, "relu", zeros1), w2)
            hidden += b2
            units[rows, : len(b2)] = hidden = activated(hidden, self.activation, zeros2)
            outputs = matmul(hidden, w3) + b3
            units[rows, len(b2) :] = OUTPUT_GAIN * (softmax(outputs) if self.classes else outputs)
        return units

    def design_row(self, row: Sequence[float]) -> Array:
        (w1, b1, zeros1), (w2, b2, zeros2), (w3, b3, _) = self._layers
        encoded, (offset, gain, low, high) = np.array(row, np.float64), self._pieces
        features = np.minimum(np.maximum((encoded[self.sources] - offset) * gain, low), high)
        hidden = np.maximum(_gemv(1.0, w1.T, features, 1.0, b1), zeros1)
        hidden = activated(_gemv(1.0, w2.T, hidden, 1.0, b2), self.activation, zeros2)
        outputs = _gemv(1.0, w3.T, hidden, 1.0, b3)
        if self.classes:
            outputs = np.exp(outputs - max(outputs.tolist()))
        outputs *= OUTPUT_GAIN / (sum(outputs.tolist()) if self.classes else 1)
        return np.concatenate([hidden, outputs, encoded[self.first_direct :]])

    @cached_property
    def _pieces(self) -> tuple[Array, ...]:
        return tuple(self.pieces)

    @cached_property
    def _layers(self) -> list[tuple[Array, Array, Array]]:
        wide = (part.astype(np.float64) for part in (self.first, self.second, self.head))
        return [(part[:-1], part[-1], np.zeros(part.shape[1])) for part in wide]


def expand(
    encoded: NDArray[Any], centre: Array, sources: NDArray[np.int64], pieces: Array
) -> Array:
    """Rows × the network's features."""
    own = encoded[:, : len(centre)].astype(np.float64, copy=False)
    if np.isnan(own.max(initial=0)):
        own = np.where(np.isnan(own), centre, own)
    offset, gain, low, high = pieces
    features: Array = own.take(sources, axis=1)
    features -= offset
    features *= gain
    np.maximum(features, low, out=features)
    np.minimum(features, high, out=features)
    return features
