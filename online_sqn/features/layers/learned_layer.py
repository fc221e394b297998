"""A small trained network, frozen for use as a hidden layer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.layers.base import Layer
from online_sqn.features.layers.forward import Dense, dense_layers, forward
from online_sqn.solvers.blas import Array
from online_sqn.solvers.softmax import softmax

OUTPUT_GAIN = 100.0
"""The network's own outputs are this much larger than its other units, and so are penalised
less. A heavy penalty then pulls the model towards the network, and not towards the mean."""

_BLOCK_ROWS = 512


@dataclass(frozen=True)
class LearnedLayer(Layer):
    """A layer whose units are a network's second layer, and then the network's own outputs.

    The weights are trained and stored in float32, but applied in float64, so that a row's units
    do not depend on the batch that it is in.
    """

    scales: Array
    """The standard deviation of each input that the layer reads."""
    sources: NDArray[np.int64]
    """The input that each of the network's features reads."""
    pieces: Array
    """Four rows. A feature is clip((input - offset) × gain, low, high)."""
    first: NDArray[np.float32]
    """A layer's weights, with its bias as the last row. So are the next two."""
    second: NDArray[np.float32]
    head: NDArray[np.float32]
    classes: tuple[Any, ...]
    """The classes whose probabilities the outputs are. A regression has none, and one output."""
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
        """Where the network's own outputs begin among the units."""
        return int(self.second.shape[1])

    def activate(self, encoded: NDArray[Any]) -> Array:
        units = np.empty((len(encoded), self.units))
        # In blocks, so that what lies between the layers stays in the cache.
        for start in range(0, len(encoded), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            features = expand(encoded[rows], self.centre, self.sources, self.pieces)
            *_, hidden, outputs = forward(self._layers, features)
            if self.classes:
                outputs = softmax(outputs)
            units[rows, : self.first_output] = hidden
            units[rows, self.first_output :] = OUTPUT_GAIN * outputs
        return units

    def design_row(self, row: Sequence[float]) -> Array:
        encoded = np.array(row, np.float64)
        features = _clipped(encoded.take(self.sources), self._pieces)
        _, _, hidden, outputs = forward(self._layers, features)
        if self.classes:
            # On a few numbers, Python's max and sum are quicker than NumPy's.
            outputs = np.exp(outputs - max(outputs.tolist()))
            outputs *= OUTPUT_GAIN / sum(outputs.tolist())
        else:
            outputs *= OUTPUT_GAIN
        return np.concatenate([hidden, outputs, encoded[self.first_direct :]])

    @cached_property
    def _pieces(self) -> tuple[Array, ...]:
        return tuple(self.pieces)

    @cached_property
    def _layers(self) -> list[Dense]:
        matrices = [matrix.astype(np.float64) for matrix in (self.first, self.second, self.head)]
        return dense_layers(matrices, self.activation)


def expand(
    encoded: NDArray[Any], centre: Array, sources: NDArray[np.int64], pieces: Array
) -> Array:
    """Rows × the network's features. A missing input takes its value in `centre`."""
    own = encoded[:, : len(centre)].astype(np.float64, copy=False)
    if np.isnan(own.max(initial=0)):
        own = np.where(np.isnan(own), centre, own)
    return _clipped(own.take(sources, axis=1), tuple(pieces))


def _clipped(values: Array, pieces: tuple[Array, ...]) -> Array:
    """Turn each feature's input into the feature, in place."""
    offset, gain, low, high = pieces
    values -= offset
    values *= gain
    np.maximum(values, low, out=values)
    np.minimum(values, high, out=values)
    return values
