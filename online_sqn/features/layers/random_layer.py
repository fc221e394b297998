"""The classic hidden layer of an extreme learning machine, whose weights are drawn."""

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

GRID_LIMIT = 511
"""The largest scaled input of a layer that works in whole numbers."""

_STRIP_CELLS = 2**16
_gemv: Any = blas.dgemv
_idamax: Any = blas.idamax


@dataclass(frozen=True)
class RandomLayer(Layer):
    """A hidden layer whose weights are drawn and not trained.

    It computes activation(clip((x - centre) · gain) @ weights + bias) of the leading inputs x.

    A layer over many inputs is in float32. Its scaled inputs are whole numbers, and a unit's
    weights are whole multiples of a power of two, small enough that every partial sum is exact.
    So a row's activations do not depend on its batch, the BLAS or the machine.
    """

    gain: Array
    limit: float
    """Scaled inputs are clipped here, so that one wild value cannot swamp the sums."""
    weights: NDArray[Any]
    bias: NDArray[Any]

    @property
    def units(self) -> int:
        return len(self.bias)

    @property
    def spans(self) -> Array:
        return 1 / self.gain

    @cached_property
    def is_exact(self) -> bool:
        """Whether this is a float32 layer that works in whole numbers."""
        return bool(self.weights.dtype == np.float32)

    @cached_property
    def _takes_bytes(self) -> bool:
        """Whether scaling leaves a byte, such as a pixel, as it is."""
        return self.is_exact and bool((self.gain == 1).all() and not self.centre.any())

    def scaled(self, encoded: NDArray[Any]) -> NDArray[Any]:
        """The inputs that the layer reads, centred, scaled and clipped. A missing one is 0."""
        own = encoded[:, : len(self.centre)]
        if own.dtype == np.uint8 and self._takes_bytes:
            return own.astype(np.float32)
        if not self.is_exact:
            return self._clipped(own)
        # A few rows at a time, so that the float64 intermediates stay in the CPU cache.
        whole = np.empty(own.shape, np.float32)
        step = _STRIP_CELLS // own.shape[1] + 1
        for start in range(0, len(own), step):
            strip = slice(start, start + step)
            scaled = self._clipped(own[strip])
            whole[strip] = np.rint(scaled, out=scaled)
        return whole

    def _clipped(self, own: NDArray[Any]) -> Array:
        scaled = own.astype(np.float64)
        if self.centre.any():
            scaled -= self.centre
        scaled *= self.gain
        # A NaN fails this test too.
        if not (-self.limit <= scaled.min(initial=0) and scaled.max(initial=0) <= self.limit):
            np.clip(scaled, -self.limit, self.limit, out=scaled)
            scaled[np.isnan(scaled)] = 0
        return scaled

    def activate(self, encoded: NDArray[Any]) -> NDArray[Any]:
        units = matmul(self.scaled(encoded), self.weights)
        units += self.bias
        return activated(units, self.activation, self._zeros)

    def design_row(self, row: Sequence[float]) -> Array:
        encoded = np.array(row, np.float64)
        scaled = encoded[: len(self.centre)] - self.centre
        scaled *= self.gain
        # Only the batch path rounds and clips. `_idamax` finds the largest magnitude.
        if self.is_exact or not scaled.size or abs(scaled[_idamax(scaled)]) > self.limit:
            units = self.activate(encoded[None])[0]
        else:
            units = _gemv(1.0, self._row_weights, scaled, 1.0, self.bias)
            units = activated(units, self.activation, self._zeros)
        return np.concatenate([units, encoded[self.first_direct :]])

    @cached_property
    def _row_weights(self) -> Array:
        """The weights in the layout that `dgemv` takes without a copy."""
        return np.asfortranarray(self.weights.T)

    @cached_property
    def _zeros(self) -> NDArray[Any]:
        return np.zeros_like(self.bias)
