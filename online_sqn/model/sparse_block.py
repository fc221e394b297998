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
from online_sqn.features.inputs.item import Input, hashes_of
from online_sqn.features.inputs.sparse_rows import SparseRows, selection
from online_sqn.solvers.blas import Array
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.ridge.sparse_moments import SparseMoments

log = logging.getLogger(__name__)

_PAIRS_SLACK = 1.25
"""Pairs are counted exactly only once their quick count is this many times the budget."""


def key_of(term: Input, buckets: int) -> Input:
    """The term itself, or its bucket if there are `buckets`.

    Halving the number of buckets joins them in pairs. `term` may also be a plain tuple.
    """
    if not buckets:
        return term
    _, role, value = term
    number = int(value) if role == "bucket" else stable_hash(*term)
    return Input("", "bucket", str(number % buckets))


@dataclass
class SparseSums:
    """The sums of the sparse block, and the term that each of their columns belongs to.

    Past the memory budget, all terms share hashed buckets. That too gives the same sums in any
    order of the rows.
    """

    terms: list[Input]
    moments: SparseMoments
    buckets: int = 0
    """How many hashed buckets the terms share, or 0 while each has its own column."""

    def __post_init__(self) -> None:
        self._index = {term: at for at, term in enumerate(self.terms)}
        self._signs = np.empty(0)
        """Those of the leading terms. Hashing every term again would be most of a solve."""

    def copy(self) -> SparseSums:
        other = replace(self, terms=list(self.terms), moments=self.moments.copy())
        other._signs = self._signs
        return other

    def add_rows(self, rows: SparseRows, dense: Array, weights: Array) -> None:
        """Add rows to the sums. `dense` is the same rows' part in the dense block."""
        # One row's pairs alone could be past the budget.
        most_terms = int(np.diff(rows.matrix.indptr).max())
        if most_terms**2 > 2 * limits.SPARSE_PAIRS:
            affordable = int((2 * limits.SPARSE_PAIRS) ** 0.5)
            self._fold(_power_of_two_within(affordable))
        columns = self._columns(rows.terms)
        matrix = rows.matrix
        if self.buckets:
            # Terms that share a bucket become one column.
            columns, joined = np.unique(columns, return_inverse=True)
            matrix = rows.at(joined, len(columns))
        self.moments.add_rows(matrix, columns, dense, weights)
        self._keep_to_budget()

    def add(self, other: SparseSums, factor: float) -> None:
        """Add `factor` times the other's sums. The result has the coarser buckets of the two."""
        if other.buckets:
            self._fold(other.buckets)
        if self.buckets != other.buckets:
            other = other.regrouped([[key_of(term, self.buckets)] for term in other.terms])
        self.moments.add(other.moments, self._columns(other.terms), factor)
        self._keep_to_budget()

    def regrouped(self, targets: Sequence[Sequence[Input]]) -> SparseSums:
        """The sums as if term i had always counted as the terms `targets[i]`."""
        new = SparseRows.of(targets)
        moments = self.moments.sparse_transformed(new.matrix)
        return replace(self, terms=list(new.terms), moments=moments)

    def with_dense(self, dense: Moments, columns: list[int], terms: SparseRows) -> SparseSums:
        """These sums, with some dense columns moved in. Row i of `terms` names `columns[i]`."""
        targets = [[term] for term in self.terms]
        for row in np.split(terms.matrix.indices, terms.matrix.indptr[1:-1]):
            targets.append([key_of(terms.terms[at], self.buckets) for at in row.tolist()])
        both = replace(self, moments=self.moments.with_dense(dense, columns))
        return both.regrouped(targets)

    def only(self, wanted: Callable[[Input], bool]) -> SparseSums:
        """The sums of only the wanted terms. It is `self` if all are wanted."""
        if all(map(wanted, self.terms)):
            return self
        return self.regrouped([[term] if wanted(term) else [] for term in self.terms])

    def find(self, terms: Sequence[Input]) -> NDArray[np.intp]:
        """Each term's column in the sums, or -1."""
        return np.array(
            [self._index.get(key_of(term, self.buckets), -1) for term in terms], np.intp
        )

    def signs(self) -> Array:
        """A random sign for each term, which depends on its name alone."""
        new = hashes_of(self.terms[len(self._signs) :]) % 2 * 2.0 - 1
        self._signs = np.concatenate([self._signs, new])
        return self._signs.copy()

    def _columns(self, terms: Sequence[Input]) -> NDArray[np.intp]:
        """Each term's column in the sums. A new term gets a new column."""
        index = self._index
        known = len(index)
        keys = [key_of(term, self.buckets) for term in terms] if self.buckets else terms
        columns = np.array([index.setdefault(key, len(index)) for key in keys], np.intp)
        new = np.flatnonzero(columns >= known).tolist()
        self.terms += dict.fromkeys(keys[at] for at in new)
        self.moments.grow(len(index))
        return columns

    def _keep_to_budget(self) -> None:
        """Fold the terms into buckets while there are too many of them, or of their pairs."""
        most = min(limits.SPARSE_TERMS, limits.SPARSE_CROSS_CELLS // len(self.moments.origin))
        if len(self.terms) > most:
            self._fold(_power_of_two_within(most))
        while self._has_too_many_pairs():
            self._fold(self.buckets // 2 if self.buckets else _power_of_two_within(most))

    def _has_too_many_pairs(self) -> bool:
        if self.moments.pair_count <= _PAIRS_SLACK * limits.SPARSE_PAIRS:
            return False
        return bool(self.moments.upper().nnz > limits.SPARSE_PAIRS)

    def _fold(self, buckets: int) -> None:
        """Hash the terms into this many buckets, unless they are in as few already."""
        if 0 < self.buckets <= buckets:
            return
        log.warning(
            "The sparse block is past its memory budget, so its values and words now share %s "
            "hashed coefficients. Drop a column of ids or text, or use fewer hidden units.",
            f"{buckets:,}",
        )
        folded = self.regrouped([[key_of(term, buckets)] for term in self.terms])
        self.terms = folded.terms
        self.moments = folded.moments
        self._index = folded._index
        self._signs = folded._signs
        self.buckets = buckets


@dataclass(frozen=True)
class SparseCoefficients(WithCaches):
    """The solved weights of the sparse block's terms, with their variances."""

    terms: tuple[Input, ...]
    buckets: int
    weights: Array
    """Terms × outputs. A term that the model has not seen has 0."""
    variances: Array
    """Each weight's variance divided by the noise variance. The last is for an unseen term."""

    @cached_property
    def index(self) -> dict[Input, int]:
        return {term: at for at, term in enumerate(self.terms)}

    def indices(self, terms: Sequence[Input]) -> NDArray[np.intp]:
        """Each term's row in `weights`, or -1 if the model has not seen it."""
        index = self.index
        return np.array([index.get(key_of(term, self.buckets), -1) for term in terms], np.intp)

    def matrix(self, rows: SparseRows) -> Any:
        """The rows as a sparse matrix with a column for each of the model's terms."""
        return rows.matrix @ selection(self.indices(rows.terms), len(self.terms))

    def of(self, rows: SparseRows) -> tuple[Array, Array]:
        """What the rows' terms add to their scores, and to their variances relative to noise."""
        indices = self.indices(rows.terms)
        weights = np.zeros((len(indices), self.weights.shape[1]))
        is_seen = indices >= 0
        weights[is_seen] = self.weights[indices[is_seen]]
        return rows.matrix @ weights, rows.matrix.power(2) @ self.variances[indices]


def _power_of_two_within(count: int) -> int:
    """The largest power of two that is at most `count`, and at least 1."""
    return 1 << (max(count, 1).bit_length() - 1)
