"""Counting how often rows repeat, in bounded memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.caching import WithCaches
from online_sqn.model.encoded_rows import occurrences
from online_sqn.model.natural_repeats import are_natural, stands_out
from online_sqn.model.row_keys import COLUMN_GROUPS
from online_sqn.solvers.blas import Array

_ROWS = 2048
_FEWEST_OF_A_CLASS = 8


@dataclass(frozen=True)
class Census(WithCaches):
    """How often each of a sample of distinct rows has come. It holds hashes, and no cells.

    The rows are those with the smallest draws in each class, in the order of their draws. So it is
    the same in any order, at any batch size, and however the rows were sharded.
    """

    draws: Array = field(default_factory=lambda: np.empty(0))
    """Each row's hash, as a number in (0, 1)."""
    strata: NDArray[np.uint64] = field(default_factory=lambda: np.empty(0, np.uint64))
    """A hash of each row's class. 0 in a regression."""
    counts: Array = field(default_factory=lambda: np.empty(0))
    weights: Array = field(default_factory=lambda: np.empty(0))
    """The total over each row's occurrences."""
    marks: NDArray[np.uint16] = field(
        default_factory=lambda: np.empty((0, COLUMN_GROUPS), np.uint16)
    )
    """Rows × groups of columns: a short hash of the cells."""

    def offered(
        self,
        draws: Array,
        strata: NDArray[np.uint64],
        weights: Array,
        marks_of: Callable[[NDArray[np.intp]], NDArray[np.uint16]],
    ) -> Census:
        """The census after more rows. `marks_of` is asked only for those that enter it."""
        near = np.flatnonzero((draws <= self._cutoffs_for(strata)) & (weights > 0))
        if not near.size:
            return self
        sources, counts, totals = self._with(
            draws[near], strata[near], np.ones(len(near)), weights[near]
        )
        is_new = sources >= len(self.draws)
        unset = np.zeros((1, COLUMN_GROUPS), np.uint16)
        marks = np.vstack([self.marks, unset]).take(sources, axis=0, mode="clip")
        if is_new.any():
            marks[is_new] = marks_of(near[sources[is_new] - len(self.draws)])
        return Census(
            np.append(self.draws, draws[near])[sources],
            np.append(self.strata, strata[near])[sources],
            counts,
            totals,
            marks,
        )

    def joined(self, other: Census) -> Census:
        """The census of the rows of both."""
        if not other.draws.size:
            return self
        sources, counts, totals = self._with(other.draws, other.strata, other.counts, other.weights)
        return Census(
            np.append(self.draws, other.draws)[sources],
            np.append(self.strata, other.strata)[sources],
            counts,
            totals,
            np.vstack([self.marks, other.marks])[sources],
        )

    @cached_property
    def is_natural(self) -> bool:
        """Whether rows repeat, and no more than chance explains."""
        usual = ~stands_out(self.counts, self.strata)
        return are_natural(
            self.counts[usual], self._rates[usual], self.strata[usual], self.marks[usual]
        )

    def are_copied(self, counts: Array, strata: NDArray[Any]) -> NDArray[np.bool_]:
        """Which of some distinct rows of this table, with these counts, have copies."""
        if self.is_natural:
            return np.zeros(len(counts), bool)
        return (counts > 1) & ~stands_out(counts, strata)

    @cached_property
    def redundancy(self) -> float:
        """By what factor copies overstate the effective sample size. Exactly 1 if there are none.

        A row and its copies are worth as much as one row with their total weight.
        """
        if not self._is_copied.any():
            return 1.0
        together = np.square(self.weights / self.weights.max()) / self._rates
        apart = together / self.counts
        return float(np.where(self._is_copied, together, apart).sum() / apart.sum())

    @cached_property
    def fewest_originals(self) -> int:
        """A lower bound on the number of rows that are not copies, at three standard errors."""
        originals = np.where(self._is_copied, 1, self.counts) / self._rates
        variance = np.square(originals) @ (1 - self._rates)
        return max(int(originals.sum() - 3 * np.sqrt(variance)), 1)

    def covers(self, draws: Array) -> NDArray[np.bool_]:
        """Which rows are in a part of the census that has the same share of every class."""
        return draws <= float(self._rates.min(initial=1))

    def weights_with_copies(self, draws: Array) -> Array:
        """The total weight of each of these rows, if it is known to have copies. Else 0."""
        at = np.searchsorted(self.draws, draws).clip(max=len(self.draws) - 1)
        return np.where((self.draws[at] == draws) & self._is_copied[at], self.weights[at], 0.0)

    @cached_property
    def _is_copied(self) -> NDArray[np.bool_]:
        if not (self.counts > 1).any():
            return np.zeros(len(self.counts), bool)
        return self.are_copied(self.counts, self.strata)

    @cached_property
    def _cutoffs(self) -> tuple[NDArray[np.uint64], Array]:
        """The strata, and the largest draw that can enter each. It is 1 while there is room."""
        if _is_uniform(self.strata):
            is_full = len(self.draws) >= _room(1)
            return self.strata[:1], self.draws[-1:] if is_full else np.ones(1)
        strata, group, sizes = np.unique(self.strata, return_inverse=True, return_counts=True)
        cutoffs = np.zeros(len(strata))
        np.maximum.at(cutoffs, group, self.draws)
        cutoffs[sizes < _room(len(strata))] = 1
        return strata, cutoffs

    def _cutoffs_for(self, strata: NDArray[np.uint64]) -> Array:
        known, cutoffs = self._cutoffs
        if not known.size:
            return np.ones(len(strata))
        if known.size == 1:
            return np.where(strata == known[0], cutoffs[0], 1.0)
        at = np.searchsorted(known, strata).clip(max=len(known) - 1)
        return np.where(known[at] == strata, cutoffs[at], 1.0)

    @cached_property
    def _rates(self) -> Array:
        """For each row, the share of its class's distinct rows that the census has."""
        return self._cutoffs_for(self.strata)

    def _with(
        self, draws: Array, strata: NDArray[np.uint64], counts: Array, weights: Array
    ) -> tuple[NDArray[np.intp], Array, Array]:
        """Which to keep of its own rows followed by these, and their counts and weights."""
        all_draws = np.append(self.draws, draws)
        _, first, group = np.unique(all_draws, return_index=True, return_inverse=True)
        all_strata = np.append(self.strata, strata)[first]
        if _is_uniform(all_strata):
            is_kept = np.arange(len(first)) < _room(1)
        else:
            is_kept = occurrences(all_strata) < _room(len(np.unique(all_strata)))
        all_counts = np.bincount(group, np.append(self.counts, counts)).astype(np.float64)
        all_weights = np.bincount(group, np.append(self.weights, weights)).astype(np.float64)
        return first[is_kept], all_counts[is_kept], all_weights[is_kept]


def _is_uniform(strata: NDArray[np.uint64]) -> bool:
    """Whether there is just one stratum, as in a regression. That needs no sorting."""
    return bool(strata.size and (strata == strata[0]).all())


def _room(classes: int) -> int:
    return max(_ROWS // max(classes, 1), _FEWEST_OF_A_CLASS)
