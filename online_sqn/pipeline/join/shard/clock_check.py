"""Stopping a join whose topics' clocks disagree, before the rows that this affects time out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from online_sqn.errors import SourceError
from online_sqn.pipeline.join.shard.ids import Ids
from online_sqn.pipeline.join.shard.inputs import JoinInput, Piece
from online_sqn.pipeline.join.shard.records import LABEL, ROW
from online_sqn.pipeline.join.shard.timestamps import Integers

_SAMPLED_RECORDS = 2**15
"""For each input."""
_FEWEST_PAIRS = 20
_PAIRS_IN_A_ROW = 50
_FAR_SHARE = 0.95


class _Sample(NamedTuple):
    """Rows and labels, in their input's order."""

    ids: Ids
    roles: NDArray[np.int8]
    times: Integers
    ordinals: Integers

    @classmethod
    def of(cls, piece: Piece) -> _Sample:
        records = piece.records
        is_usable = (records.roles == ROW) | (records.roles == LABEL)
        is_usable[list(records.features.faults)] = False
        return cls(records.ids, records.roles, piece.times, piece.ordinals).where(is_usable)

    @classmethod
    def joined(cls, parts: Sequence[_Sample]) -> _Sample:
        ids, *others = zip(*parts, strict=True)
        return cls(pa.concat_arrays(ids), *map(np.concatenate, others))

    def where(self, is_kept: NDArray[np.bool_]) -> _Sample:
        ids = self.ids.filter(pa.array(is_kept))
        return _Sample(ids, self.roles[is_kept], self.times[is_kept], self.ordinals[is_kept])


class ClockCheck:
    """After an input's time has jumped, it pairs the records that have been read ahead.

    One label that is further from its row than the wait is merely late. If nearly all are, the
    clocks disagree or the wait is too short, and no row would get its label.
    """

    def __init__(self, inputs: Sequence[JoinInput], wait: int) -> None:
        self._inputs = inputs
        self._wait = wait
        self._until = -1
        """The record time up to which it looks."""
        self._samples: dict[int, _Sample] = {}
        self._next_ordinals = [0] * len(inputs)

    def judge(self, clock: int) -> None:
        """Call it before any newly queued record is taken. Raises `SourceError`."""
        new = [self._new_pieces(index) for index in range(len(self._inputs))]
        jumps = [piece.end.time for pieces in new for piece in pieces if piece.has_jump]
        is_full = any(len(each.times) >= _SAMPLED_RECORDS for each in self._samples.values())
        if jumps and (is_full or clock > self._until):
            self._samples = {}
            new = [list(input.queue) for input in self._inputs]
        if jumps:
            self._until = max(self._until, max(jumps) + self._wait)
        if clock > self._until:
            self._samples = {}
            return
        grown = [self._sample(index, pieces) for index, pieces in enumerate(new)]
        if any(grown):
            self._check_pairs()

    def _new_pieces(self, index: int) -> list[Piece]:
        queue = self._inputs[index].queue
        pieces = [piece for piece in queue if piece.end.ordinal > self._next_ordinals[index]]
        if pieces:
            self._next_ordinals[index] = pieces[-1].end.ordinal
        return pieces

    def _sample(self, index: int, pieces: Sequence[Piece]) -> bool:
        """Add an input's records, and drop those whose wait has ended. Returns if any was added."""
        parts = [self._samples[index]] if index in self._samples else []
        room = _SAMPLED_RECORDS - sum(len(part.times) for part in parts)
        grows = bool(pieces) and room > 0
        for piece in pieces:
            if room > 0:
                parts.append(_Sample.of(piece))
                room -= len(parts[-1].times)
        if parts:
            sample = _Sample.joined(parts)
            self._samples[index] = sample.where(sample.ordinals >= self._inputs[index].expired)
        return grows

    def _check_pairs(self) -> None:
        every = _Sample.joined(list(self._samples.values()))
        if not len(every.times) or np.ptp(every.times) <= self._wait:
            return
        sizes = [len(sample.times) for sample in self._samples.values()]
        inputs = np.repeat(list(self._samples), sizes)
        first, second = _pairs(every)
        is_judged = ~self._spans_a_pause(every.times[first], every.times[second], inputs[first])
        first = first[is_judged]
        second = second[is_judged]
        gaps = every.times[second] - every.times[first]
        count = min(len(gaps), _PAIRS_IN_A_ROW)
        if count < _FEWEST_PAIRS:
            return
        far_counts = np.convolve(gaps > self._wait, np.ones(count), "valid")
        start = int(far_counts.argmax())
        if far_counts[start] >= _FAR_SHARE * count:
            typical = start + int(np.argsort(gaps[start : start + count])[count // 2])
            at = second[typical]
            raise self._disagreement(inputs[at], every.roles[at], every.ordinals[at], gaps[typical])

    def _spans_a_pause(
        self, starts: Integers, ends: Integers, inputs: Integers
    ) -> NDArray[np.bool_]:
        """Whether the earlier record's own input stood still meanwhile, as all do in an outage."""
        spans = np.zeros(len(starts), bool)
        for index, sample in self._samples.items():
            own = np.flatnonzero((inputs == index) & (ends - starts > self._wait))
            after = np.searchsorted(sample.times, (starts[own] + ends[own]) // 2)
            has_gone_on = after < len(sample.times)
            own = own[has_gone_on]
            after = after[has_gone_on]
            pauses = sample.times[after] - sample.times[after - 1]
            spans[own] = pauses >= np.maximum(ends[own] - starts[own] - self._wait, self._wait / 2)
        return spans

    def _disagreement(self, index: int, role: int, ordinal: int, gap: int) -> SourceError:
        later, earlier = ("labels", "rows") if role == LABEL else ("rows", "labels")
        return SourceError(
            f"By their timestamps, the {later} near {self._inputs[index].place_of(ordinal)} come "
            f"about {gap / 1000:,.0f} s after their {earlier}, and --label-wait is "
            f"{self._wait / 1000:g}s, so they cannot be joined. If a producer's clock is wrong, "
            "mend it and pass --skip with those offsets. If the wait is too short, pass --refit "
            "with a longer one. To go on regardless, pass --max-rejected 1."
        )


def _pairs(sample: _Sample) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The earlier and the later record of each id that has one row and one label, by time."""
    codes = sample.ids.dictionary_encode().indices.to_numpy()
    twice = np.flatnonzero(np.bincount(codes)[codes] == 2)
    twice = twice[np.lexsort((sample.times[twice], codes[twice]))]
    pairs = twice.reshape(-1, 2)
    pairs = pairs[sample.roles[pairs[:, 0]] != sample.roles[pairs[:, 1]]]
    pairs = pairs[np.argsort(sample.times[pairs[:, 0]], kind="stable")]
    return pairs[:, 0], pairs[:, 1]
