"""Weighted means and centred co-moments: the information form with an intercept."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from online_sqn.solvers.blas import Array, matmul, subtract_from_rows
from online_sqn.solvers.information import Information, Precision, no_information


@dataclass
class Moments:
    """Σw, the mean m and Σw(z - m)(z - m)ᵀ of rows z, by the pairwise update of Chan et al.

    The mean is kept as `origin + offset`, with the offset holding what the origin rounds away.
    A Unix timestamp would otherwise lose at each update the digits in which its rows differ.
    """

    origin: Array
    offset: Array
    spread: Information
    weight: float = 0.0
    squared_weight: float = 0.0

    @classmethod
    def empty(cls, size: int, precision: Precision) -> Moments:
        return cls(np.zeros(size), np.zeros(size), no_information(size, precision))

    @property
    def mean(self) -> Array:
        return self.origin + self.offset

    @property
    def count(self) -> float:
        """How many rows the evidence is worth: Kish's effective sample size.

        It ignores the weights' unit. Σw would take large ones as proof that there is no noise.
        """
        if not self.squared_weight:
            return float(self.weight > 0)
        return self.weight / self.squared_weight * self.weight

    def copy(self) -> Moments:
        return replace(self, spread=self.spread.copy())

    def add_rows(self, rows: Array, weights: Array) -> None:
        """Add rows, overwriting them."""
        weight = float(weights.sum())
        if not weight:
            return
        # Shifting by one of the rows leaves a constant column exactly zero.
        origin = rows[weights.argmax()].copy()
        subtract_from_rows(rows, origin)
        offset = matmul(weights[None], rows)[0] / weight
        subtract_from_rows(rows, offset)
        if (weights != 1).any():
            rows *= np.sqrt(weights)[:, None]
        self.spread.add_rows(rows)
        self._join(origin, offset, weight, float(np.square(weights).sum()))

    def add(self, other: Moments, factor: float = 1.0) -> None:
        """Add another's rows, with their weights multiplied by `factor`."""
        if weight := factor * other.weight:
            self.spread.add(other.spread, factor)
            self._join(other.origin, other.offset, weight, factor**2 * other.squared_weight)

    def decay(self, factor: float) -> None:
        self.spread.scale(factor)
        self.weight *= factor
        self.squared_weight *= factor**2

    def transformed(self, transform: Any) -> Moments:
        """The moments that the rows z @ transform would have given."""
        return replace(
            self,
            origin=self.origin @ transform,
            offset=self.offset @ transform,
            spread=self.spread.transformed(transform),
        )

    def _join(self, origin: Array, offset: Array, weight: float, squared_weight: float) -> None:
        total = self.weight + weight
        gap = (origin - self.origin) + (offset - self.offset)
        if self.weight:
            self.spread.add_rows(np.sqrt(self.weight / total * weight) * gap[None])
        # Step from the heavier mean, so that a forgotten one leaves no rounding behind.
        if weight > self.weight:
            offset = offset - gap * (self.weight / total)
        else:
            origin, offset = self.origin, self.offset + gap * (weight / total)
        self.origin = origin + offset
        self.offset = offset - (self.origin - origin)
        self.weight = total
        self.squared_weight += squared_weight
