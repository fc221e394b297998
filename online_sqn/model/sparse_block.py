"""The sums of the sparse block with each term known by name, and its coefficients."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.features.caching import WithCaches
from online_sqn.features.hashing import stable_hash
from online_sqn.features.inputs.item import Input
from online_sqn.features.inputs.sparse_rows import SparseRows, selection
from online_sqn.solvers.blas import Array
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.ridge.sparse_moments import SparseMoments

log = logging.getLogger(__name__)


def key_of(term: Input, buckets: int) -> Input:
    """The term itself, or its bucket. Halving the buckets joins them in pairs."""
    if not buckets:
        return term
    number = int(term[2]) if term[1] == "bucket" else stable_hash(*term)
    return Input("", "bucket", str(number % buckets))


@dataclass
class SparseSums:
    """Past its budget, all terms share hashed buckets. That too is the same in any order."""

    terms: list[Input]
    moments: SparseMoments
    buckets: int = 0

    def __post_init__(self) -> None:
        self._index = {term: at for at, term in enumerate(self.terms)}

    def copy(self) -> SparseSums:
        return replace(self, terms=list(self.terms), moments=self.moments.copy())

    def add_rows(self, rows: SparseRows, dense: Array, weights: Array) -> None:
        # One row's pairs alone could be past the budget.
        if int(np.diff(rows.matrix.indptr).max()) ** 2 > 2 * limits.SPARSE_PAIRS:
            self._fold(_power_of_two_within(int((2 * limits.SPARSE_PAIRS) ** 0.5)))
        columns, matrix = self._columns(rows.terms), rows.matrix
        if self.buckets:
            columns, joined = np.unique(columns, return_inverse=True)
            matrix = rows.at(joined, len(columns))
        self.moments.add_rows(matrix, columns, dense, weights)
        self._keep_to_budget()

    def add(self, other: SparseSums, factor: float) -> None:
        if other.buckets:
            self._fold(other.buckets)
        if self.buckets != other.buckets:
            other = other.regrouped([[key_of(term, self.buckets)] for term in other.terms])
        self.moments.add(other.moments, self._columns(other.terms), factor)
        self._keep_to_budget()

    def regrouped(self, targets: Sequence[Sequence[Input]]) -> SparseSums:
        """The sums that there would be if each term had always counted as those."""
        new = SparseRows.of(targets)
        return replace(
            self, terms=list(new.terms), moments=self.moments.sparse_transformed(new.matrix)
        )

    def with_dense(self, dense: Moments, columns: list[int], terms: SparseRows) -> SparseSums:
        """These sums and those of some dense columns, each of which is a row of `terms`."""
        rows = np.split(terms.matrix.indices, terms.matrix.indptr[1:-1])
        moved = ([key_of(terms.terms[at], self.buckets) for at in row.tolist()] for row in rows)
        both = replace(self, moments=self.moments.with_dense(dense, columns))
        return both.regrouped([*([term] for term in self.terms), *moved])

    def only(self, wanted: Callable[[Input], bool]) -> SparseSums:
        if all(map(wanted, self.terms)):
            return self
        return self.regrouped([[term] * wanted(term) for term in self.terms])

    def signs(self) -> Array:
        """A random sign for each term, which depends on its name alone."""
        return np.array([stable_hash(*term) % 2 * 2 - 1 for term in self.terms], np.float64)

    def _columns(self, terms: Sequence[Input]) -> NDArray[np.intp]:
        index, known = self._index, len(self._index)
        keys = [key_of(term, self.buckets) for term in terms] if self.buckets else terms
        columns = np.array([index.setdefault(key, len(index)) for key in keys], np.intp)
        self.terms += dict.fromkeys(keys[at] for at in np.flatnonzero(columns >= known).tolist())
        self.moments.grow(len(index))
        return columns

    def _keep_to_budget(self) -> None:
        most = min(limits.SPARSE_TERMS, limits.SPARSE_CROSS_CELLS // len(self.moments.origin))
        if len(self.terms) > most:
            self._fold(_power_of_two_within(most))
        while (
            self.moments.pair_count > 1.25 * limits.SPARSE_PAIRS
            and self.moments.upper().nnz > limits.SPARSE_PAIRS
        ):
            self._fold((self.buckets or 2 * _power_of_two_within(most)) // 2)

    def _fold(self, buckets: int) -> None:
        if 0 < self.buckets <= buckets:
            return
        log.warning(
            "The sparse block is past its memory budget, so its values and words now share %s "
            "hashed coefficients. Drop a column of ids or text, or use fewer hidden units.",
            f"{buckets:,}",
        )
        folded = self.regrouped([[key_of(term, buckets)] for term in self.terms])
        vars(self).update(vars(folded), buckets=buckets)


@dataclass(frozen=True)
class SparseCoefficients(WithCaches):
    terms: tuple[Input, ...]
    buckets: int
    weights: Array
    """Terms × outputs. A term that the model has not seen has 0."""
    variances: Array
    """Of each weight over the noise, and last of one that the model has not seen."""

    @cached_property
    def index(self) -> dict[Input, int]:
        return {term: at for at, term in enumerate(self.terms)}

    def indices(self, terms: Sequence[Input]) -> NDArray[np.intp]:
        index = self.index
        return np.array([index.get(key_of(term, self.buckets), -1) for term in terms], np.intp)

    def matrix(self, rows: SparseRows) -> Any:
        """Rows × these terms."""
        return rows.matrix @ selection(self.indices(rows.terms), len(self.terms))

    def of(self, rows: SparseRows) -> tuple[Array, Array]:
        """What the rows' terms add to their scores, and to their variances over the noise."""
        indices = self.indices(rows.terms)
        weights = np.zeros((len(indices), self.weights.shape[1]))
        weights[indices >= 0] = self.weights[indices[indices >= 0]]
        return rows.matrix @ weights, rows.matrix.power(2) @ self.variances[indices]


def _power_of_two_within(count: int) -> int:
    return 1 << max(count, 1).bit_length() - 1
