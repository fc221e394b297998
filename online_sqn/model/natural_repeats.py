"""Telling copies from rows that repeat naturally.

A copy, as oversampling or a replayed file makes it, is no new evidence. A natural repeat, as a few
discrete columns give it, is: new rows will be repeats too. In doubt, repeats are natural.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.hashing import hash_rows, scramble
from online_sqn.solvers.blas import Array

# Real columns are never quite independent, so natural repeats are more than chance predicts.
_CHANCE_MARGIN = 3
# Copies agree on the target. Natural repeats of inputs disagree about this often, or more.
_LEAST_DISAGREEMENT = 1 / 16
# A row stands out if it comes that many times as often as the row of that place in its class.
_OUTSTANDING_FACTOR = 8
_OUTSTANDING_PLACE = 5
# The mean square of counts over their squared mean: 1 if all are equal, and 4/3 if uniform.
_UNEVEN_COUNTS = 1.5
# Drawing with replacement gives Poisson counts. A long tail has this many times their triples.
_LONG_TAIL = 2
_FEWEST_DISTINCT_COUNTS = 4
# Marks are short, so a few values of a column share one.
_COLLISION_MARGIN = 1.05


class _Column(NamedTuple):
    """One group of columns, over distinct rows."""

    marks: NDArray[np.int64]
    values: int
    is_discrete: bool
    """Whether it is a category, or its values recur in different rows."""

    @classmethod
    def of(cls, marks: NDArray[np.int64]) -> _Column:
        values = len(np.unique(marks))
        return cls(marks, values, 2 * values <= len(marks) or bool((marks % 2).any()))

    def determines(self, other: _Column) -> bool:
        """As a city does its country. A measurement only seems to, as no value comes twice."""
        if not (self.is_discrete and other.is_discrete):
            return False
        return len(np.unique(self.marks << 16 | other.marks)) <= _COLLISION_MARGIN * self.values


def are_natural(
    counts: Array, rates: Array, strata: NDArray[Any], marks: NDArray[np.uint16]
) -> bool:
    """Whether a table has repeats, and they are natural. The arguments are those of a `Census`.

    `rates` has the probability that each distinct row had of being sampled.
    """
    equal_pairs = float(counts @ ((counts - 1) / rates))
    if not equal_pairs:
        return False
    represented = counts / rates

    # 1. Equal inputs often have different targets.
    inputs = hash_rows(marks, scramble(np.arange(1, marks.shape[1] + 1, dtype=np.uint64)))
    if _pairs_sharing(inputs, represented) >= _LEAST_DISAGREEMENT * equal_pairs:
        return True

    # 2. All columns are discrete, and some rows are much more common than others.
    columns = [_Column.of(column) for column in marks.T.astype(np.int64)]
    is_discrete = all(column.is_discrete for column in columns)
    if is_discrete and (_are_uneven(counts, strata) or _have_long_tail(counts, strata)):
        return True

    # 3. Independent columns would give about as many equal pairs.
    rows = represented.sum()
    expected_pairs = rows**2
    for column in _undetermined(columns):
        expected_pairs *= (_pairs_sharing(column.marks, represented) + equal_pairs + rows) / rows**2
    return bool(equal_pairs <= _CHANCE_MARGIN * expected_pairs)


def stands_out(counts: Array, strata: NDArray[Any]) -> NDArray[np.bool_]:
    """Which rows come far more often than nearly all others of their class.

    Such a row, like one of all defaults, repeats naturally. Copying is done to many rows alike.
    """
    is_outstanding = np.zeros(len(counts), bool)
    for stratum in np.unique(strata[counts > _OUTSTANDING_FACTOR]):
        is_member = strata == stratum
        usual = np.sort(counts[is_member])[-_OUTSTANDING_PLACE:][0]
        is_outstanding |= is_member & (counts > _OUTSTANDING_FACTOR * usual)
    return is_outstanding


def _pairs_sharing(values: NDArray[Any], represented: Array) -> float:
    """How many ordered pairs of the table's rows differ, and yet share their value."""
    _, group = np.unique(values, return_inverse=True)
    totals = np.bincount(group, represented)
    return float(totals @ totals - represented @ represented)


def _are_uneven(counts: Array, strata: NDArray[Any]) -> bool:
    """Whether the repeated rows of a class differ more in their counts than copying makes them."""
    repeated = counts[counts > 1]
    _, group = np.unique(strata[counts > 1], return_inverse=True)
    means = np.bincount(group, repeated) / np.bincount(group)
    return bool(np.square(repeated / means[group]).mean() > _UNEVEN_COUNTS)


def _have_long_tail(counts: Array, strata: NDArray[Any]) -> bool:
    """Whether most rows come once and some ever more often, as customers' purchases do."""
    if len(np.unique(counts[counts > 1])) < _FEWEST_DISTINCT_COUNTS:
        return False
    _, group = np.unique(strata, return_inverse=True)
    pairs = counts * (counts - 1)
    triples = pairs @ (counts - 2)
    expected = np.square(np.bincount(group, pairs)) / np.bincount(group, counts)
    return bool(triples > _LONG_TAIL * expected.sum())


def _undetermined(columns: list[_Column]) -> list[_Column]:
    """The columns that vary, without those that another determines."""
    kept: list[_Column] = []
    for column in sorted(columns, key=lambda column: -column.values):
        if column.values > 1 and not any(other.determines(column) for other in kept):
            kept.append(column)
    return kept
