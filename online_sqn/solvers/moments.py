"""The one accumulator: the model and the public `SQN` both sum their rows in `Moments`.

With the paper's settings, the SQN step on a batch (A_k, b_k) comes down to adding A_kᵀA_k and
A_kᵀb_k to two sums (paper/sqn.py shows why). `Moments.add_rows` is that step, on rows z = [A, b].
A batch from Kafka or a file reaches it through model/sums.py, and one of plain arrays through
`SQN.update`. The iterate x_k is solved for only when it is read: by ridge/solution.py for the
model, and by paper/normal_equations.py for `SQN`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from online_sqn.solvers.blas import Array, matmul, subtract_from_rows
from online_sqn.solvers.information import Gram, Information, Precision, no_information
from online_sqn.solvers.threads import threads_for

_MOST_CANCELLATION = 64
"""Of a squared mean over a variance. Subtracting the one from a mean square costs 6 bits."""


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

    def add_in_place(self, columns: Array, targets: Array) -> bool:
        """Add the rows [columns, targets], each of weight 1, without copying or centring them.

        It takes half the time of `add_rows`. It adds nothing, and returns False, if a number is
        missing, or if a column's mean is so far from 0 that this would cost digits.
        """
        is_readable = columns.dtype == np.float64 and columns.flags.forc and columns.size
        if not (is_readable and isinstance(self.spread, Gram) and self.weight):
            return False
        if not _are_near_zero(self.mean, self.spread.diagonal() / self.weight):
            return False
        count, width = columns.shape
        leading = no_information(width, "gram")
        leading.add_rows(columns)
        products = np.zeros((len(self.origin), len(self.origin)))
        products[:width, :width] = leading.upper
        products[:width, width:] = matmul(columns.T, targets)
        products[width:, width:] = matmul(targets.T, targets)
        totals = matmul(columns.T, np.ones((count, 1)))
        mean = np.append(totals, targets.sum(axis=0)) / count
        scatter = np.triu(products - count * np.outer(mean, mean))
        if not _are_near_zero(mean, scatter.diagonal() / count):
            return False
        self.spread.add(Gram(scatter))
        self._join(mean, np.zeros(len(mean)), count, count)
        return True

    def add_sparse_rows(self, rows: Any, weights: Array) -> None:
        """Add rows in CSR form without making them dense. Only the Gram form can."""
        weight = float(weights.sum())
        # A mostly empty column is near its mean already. The others are shifted by their median.
        origin = np.zeros(rows.shape[1])
        filled = 2 * np.bincount(rows.indices, minlength=len(origin)) > len(weights)
        origin[filled] = np.median(rows[:, filled].toarray(), axis=0)
        rows = rows - sparse.csr_array(np.ones((len(weights), 1))) @ sparse.csr_array(origin[None])
        offset = weights @ rows / weight
        products = sparse.triu(rows.T @ sparse.diags_array(weights) @ rows, format="coo")
        self.spread.upper[products.coords] += products.data
        with threads_for(len(origin) ** 2):
            blas.dsyr(-weight, offset, a=self.spread.upper, overwrite_a=True)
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

    def about(self, point: Array) -> Information:
        """Σw(z - point)(z - point)ᵀ. About zero, that is the paper's uncentred sum."""
        total = self.spread.copy()
        total.add_rows(np.sqrt(self.weight) * ((self.origin - point) + self.offset)[None])
        return total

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


def _are_near_zero(means: Array, variances: Array) -> bool:
    """False for a NaN too."""
    return bool((np.square(means) <= _MOST_CANCELLATION * variances).all())
