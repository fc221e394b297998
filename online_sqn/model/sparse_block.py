"""The sums of the sparse block with each term known by name, and its coefficients."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.features.caching import WithCaches
from online_sqn.features.hashing import stable_hash
from online_sqn.features.inputs.item import Input, hashes_of
from online_sqn.features.inputs.recoding import Recoding
from online_sqn.features.inputs.sparse_rows import SparseRows, looked_up, positions, selection
from online_sqn.features.spec import Spec
from online_sqn.solvers.blas import Array
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.ridge.cross_products import Summary
from online_sqn.solvers.ridge.sparse_moments import SparseMoments

log = logging.getLogger(__name__)

_PAIRS_SLACK = 1.25
"""While rows come, pairs are counted exactly only if their quick count is this far past the budget.
A solve always counts them."""


def key_of(term: Input, buckets: int) -> Input:
    """The term itself, or its bucket if there are `buckets`.

    Halving the number of buckets joins them in pairs. `term` may also be a plain tuple.
    """
    if not buckets:
        return term
    _, role, value = term
    number = int(value) if role == "bucket" else stable_hash(*term)
    return Input("", "bucket", str(number % buckets))


def _keys_of(terms: Sequence[Input], buckets: int) -> Sequence[Input]:
    return [key_of(term, buckets) for term in terms] if buckets else terms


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
        self._index = dict(zip(self.terms, count()))
        self._signs = np.empty(0)
        """Those of the leading terms. Hashing every term again would be most of a solve."""

    @classmethod
    def empty(cls, spec: Spec, origin: Array) -> SparseSums:
        """`origin` is any row of the dense block."""
        return cls([], SparseMoments.empty(origin, _summary_for(spec)))

    def copy(self) -> SparseSums:
        return self.with_moments(self.moments.copy())

    def with_moments(self, moments: SparseMoments) -> SparseSums:
        """The same terms with other sums. Copying their index is far quicker than making it."""
        other = copy(self)
        other.terms = self.terms.copy()
        other._index = self._index.copy()
        other.moments = moments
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
        self._keep_to_budget(_PAIRS_SLACK)

    def add(self, other: SparseSums, factor: float) -> None:
        """Add `factor` times the other's sums. The result has the coarser buckets of the two."""
        if other.buckets:
            self._fold(other.buckets)
        if self.buckets != other.buckets:
            other = other.regrouped([[key_of(term, self.buckets)] for term in other.terms])
        self.moments.add(other.moments, self._columns(other.terms), factor)
        self._keep_to_budget(_PAIRS_SLACK)

    def settle(self) -> None:
        """Hold the budget exactly, so that the order of the rows cannot decide what is hashed."""
        self._keep_to_budget(slack=1)

    def summarised_as(self, other: SparseSums | None, dense: Moments, outputs: int) -> SparseSums:
        """These sums with the other's summary, if it has one. `dense` is of the same rows."""
        summary = None if other is None else other.moments.summary
        moments = self.moments.under(summary, dense, outputs)
        return self if moments is self.moments else self.with_moments(moments)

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

    def kept_by(self, recoding: Recoding) -> SparseSums:
        return self if recoding.keeps_all(self.terms) else self.only(recoding.keeps)

    def find(self, terms: Sequence[Input]) -> NDArray[np.intp]:
        """Each term's column in the sums, or -1."""
        return looked_up(self._index, _keys_of(terms, self.buckets))

    def signs(self) -> Array:
        """A random sign for each term, which depends on its name alone."""
        new = hashes_of(self.terms[len(self._signs) :]) % 2 * 2.0 - 1
        self._signs = np.concatenate([self._signs, new])
        return self._signs.copy()

    def _columns(self, terms: Sequence[Input]) -> NDArray[np.intp]:
        """Each term's column in the sums. A new term gets a new column."""
        keys = _keys_of(terms, self.buckets)
        columns = looked_up(self._index, keys)
        is_new = columns < 0
        new = list(compress(keys, is_new.tolist()))
        distinct = dict.fromkeys(new)
        self._index.update(zip(distinct, count(len(self.terms))))
        self.terms += distinct
        columns[is_new] = looked_up(self._index, new)
        self.moments.grow(len(self.terms))
        return columns

    def _keep_to_budget(self, slack: float) -> None:
        """Fold the terms into buckets while there are too many of them, or of their pairs."""
        most = min(limits.SPARSE_TERMS, limits.SPARSE_CROSS_CELLS // len(self.moments.origin))
        if len(self.terms) > most:
            self._fold(_power_of_two_within(most))
        while self._has_too_many_pairs(slack):
            self._fold(self.buckets // 2 if self.buckets else _power_of_two_within(most))

    def _has_too_many_pairs(self, slack: float) -> bool:
        if self.moments.pair_count <= slack * limits.SPARSE_PAIRS:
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
    means: NDArray[np.float32] | None = None
    """Each term's mean over the learned rows. Formats 1 and 2 have none."""

    @cached_property
    def mean_scores(self) -> dict[str, Array]:
        """By column of ids or words, what its terms add to the scores of the mean row."""
        if self.means is None:
            return {}
        columns = [term.column if term.role in ("category", "word") else "" for term in self.terms]
        index = positions(filter(None, columns))
        to_columns = selection(looked_up(index, columns), len(index))
        return dict(zip(index, to_columns.T @ (self.means[:, None] * self.weights), strict=True))

    @cached_property
    def index(self) -> dict[Input, int]:
        return dict(zip(self.terms, count()))

    def indices(self, terms: Sequence[Input]) -> NDArray[np.intp]:
        """Each term's row in `weights`, or -1 if the model has not seen it."""
        return looked_up(self.index, _keys_of(terms, self.buckets))

    def matrix(self, rows: SparseRows) -> Any:
        """The rows as a sparse matrix with a column for each of the model's terms."""
        return rows.matrix @ selection(self.indices(rows.terms), len(self.terms))

    def scores(self, rows: SparseRows) -> Array:
        """What the rows' terms add to their scores."""
        added: Array = rows.matrix @ self.weights_of(rows.terms)
        return added

    def weights_of(self, terms: Sequence[Input]) -> Array:
        indices = self.indices(terms)
        weights = np.zeros((len(indices), self.weights.shape[1]))
        is_seen = indices >= 0
        weights[is_seen] = self.weights[indices[is_seen]]
        return weights

    def leverage(self, rows: SparseRows) -> Array:
        """What they add to their variances, relative to the noise."""
        added: Array = rows.matrix.power(2) @ self.variances[self.indices(rows.terms)]
        return added


def _summary_for(spec: Spec) -> Summary | None:
    """Under a renewed layer, terms are crossed with the frozen fit's scores, not with each unit."""
    if spec.layer_state.renewal is None:
        return None
    weights = spec.renewal.generation.fit.unit_weights
    units, outputs = weights.shape
    return Summary(weights) if 2 * outputs < units else None


def _power_of_two_within(most: int) -> int:
    """The largest power of two that is at most that, and at least 1."""
    return 1 << (max(most, 1).bit_length() - 1)
