"""Encoded rows, and the small sample of them that a classifier keeps for calibration."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.hashing import hash_rows, mix
from online_sqn.solvers.blas import Array

SAMPLE_ROWS = 1_000


@dataclass(frozen=True)
class EncodedRows:
    encoded: NDArray[Any]
    targets: Array
    """One column for a regression. For a classifier, 1 in the column of the class and else 0."""
    weights: Array

    @classmethod
    def none(cls, inputs: int, outputs: int) -> EncodedRows:
        # Bytes, since joining takes the wider type and images should stay small.
        return cls(np.empty((0, inputs), np.uint8), np.empty((0, outputs)), np.empty(0))

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, rows: slice | NDArray[Any]) -> EncodedRows:
        return EncodedRows(self.encoded[rows], self.targets[rows], self.weights[rows])

    def joined(self, other: EncodedRows) -> EncodedRows:
        return EncodedRows(
            np.concatenate([self.encoded, other.encoded]),
            np.concatenate([self.targets, other.targets]),
            np.concatenate([self.weights, other.weights]),
        )

    def mapped(self, inputs: Any, outputs: Any) -> EncodedRows:
        """These rows in another encoding, given as two sparse 0/1 matrices."""
        encoded = self.encoded @ inputs.astype(self.encoded.dtype)
        return EncodedRows(encoded, self.targets @ outputs, self.weights)


@dataclass(frozen=True)
class CalibrationSample:
    """The distinct rows with the smallest hashes, each with the total weight of its copies.

    That is a uniform sample, yet a function of the set of rows alone. So, like the sums, it is
    the same in any order, at any batch size, and however the rows were sharded.
    """

    rows: EncodedRows
    ranks: Array
    copies: Array

    @classmethod
    def none(cls, inputs: int, outputs: int) -> CalibrationSample:
        return cls(EncodedRows.none(inputs, outputs), np.empty(0), np.empty(0))

    def offered(self, rows: EncodedRows, ranks: Array) -> CalibrationSample:
        cutoff = self.ranks[-1] if len(self.ranks) == SAMPLE_ROWS else np.inf
        entering = np.flatnonzero((ranks <= cutoff) & (rows.weights > 0))
        if not entering.size:
            return self
        return self.joined(
            CalibrationSample(rows.take(entering), ranks[entering], np.ones(len(entering)))
        )

    def joined(self, other: CalibrationSample) -> CalibrationSample:
        ranks, first, same = np.unique(
            np.concatenate([self.ranks, other.ranks]), return_index=True, return_inverse=True
        )
        rows = self.rows.joined(other.rows)
        weights = np.bincount(same, rows.weights)[:SAMPLE_ROWS]
        copies = np.bincount(same, np.concatenate([self.copies, other.copies]))[:SAMPLE_ROWS]
        kept = replace(rows.take(first[:SAMPLE_ROWS]), weights=weights.astype(np.float64))
        return CalibrationSample(kept, ranks[:SAMPLE_ROWS], copies.astype(np.float64))

    def decayed(self, factor: float) -> CalibrationSample:
        """Older rows weigh less, and give way sooner to new ones."""
        rows = replace(self.rows, weights=self.rows.weights * factor)
        return CalibrationSample(rows, self.ranks - np.log(max(factor, 1e-300)), self.copies)


def hash_ranks(values: Array, column_hashes: NDArray[np.uint64], salts: NDArray[Any]) -> Array:
    """The log of a uniform number for each row. Column order and columns of zeros do not matter."""
    ranks: Array = np.log(mix(hash_rows(values, column_hashes) + salts))
    return ranks
