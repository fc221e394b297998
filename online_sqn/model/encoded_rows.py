"""Encoded rows, and the two sets of them that a model keeps: for training, and for calibration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.inputs.recoding import Recoding
from online_sqn.features.inputs.sparse_rows import SparseRows
from online_sqn.solvers.blas import Array

HELD_OUT_SHARE = 1 / 8
"""No network is trained on the rows whose hashes give a draw below this."""

_SAMPLE_ROWS = 1_000
_STRATIFIED_ROWS = 2_400
_FEWEST_OF_A_CLASS = 3
_LEAST_DECAY = 1e-300


@dataclass(frozen=True)
class EncodedRows:
    """Rows as numbers: their inputs before the hidden layer, their targets and their weights."""

    encoded: NDArray[Any]
    """Rows × dense inputs."""
    targets: Array
    """One column for a regression. For a classifier, 1 in the column of the class and else 0."""
    weights: Array
    times: Array | None = None
    """Unix seconds, for a half-life in time."""
    sparse: SparseRows | None = None
    stamps: NDArray[np.int64] | None = None
    """Only in rows that a model retains for renewal: each one's number among all its rows."""
    chances: Array | None = None
    """With `stamps`: the probability that each row had of being retained until now."""

    @classmethod
    def none(cls, inputs: int, outputs: int) -> EncodedRows:
        # Bytes, since joining takes the wider type and images should stay small.
        return cls(np.empty((0, inputs), np.uint8), np.empty((0, outputs)), np.empty(0))

    @classmethod
    def stacked(cls, parts: Sequence[EncodedRows]) -> EncodedRows:
        """The rows of all the parts, in order. They have times, or stamps, only if all parts do."""
        filled = [part for part in parts if len(part)] or parts[:1]
        if len(filled) == 1:
            return filled[0]
        terms = None
        if any(part.sparse is not None for part in filled):
            terms = SparseRows.stacked([part._terms() for part in filled])
        return cls(
            np.concatenate([part.encoded for part in filled]),
            np.concatenate([part.targets for part in filled]),
            np.concatenate([part.weights for part in filled]),
            _joined([part.times for part in filled]),
            terms,
            _joined([part.stamps for part in filled]),
            _joined([part.chances for part in filled]),
        )

    def _terms(self) -> SparseRows:
        """The sparse terms, or as many empty rows if there are none."""
        if self.sparse is None:
            return SparseRows.of([()] * len(self))
        return self.sparse

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, rows: slice | NDArray[Any]) -> EncodedRows:
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        terms = None if self.sparse is None else self.sparse.take(rows)
        return EncodedRows(
            self.encoded[rows],
            self.targets[rows],
            self.weights[rows],
            None if self.times is None else self.times[rows],
            terms,
            None if self.stamps is None else self.stamps[rows],
            None if self.chances is None else self.chances[rows],
        )

    @property
    def sampling(self) -> tuple[NDArray[np.int64], Array]:
        """The stamps and the chances of rows that are retained for renewal."""
        if not len(self):
            return np.empty(0, np.int64), np.empty(0)
        assert self.stamps is not None
        assert self.chances is not None
        return self.stamps, self.chances

    def stamped(self, first: int) -> EncodedRows:
        """These rows, numbered from `first` on, as new rows of a sample."""
        return replace(self, stamps=first + np.arange(len(self)), chances=np.ones(len(self)))

    def mapped(self, inputs: Recoding, outputs: Any) -> EncodedRows:
        """These rows in another encoding. `outputs` is a sparse 0/1 matrix."""
        encoded, terms = inputs.of(self.encoded, self.sparse)
        return replace(self, encoded=encoded, targets=self.targets @ outputs, sparse=terms)

    def compact(self) -> EncodedRows:
        """A copy with the inputs in the smallest dtype that holds them exactly."""
        with np.errstate(invalid="ignore", over="ignore"):
            for kind in (np.uint8, np.float32, np.float64):
                encoded = self.encoded.astype(kind)
                if np.array_equal(encoded, self.encoded, equal_nan=kind is not np.uint8):
                    break
        return replace(
            self, encoded=encoded, targets=self.targets.copy(), weights=self.weights.copy()
        )


@dataclass(frozen=True)
class RetainedRows:
    """The rows that are kept to make the next layer.

    They are held in parts that double in size, so that adding rows seldom copies the old ones.
    """

    parts: tuple[EncodedRows, ...]
    stand_ins: int = 0
    """How many leading rows stand in the sums for those from before the generation in use."""
    taken_up_at: int = 0
    """How many rows the shard had when it took that generation up. Later ones are exact."""

    @classmethod
    def of_stand_ins(cls, rows: EncodedRows, taken_up_at: int) -> RetainedRows:
        return cls((rows,), len(rows), taken_up_at)

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def plus(self, rows: EncodedRows) -> RetainedRows:
        parts = [*self.parts, rows.compact()]
        while len(parts) > 1 and len(parts[-2]) <= len(parts[-1]):
            parts[-2:] = [EncodedRows.stacked(parts[-2:])]
        return replace(self, parts=tuple(parts))

    def whole(self) -> EncodedRows:
        return EncodedRows.stacked(self.parts)

    def split(self) -> tuple[EncodedRows, EncodedRows]:
        """The stand-ins, and the rows that have come since."""
        first, *others = self.parts
        if len(first) == self.stand_ins and others:
            return first, EncodedRows.stacked(others)
        whole = self.whole()
        return whole.take(slice(self.stand_ins)), whole.take(slice(self.stand_ins, None))

    def since(self, stamp: int) -> EncodedRows:
        """The rows with that stamp or a later one."""
        parts = [part.take(np.flatnonzero(part.sampling[0] >= stamp)) for part in self.parts]
        return EncodedRows.stacked(parts)


