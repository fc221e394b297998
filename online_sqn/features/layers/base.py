"""What the design asks of a hidden layer, and the activations that layers share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.caching import WithCaches
from online_sqn.solvers.blas import Array

Activation: TypeAlias = Literal["relu", "sigmoid", "tanh"]


@dataclass(frozen=True)
class Layer(WithCaches, ABC):
    """A fixed function of the leading inputs, whose outputs are columns of the design."""

    activation: Activation
    first_direct: int
    """The inputs from this one on also bypass the layer, as direct links."""
    centre: Array
    """A typical value of each input that the layer reads. A missing one takes this value."""

    @property
    @abstractmethod
    def units(self) -> int: ...

    @property
    @abstractmethod
    def spans(self) -> Array:
        """How far each input usually is from its centre."""

    @abstractmethod
    def activate(self, encoded: NDArray[Any]) -> NDArray[Any]:
        """Rows × units."""

    @abstractmethod
    def design_row(self, row: Sequence[float]) -> Array:
        """The units and direct links of one row with no gaps, in fewer calls than a batch takes."""

    def same_as(self, other: Layer) -> bool:
        return type(self) is type(other) and all(
            np.array_equal(getattr(self, field.name), getattr(other, field.name))
            for field in fields(self)
        )


def activated(units: NDArray[Any], activation: Activation, zeros: NDArray[Any]) -> NDArray[Any]:
    """In place where it can be. NumPy's maximum is twice as fast with `zeros` as with a scalar."""
    if activation == "relu":
        np.maximum(units, zeros, out=units)
        return units
    from scipy.special import expit

    # In float32 these would differ from one processor to the next in the 7th digit.
    units = units.astype(np.float64, copy=False)
    (expit if activation == "sigmoid" else np.tanh)(units, out=units)
    return units
