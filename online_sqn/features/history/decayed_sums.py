"""Sums of labels that decay with time. They add up in any order, as the model's sums do."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from online_sqn.solvers.blas import Array

Hashes: TypeAlias = NDArray[np.uint64]
Times: TypeAlias = NDArray[np.int64]

NEVER = -(2**62)
"""The time of an entry that has no label. Any time can be subtracted from it."""
NO_KEY = 0
"""The hash of a key that is missing, which has no history."""

_BLOCK_ENTRIES = 2**13
_MOST_HALVINGS = 100.0
"""More would give subnormal numbers, on which processors are very slow."""


class SeriesLabels(NamedTuple):
    """Single labels, each of which counts in several series."""

    hashes: Hashes
    """Labels × series."""
    times: Times
    columns: Array
    """Columns × labels: what each adds to the sums of its series, for every half-life."""


@dataclass(frozen=True)
class DecayedSums:
    """Entries, each with the sums of one series' labels as they stood at one time.

    In a *table*, each series has one entry, in order of hash.
    """

    hashes: Hashes
    """The series: a key's value, or one season of it."""
    times: Times
    sums: NDArray[Any]
    """Entries × half-lives × columns. The first column counts the labels, and the rest sum them."""

    def __len__(self) -> int:
        return len(self.hashes)

    @classmethod
    def none(cls, half_lives: int, columns: int) -> DecayedSums:
        sums = np.empty((0, half_lives, columns), np.float32)
        return cls(np.empty(0, np.uint64), np.empty(0, np.int64), sums)

    @classmethod
    def stacked(cls, parts: Sequence[DecayedSums]) -> DecayedSums:
        return cls(
            np.concatenate([part.hashes for part in parts]),
            np.concatenate([part.times for part in parts]),
            np.concatenate([part.sums for part in parts]),
        )

    @property
    def entry_bytes(self) -> int:
        _, half_lives, columns = self.sums.shape
        return 16 + self.sums.itemsize * int(half_lives * columns)

    def take(self, entries: NDArray[np.intp]) -> DecayedSums:
        sums = self.sums.take(entries, axis=0)
        return DecayedSums(self.hashes[entries], self.times[entries], sums)

    def of_series(self, hashes: Hashes) -> DecayedSums:
        """A table's entries for those of these series that it has."""
        places, is_found = find(self.hashes, hashes)
        return self.take(places[is_found])

    def plus(self, other: DecayedSums, half_lives: Array) -> DecayedSums:
        """The sum of two tables. It keeps the precision of this one."""
        if not len(other):
            return self
        if not len(self):
            return replace(other, sums=other.sums.astype(self.sums.dtype, copy=False))
        old_places, is_found = find(self.hashes, other.hashes)
        is_new = ~is_found
        # Each entry moves down by the new ones before it.
        places = old_places + np.cumsum(is_new) - is_new
        is_old = np.ones(len(self) + int(is_new.sum()), bool)
        is_old[places[is_new]] = False
        total = DecayedSums(
            _spread(self.hashes, is_old, other.hashes, places),
            _spread(self.times, is_old, other.times, places),
            _spread(self.sums, is_old, other.sums, places),
        )
        shared = np.flatnonzero(is_found)
        # In blocks, which bound the memory.
        for start in range(0, len(shared), _BLOCK_ENTRIES):
            block = shared[start : start + _BLOCK_ENTRIES]
            both = _added(self.take(old_places[block]), other.take(block), half_lives)
            total.times[places[block]] = both.times
            _put(total.sums, places[block], both.sums)
        return total


def distinct(hashes: Hashes) -> Hashes:
    """As `numpy.unique`, which is several times slower on random 64-bit numbers."""
    ordered = np.sort(hashes)
    return ordered[starts_a_run(ordered)]