@dataclass(frozen=True)
class CalibrationSample:
    """A sample of the learned rows, for the calibration or the spread, and for the profile.

    It holds the distinct rows with the smallest hashes, each with the total weight of its copies.
    That is a uniform sample, yet a function of the set of rows alone. So, like the sums, it is
    the same in any order, at any batch size, and however the rows were sharded. A stratified one
    has as much room for a rare class as for a common one.
    """

    rows: EncodedRows
    ranks: Array
    """From each row's hash, and its age if rows decay. The smallest are kept."""
    copies: Array
    """How many times each row has occurred."""

    @classmethod
    def none(cls, inputs: int, outputs: int) -> CalibrationSample:
        return cls(EncodedRows.none(inputs, outputs), np.empty(0), np.empty(0))

    def offered(self, rows: EncodedRows, ranks: Array, *, stratified: bool) -> CalibrationSample:
        """The sample after these rows. Only those that could be kept are copied."""
        cutoffs = self._cutoffs(rows.targets.shape[1], stratified)
        strata, _ = _strata(rows, stratified)
        entering = np.flatnonzero((ranks <= cutoffs[strata]) & (rows.weights > 0))
        if not entering.size:
            return self
        new = CalibrationSample(rows.take(entering), ranks[entering], np.ones(len(entering)))
        return self.joined(new, stratified=stratified)

    def _cutoffs(self, outputs: int, stratified: bool) -> Array:
        """For each stratum, the largest rank that can enter. It is infinite while there is room."""
        strata, room = _strata(self.rows, stratified)
        cutoffs = np.full(outputs, -np.inf)
        np.maximum.at(cutoffs, strata, self.ranks)
        cutoffs[np.bincount(strata, minlength=outputs) < room] = np.inf
        return cutoffs

    def joined(self, other: CalibrationSample, *, stratified: bool) -> CalibrationSample:
        """The sample of both samples' rows. Rows with equal ranks are copies of one row."""
        all_ranks = np.concatenate([self.ranks, other.ranks])
        all_copies = np.concatenate([self.copies, other.copies])
        ranks, first_row, group = np.unique(all_ranks, return_index=True, return_inverse=True)
        # The inputs can be thousands of pixels, so only those of the kept rows are copied.
        without_inputs = EncodedRows.stacked(
            [replace(part, encoded=part.encoded[:, :0]) for part in (self.rows, other.rows)]
        )
        strata, room = _strata(without_inputs, stratified)
        kept = np.flatnonzero(occurrences(strata[first_row]) < room)
        kept_rows = first_row[kept]
        rows = replace(
            without_inputs.take(kept_rows),
            encoded=_gathered(self.rows.encoded, other.rows.encoded, kept_rows),
            weights=np.bincount(group, without_inputs.weights)[kept].astype(np.float64),
            times=None,
        )
        copies = np.bincount(group, all_copies)[kept].astype(np.float64)
        return CalibrationSample(rows, ranks[kept], copies)

    def decayed(self, factor: float) -> CalibrationSample:
        """The sample with its rows aged: they weigh less, and new rows replace them sooner."""
        rows = replace(self.rows, weights=self.rows.weights * factor)
        ranks = self.ranks - np.log(max(factor, _LEAST_DECAY))
        return CalibrationSample(rows, ranks, self.copies)


def _joined(parts: Sequence[NDArray[Any] | None]) -> NDArray[Any] | None:
    present = [part for part in parts if part is not None]
    return np.concatenate(present) if len(present) == len(parts) else None


def occurrences(keys: NDArray[Any]) -> NDArray[np.intp]:
    """For each key, how often it has come before."""
    order = np.argsort(keys, kind="stable")
    counts = np.empty(len(keys), np.intp)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts


def _gathered(top: NDArray[Any], bottom: NDArray[Any], rows: NDArray[np.intp]) -> NDArray[Any]:
    """`np.concatenate([top, bottom])[rows]`, without copying the other rows."""
    if not len(bottom):
        return top[rows]
    if not len(top):
        return bottom[rows]
    is_below = rows >= len(top)
    gathered = top[np.where(is_below, 0, rows)].astype(np.result_type(top, bottom), copy=False)
    gathered[is_below] = bottom[rows[is_below] - len(top)]
    return gathered


def _strata(rows: EncodedRows, stratified: bool) -> tuple[NDArray[np.intp], int]:
    """Each row's stratum, and the most rows that a stratum keeps."""
    if not (stratified and rows.targets.size):
        return np.zeros(len(rows), np.intp), _SAMPLE_ROWS
    room = max(_STRATIFIED_ROWS // rows.targets.shape[1], _FEWEST_OF_A_CLASS)
    return rows.targets.argmax(axis=1), room
