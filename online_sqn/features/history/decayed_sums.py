"""Sums of labels that decay with time. They add up in any order, as the model's sums do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dtbtrs

from online_sqn.solvers.blas import Array

Hashes: TypeAlias = NDArray[np.uint64]
Times: TypeAlias = NDArray[np.int64]

NEVER = -(2**62)
"""The time of an entry that has no label. Any time can be subtracted from it."""

_BLOCK_ENTRIES = 2**16
_MOST_HALVINGS = 100.0
"""More would give subnormal numbers, on which processors are very slow."""


@dataclass(frozen=True)
class DecayedSums:
    """Entries, each with the sums of one series' labels as they stood at one time.

    A single label is an entry too. In a *table*, each series has one entry, in order of hash.
    """

    hashes: Hashes
    """The series: a key's value, or one season of it."""
    times: Times
    sums: NDArray[Any]
    """Entries × half-lives × columns. The first column counts the labels, and the rest sum them."""

    def __len__(self) -> int:
        return len(self.hashes)

    @classmethod
    def none(cls, half_lives: int, columns: int, precision: type[np.floating[Any]]) -> DecayedSums:
        sums = np.empty((0, half_lives, columns), precision)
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

    def plus(self, entries: DecayedSums, half_lives: Array) -> DecayedSums:
        """A table with these entries added. It keeps its precision."""
        if not len(entries):
            return self
        known = self.of_series(distinct(entries.hashes))
        totals = totalled(DecayedSums.stacked([known, entries]), half_lives)
        places, is_found = find(self.hashes, totals.hashes)
        is_new = ~is_found
        # Each entry moves down by the new ones before it.
        places += np.cumsum(is_new) - is_new
        is_old = np.ones(len(self) + int(is_new.sum()), bool)
        is_old[places[is_new]] = False
        return DecayedSums(
            _spread(self.hashes, is_old, totals.hashes, places),
            _spread(self.times, is_old, totals.times, places),
            _spread(self.sums, is_old, totals.sums, places),
        )

    def plus_table(self, other: DecayedSums, half_lives: Array) -> DecayedSums:
        """`plus` for a whole table, in blocks that bound the memory."""
        if not len(self):
            return other
        total = self
        for start in range(0, len(other), _BLOCK_ENTRIES):
            block = np.arange(start, min(start + _BLOCK_ENTRIES, len(other)))
            total = total.plus(other.take(block), half_lives)
        return total


def distinct(hashes: Hashes) -> Hashes:
    """As `numpy.unique`, which is several times slower on random 64-bit numbers."""
    ordered = np.sort(hashes)
    return ordered[_starts_a_run(ordered)]


def find(ordered: Hashes, wanted: Hashes) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Where each wanted hash is among the ordered ones, or would be, and whether it is there."""
    places = np.searchsorted(ordered, wanted)
    if not len(ordered):
        return places, np.zeros(len(wanted), bool)
    return places, ordered.take(places, mode="clip") == wanted


def decay(elapsed: Times, half_lives: Array) -> Array:
    """By half-life, the share of each sum that is left after that long."""
    halvings = np.multiply.outer(-1 / half_lives, elapsed.astype(np.float64))
    is_gone = halvings < -_MOST_HALVINGS
    np.maximum(halvings, -_MOST_HALVINGS, out=halvings)
    shares: Array = np.exp2(halvings, out=halvings)
    shares[is_gone] = 0
    return shares


def totalled(entries: DecayedSums, half_lives: Array) -> DecayedSums:
    """The table of these entries."""
    if not len(entries):
        return entries
    entries = entries.take(np.argsort(entries.hashes, kind="stable"))
    is_first = _starts_a_run(entries.hashes)
    starts = np.flatnonzero(is_first)
    latest = np.maximum.reduceat(entries.times, starts)
    shares = decay(latest[np.cumsum(is_first) - 1] - entries.times, half_lives)
    decayed = np.multiply(entries.sums.T, shares, order="C")
    return DecayedSums(entries.hashes[starts], latest, np.add.reduceat(decayed, starts, axis=2).T)


def as_of(
    entries: DecayedSums, hashes: Hashes, times: Times, half_lives: Array
) -> tuple[Times, Array]:
    """For each row and each of its series, the sum of the entries up to the row's time.

    `hashes` is rows × series. Returns the time of the last of those entries, and the sums as they
    stood then: columns × half-lives × rows × series.
    """
    wanted, series = np.unique(hashes, return_inverse=True)
    series = series.reshape(hashes.shape)
    places, is_wanted = find(wanted, entries.hashes)
    kept = np.flatnonzero(is_wanted)
    kept = kept[np.lexsort((entries.times[kept], places[kept]))]
    entries = entries.take(kept)
    own_series = places[kept]

    # One whole number that sorts by series, and then by the first row that sees an entry.
    moments, moment_of_row = np.unique(times, return_inverse=True)
    width = len(moments) + 1
    positions = own_series * width + np.searchsorted(moments, entries.times)
    asked = series * width + moment_of_row[:, None]
    latest = np.searchsorted(positions, asked, side="right") - 1
    # The index -1 gets an entry that is added at the end, and has no label.
    latest[np.append(own_series, -1)[latest] != series] = -1
    running = _running_sums(entries, half_lives)
    return np.append(entries.times, NEVER)[latest], running.take(latest, axis=2)


def _running_sums(entries: DecayedSums, half_lives: Array) -> Array:
    """Columns × half-lives × entries, and a last entry of zeros. They are in order of time.

    Each sum is its own entry plus the last sum, decayed. That is a bidiagonal system, which LAPACK
    solves without a loop in Python.
    """
    count, steps, columns = entries.sums.shape
    sums = np.zeros((columns, steps, count + 1))
    sums[:, :, :count] = entries.sums.T
    if count < 2:
        return sums
    elapsed = np.diff(entries.times)
    elapsed[_starts_a_run(entries.hashes)[1:]] = -NEVER
    band = np.zeros((steps, count + 1, 2))
    band[:, : count - 1, 1] = -decay(elapsed, half_lives)
    solved: Array = dtbtrs(
        band.reshape(-1, 2).T, sums.reshape(columns, -1).T, uplo="L", diag="U", overwrite_b=True
    )[0]
    return solved.T.reshape(sums.shape)


def _starts_a_run(values: Hashes) -> NDArray[np.bool_]:
    is_first = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=is_first[1:])
    return is_first


def _spread(
    old: NDArray[Any], is_old: NDArray[np.bool_], new: NDArray[Any], places: NDArray[np.intp]
) -> NDArray[Any]:
    """A longer array with the old entries where `is_old`, and then the new at their places."""
    result = np.empty((len(is_old), *old.shape[1:]), old.dtype)
    # As opaque records, which NumPy copies many times faster than rows of a few numbers.
    record = np.dtype((np.void, old.itemsize * int(np.prod(old.shape[1:]))))
    result.reshape(-1).view(record)[is_old] = np.ascontiguousarray(old).reshape(-1).view(record)
    result[places] = new
    return result