def numbered(hashes: Hashes) -> tuple[Hashes, NDArray[np.intp]]:
    """The distinct hashes of a matrix, in order, and where each of its cells is among them."""
    # Down a column, the stream and its seasons seldom change, so only each run's first is sorted.
    firsts, lengths = runs(hashes.T.ravel())
    order = firsts.argsort()
    ordered, copies = runs(firsts.take(order))
    numbers = np.empty(len(firsts), np.intp)
    numbers[order] = np.arange(len(ordered)).repeat(copies)
    numbers = numbers.repeat(lengths)
    return ordered, numbers.reshape(hashes.T.shape).T


def find(ordered: Hashes, wanted: Hashes) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Where each wanted hash is among the ordered ones, or would be, and whether it is there."""
    places = np.searchsorted(ordered, wanted)
    if not len(ordered):
        return places, np.zeros(len(wanted), bool)
    return places, ordered.take(places, mode="clip") == wanted


def decay(elapsed: Times, half_lives: Array) -> Array:
    """By half-life, the share of each sum that is left after that long."""
    halvings = np.multiply.outer(-1 / half_lives, elapsed.astype(np.float64))
    is_left = halvings >= -_MOST_HALVINGS
    np.maximum(halvings, -_MOST_HALVINGS, out=halvings)
    shares: Array = np.exp2(halvings, out=halvings)
    shares *= is_left
    return shares


def totalled(labels: SeriesLabels, half_lives: Array) -> DecayedSums:
    """The table of these labels."""
    hashes, numbers = numbered(labels.hashes)
    series = numbers.T.ravel()
    repeats = numbers.shape[1]
    times = np.tile(labels.times, repeats)
    latest = np.full(len(hashes), NEVER)
    np.maximum.at(latest, series, times)
    shares = decay(latest.take(series) - times, half_lives)
    sums = np.empty((len(labels.columns), len(half_lives), len(hashes)))
    for column, values in enumerate(np.tile(labels.columns, repeats)):
        for half_life, share in enumerate(shares):
            sums[column, half_life] = np.bincount(series, share * values)
    # The missing key sorts first.
    start = int(NO_KEY in hashes[:1])
    # Entries are contiguous, since `take` would otherwise copy the whole table each time.
    return DecayedSums(hashes[start:], latest[start:], np.ascontiguousarray(sums.T[start:]))


def runs(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """The value of each run of equal ones, and its length."""
    is_edge = np.ones(len(values) + 1, bool)
    np.not_equal(values[1:], values[:-1], out=is_edge[1:-1])
    (edges,) = is_edge.nonzero()
    return values.take(edges[:-1]), edges[1:] - edges[:-1]


def starts_a_run(values: NDArray[Any]) -> NDArray[np.bool_]:
    is_first = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=is_first[1:])
    return is_first


def _added(first: DecayedSums, second: DecayedSums, half_lives: Array) -> DecayedSums:
    """The sum of two tables of the same series."""
    latest = np.maximum(first.times, second.times)
    sums = np.multiply(first.sums.T, decay(latest - first.times, half_lives), order="C")
    sums += np.multiply(second.sums.T, decay(latest - second.times, half_lives), order="C")
    return DecayedSums(first.hashes, latest, sums.T)


def _spread(
    old: NDArray[Any], is_old: NDArray[np.bool_], new: NDArray[Any], places: NDArray[np.intp]
) -> NDArray[Any]:
    """A longer array with the old entries where `is_old`, and then the new at their places."""
    result = np.empty((len(is_old), *old.shape[1:]), old.dtype)
    _put(result, is_old, old)
    _put(result, places, new)
    return result


def _put(target: NDArray[Any], places: NDArray[Any], entries: NDArray[Any]) -> None:
    """`target[places] = entries`, for a contiguous target."""
    # As opaque records, which NumPy copies many times faster than rows of a few numbers.
    record = np.dtype((np.void, target.itemsize * math.prod(target.shape[1:])))
    entries = np.ascontiguousarray(entries, target.dtype)
    target.reshape(-1).view(record)[places] = entries.reshape(-1).view(record)
