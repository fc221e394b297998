"""The products of a sparse block with the dense one, whole or in a summary.

With 200,000 ids and 256 hidden units the whole matrix is 400 MB. A summary keeps the products with
only a few mixes of the units, and with every other dense column. The rest is then taken to be what
those imply: given the kept columns, the units tell nothing more about the terms. Of all Gram
matrices with the kept entries, that one has the largest determinant, so it is never indefinite.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import pinvh

from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.threads import threads_for

_RANK_TOLERANCE = 1e-11


class CentredCross(NamedTuple):
    """The centred SᵀWZ, as (`cross` - `totals` ⊗ `shift`) × `expansion`."""

    cross: Array
    totals: Array
    shift: Array
    expansion: Array | None
    """Kept columns × all dense columns. None if all are kept."""

    def times(self, dense: Array) -> Array:
        if self.expansion is not None:
            dense = matmul(self.expansion, dense)
        products: Array = matmul(self.cross, dense)
        products -= np.outer(self.totals, self.shift @ dense)
        return products

    def transposed_times(self, v: Array) -> Array:
        products: Array = matmul(self.cross.T, v)
        products -= np.outer(self.shift, np.einsum("i,ij->j", self.totals, v))
        return products if self.expansion is None else matmul(self.expansion.T, products)


@dataclass(frozen=True)
class Summary:
    """Stands in for the leading dense columns, which are the hidden units, by a few mixes."""

    mixes: Array
    """Units × mixes."""

    def same_as(self, other: Summary | None) -> bool:
        return other is not None and np.array_equal(self.mixes, other.mixes)

    def expansion(self, dense: Moments, outputs: int) -> Array:
        """The least-squares fit of every dense column to the kept ones, apart from the targets."""
        units, mixed = self.mixes.shape
        gram = dense.spread.gram()
        width = len(gram) - outputs
        with_kept = summarised(gram[:width, :width], self)
        kept = summarised(with_kept.T, self)
        squares = kept.diagonal()
        scale = 1 / np.sqrt(np.where(squares > 0, squares, np.inf))[:, None]
        with threads_for(len(kept) ** 3):
            inverse = scale * pinvh(scale * kept * scale.T, rtol=_RANK_TOLERANCE) * scale.T
        expansion = np.zeros((len(gram) - units + mixed, len(gram)))
        expansion[: len(kept), :units] = matmul(inverse, with_kept[:units].T)
        expansion[mixed:, units:] = np.eye(len(gram) - units)
        return expansion


def summarised(rows: Array, summary: Summary | None) -> Array:
    """The kept columns of some dense rows."""
    if summary is None:
        return rows
    units = len(summary.mixes)
    return np.hstack([matmul(rows[:, :units], summary.mixes), rows[:, units:]])
