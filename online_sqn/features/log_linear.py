"""A frozen linear function of a row, which estimates the logarithm of its target's size."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.solvers.blas import Array


@dataclass(frozen=True)
class LogLinear:
    """Its columns and its value are held to ranges, since it is the argument of an exponential."""

    sources: NDArray[np.int64]
    """The inputs that it reads."""
    units: NDArray[np.int64]
    """The hidden units that it reads. Their columns come after the inputs'."""
    centre: Array
    """A typical value of each column. A missing one takes this value."""
    low: Array
    high: Array
    weights: Array
    at_centre: float
    least: float
    most: float

    def of(self, encoded: NDArray[Any], units: NDArray[Any] | None = None) -> Array:
        """Its value for each row."""
        columns = read_columns(encoded, self.sources, units, self.units)
        centred = np.nan_to_num(columns.clip(self.low, self.high) - self.centre)
        # Not by BLAS, so that a row's value does not depend on its batch.
        values: Array = (centred * self.weights).sum(axis=1) + self.at_centre
        return values.clip(self.least, self.most)

    def same_as(self, other: LogLinear) -> bool:
        names = [field.name for field in fields(self)]
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)


def read_columns(
    encoded: NDArray[Any],
    sources: NDArray[np.int64],
    units: NDArray[Any] | None,
    read_units: NDArray[np.int64],
) -> Array:
    """Rows × the columns that a `LogLinear` reads."""
    columns = encoded.take(sources, axis=1).astype(np.float64, copy=False)
    if not len(read_units):
        return columns
    assert units is not None
    return np.hstack([columns, units.take(read_units, axis=1)])


def ranges_of(columns: Array, centre: Array) -> tuple[Array, Array]:
    """Each column's lowest and highest value. One that is always missing has only its centre."""
    return np.fmin(np.fmin.reduce(columns), centre), np.fmax(np.fmax.reduce(columns), centre)
