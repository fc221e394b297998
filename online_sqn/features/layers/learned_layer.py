"""A small trained network, frozen for use as a hidden layer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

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
_PLAIN = np.array([0, 1, 0, 1])
"""The `pieces` of a feature that leaves a value from 0 to 1 as it is."""


@dataclass(frozen=True)
class LearnedLayer(Layer):
    """A layer whose units are a network's second layer, and then the network's own outputs.

    The weights are trained and stored in float32.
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
    in_float32: bool = False
    """Whether batches go through it in float32 too, which is twice as fast.

    A row's units then depend on its batch in the 7th digit, so only a renewed layer does that."""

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
            *_, hidden, outputs = forward(self._batch_layers, self._features(encoded[rows]))
            if self.classes:
                outputs = softmax(outputs.astype(np.float64, copy=False))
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

    def _features(self, encoded: NDArray[Any]) -> NDArray[Any]:
        if self.in_float32:
            return expand_to_float32(encoded, self.centre, self.sources, self.pieces)
        return expand(encoded, self.centre, self.sources, self.pieces)

    @cached_property
    def _batch_layers(self) -> list[Dense]:
        if not self.in_float32:
            return self._layers
        return dense_layers([self.first, self.second, self.head], self.activation)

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
    # `take` would first copy columns into rows.
    is_by_columns = own.strides[0] < own.strides[1]
    return _clipped(own[:, sources] if is_by_columns else own.take(sources, 1), tuple(pieces))


def expand_to_float32(
    encoded: NDArray[Any], centre: Array, sources: NDArray[np.int64], pieces: Array
) -> NDArray[np.float32]:
    """`expand`, which is spared the leading inputs that are features as they stand.

    Those are one-hot values, of which there can be hundreds.
    """
    is_plain = (sources == np.arange(len(sources))) & (pieces.T == _PLAIN).all(axis=1)
    plain = int(np.argmin(np.append(is_plain, False)))
    order: Literal["C", "F"] = "F" if encoded.strides[0] < encoded.strides[1] else "C"
    features = np.empty((len(encoded), len(sources)), np.float32, order)
    with np.errstate(over="ignore"):
        features[:, :plain] = encoded[:, :plain]
    leading = features[:, :plain]
    if not 0 <= leading.min(initial=0) <= leading.max(initial=0) <= 1:
        plain = 0
    first = int(sources[plain:].min(initial=len(centre)))
    others = expand(encoded[:, first:], centre[first:], sources[plain:] - first, pieces[:, plain:])
    features[:, plain:] = others
    return features


def _clipped(values: Array, pieces: tuple[Array, ...]) -> Array:
    """Turn each feature's input into the feature, in place."""
    offset, gain, low, high = pieces
    values -= offset
    values *= gain
    np.maximum(values, low, out=values)
    np.minimum(values, high, out=values)
    return values
