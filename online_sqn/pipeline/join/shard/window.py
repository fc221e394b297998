"""The rules of the join, applied to records in the order of their times.

1. A record *opens* a match if no record with its id came in the wait before it.
2. The first record of the other role that comes within the wait completes that match.
3. Every other record is a repeat, or a label whose row has gone.

Rule 1 looks back one wait, whatever was decided about those records. So the state at any time
follows from the last two waits of the log, and a replay of those decides as the first reading did.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from online_sqn.pipeline.join.shard.ids import Ids
from online_sqn.pipeline.join.shard.records import LABEL, LABELLED_ROW, ROW
from online_sqn.pipeline.join.shard.timestamps import Integers

_FIELDS = {
    "time": np.int64,
    "input": np.int16,
    "ordinal": np.int64,
    "role": np.int8,
    "id": object,
    "opener": np.int64,  # The number of the record that opened its match.
    "waits": bool,  # It has opened a match that can still be completed.
    "is_paired": bool,  # A row that has its label, and stays until its wait ends.
    "label": np.int64,  # The number of that label.
    "row_digest": np.uint32,  # Of its match's first row, this record included. 0 if it has none.
    "label_digest": np.uint32,  # The same for the first label.
    "is_latest": bool,  # Whether it is the latest record with its id.
}
_BYTES_PER_ID = 100
"""A dict's slot at its usual load, and an int."""
_BYTES_PER_RECORD = 40
"""The header of a bytes object."""
_NO_RECORD = -1


@dataclass(frozen=True)
class Block:
    """Records of all inputs, in the order of the join."""

    times: Integers
    inputs: NDArray[Any]
    ordinals: Integers
    roles: NDArray[np.int8]
    ids: Ids
    row_digests: NDArray[np.uint32]
    label_digests: NDArray[np.uint32]


@dataclass(frozen=True)
class Decisions:
    """What the rules made of a block. Each field holds record numbers."""

    rows: Integers
    """The rows that now have their label."""
    labels: Integers
    """One for each of `rows`. A labelled row that completes nothing is its own label."""
    waiting: Integers
    """The block's records that have opened a match, and still wait."""
    stray_labels: Integers
    """The labels whose row has gone."""
    repeats: Integers
    differing: Integers
    """The repeats that are no copies of the first row or label."""


class _Linked(NamedTuple):
    """A block's records that have an id, grouped by id and in order within each group."""

    indices: Integers
    opens: NDArray[np.bool_]
    """Whether each opens a match."""
    saw_label_before: NDArray[np.bool_]
    """Whether its match had seen a label before it."""
    differs: NDArray[np.bool_]
    """Whether it has another row or label than the first of its match."""


class Window:
    """Applies the rules, and for that remembers the records of the last wait, without their cells.

    A record is known by its *number*, which counts up from 0 in the order of the join. Its *index*
    is its place in the arrays, and changes when they are reallocated. Times are in milliseconds.
    """

    def __init__(self, wait: int) -> None:
        self._wait = wait
        self._arrays: dict[str, NDArray[Any]] = {
            name: np.zeros(0, dtype) for name, dtype in _FIELDS.items()
        }
        self._origin = 0
        """The number of the record at index 0."""
        self.start = 0
        """The number of the first record that has not been forgotten."""
        self.unexpired = 0
        """The number of the first record whose wait has not been ended. The caller moves it."""
        self.end = 0
        """The number that the next record will get."""
        self._latest: dict[bytes, int] = {}
        """For each id, the number of its latest record."""
        self._id_bytes = 0

    def __contains__(self, id: bytes) -> bool:
        return id in self._latest

    @property
    def size(self) -> int:
        """An estimate of its memory, in bytes."""
        arrays = sum(array.nbytes for array in self._arrays.values())
        return arrays + self._id_bytes + _BYTES_PER_ID * len(self._latest)

    def field(self, name: str, numbers: Integers | int) -> NDArray[Any]:
        """One of `_FIELDS` for these records."""
        values: NDArray[Any] = self._arrays[name][numbers - self._origin]
        return values

    def add(self, block: Block, closed: NDArray[np.bool_]) -> Decisions:
        """Apply the rules to the next records.

        `closed` marks the replayed rows that have already taken the default label.
        """
        numbers = self._append(block)
        has_id = block.ids.is_valid().to_numpy(zero_copy_only=False)
        without_id = numbers[~has_id & (block.roles == LABELLED_ROW)]
        if not has_id.any():
            none = numbers[:0]
            return Decisions(without_id, without_id, none, none, none, none)
        origin = self._origin
        role = self._arrays["role"]
        waits = self._arrays["waits"]

        # Rule 1. A labelled row that opens a match is complete, and has nothing to wait for.
        indices, opens, saw_label_before, differs = self._link(block.ids, numbers[has_id] - origin)
        is_labelled_row = role[indices] == LABELLED_ROW
        is_closed = closed[indices + origin - numbers[0]]
        waits[indices] = opens & ~is_labelled_row & ~is_closed
        own_labels = np.concatenate([without_id, indices[opens & is_labelled_row] + origin])

        # Rule 2.
        completing, openers = self._completions(indices)
        waits[openers] = False
        row_came_first = role[openers] == ROW
        rows = np.where(row_came_first, openers, indices[completing]) + origin
        labels = np.where(row_came_first, indices[completing], openers) + origin

        # Rule 3.
        is_left_over = ~opens
        is_left_over[completing] = False
        is_stray = is_left_over & (role[indices] == LABEL) & ~saw_label_before
        return Decisions(
            rows=np.concatenate([rows, own_labels]),
            labels=np.concatenate([labels, own_labels]),
            waiting=indices[waits[indices]] + origin,
            stray_labels=indices[is_stray] + origin,
            repeats=indices[is_left_over & ~is_stray] + origin,
            differing=indices[is_left_over & ~is_stray & differs] + origin,
        )

    def _link(self, ids: Ids, indices: Integers) -> _Linked:
        """Assign each new record to its match, by setting its `opener` and its digests."""
        arrays = self._arrays
        indices, is_first_of_id, previous = self._group_by_id(ids, indices)
        gaps = arrays["time"][indices] - arrays["time"][previous]
        opens = (previous == _NO_RECORD) | (gaps > self._wait)

        # A run is the new records of one match. Its first record either opens the match, or
        # continues one from an earlier block. The others take what they need from that record.
        starts_run = opens | is_first_of_id
        run_start = np.maximum.accumulate(np.where(starts_run, np.arange(len(indices)), 0))
        opener = np.where(opens, indices + self._origin, arrays["opener"][previous])
        arrays["opener"][indices] = opener[run_start]

        differs = np.zeros(len(indices), bool)
        before = {}
        for name in ("row_digest", "label_digest"):
            own = arrays[name][indices]
            before_run = np.where(opens, 0, arrays[name][previous])[run_start]
            before[name] = np.where(before_run, before_run, _first_before(own, run_start))
            differs |= (own != 0) & (before[name] != 0) & (own != before[name])
            arrays[name][indices] = np.where(before[name], before[name], own)
        return _Linked(indices, opens, before["label_digest"] != 0, differs)

    def _group_by_id(
        self, ids: Ids, indices: Integers
    ) -> tuple[Integers, NDArray[np.bool_], Integers]:
        """Store the ids of new records, and sort the records by id.

        Returns their indices in that order, whether each is the first new record of its id, and
        the index of the previous record with its id, or `_NO_RECORD`.
        """
        encoded = ids.drop_null().dictionary_encode()
        codes = encoded.indices.to_numpy()
        distinct = encoded.dictionary.to_numpy(zero_copy_only=False)
        self._arrays["id"][indices] = distinct[codes]
        self._id_bytes += pc.sum(pc.binary_length(ids)).as_py() + _BYTES_PER_RECORD * len(indices)

        order = np.argsort(codes, kind="stable")
        indices = indices[order]
        is_first_of_id = _differs_from_previous(codes[order])
        is_last_of_id = np.roll(is_first_of_id, -1)
        previous = np.roll(indices, 1)
        previous[is_first_of_id] = self._replace_latest(distinct.tolist(), indices[is_last_of_id])
        return indices, is_first_of_id, previous

    def _replace_latest(self, ids: list[bytes], indices: Integers) -> Integers:
        """Make these the latest records of their ids. Returns the old indices, or `_NO_RECORD`."""
        # `map` keeps the loop over the ids out of Python code.
        lookups = map(self._latest.get, ids, repeat(_NO_RECORD))
        old_numbers = np.fromiter(lookups, np.int64, len(ids))
        is_known = old_numbers != _NO_RECORD
        old_indices = np.where(is_known, old_numbers - self._origin, _NO_RECORD)
        numbers = indices + self._origin
        self._latest.update(zip(ids, numbers.tolist(), strict=True))
        self._arrays["is_latest"][old_indices[is_known]] = False
        self._arrays["is_latest"][indices] = True
        return old_indices

    def _completions(self, indices: Integers) -> tuple[NDArray[np.intp], Integers]:
        """Find the linked records that complete a match.

        Returns their places in `indices`, and the indices of the records that opened the matches.
        """
        time = self._arrays["time"]
        role = self._arrays["role"]
        openers = self._arrays["opener"][indices] - self._origin
        # A record stands in for an opener that has been forgotten. It cannot complete itself.
        is_remembered = openers >= self.start - self._origin
        openers = np.where(is_remembered, openers, indices)
        is_other_role = role[openers] != role[indices]
        is_in_time = time[indices] - time[openers] <= self._wait
        candidates = np.flatnonzero(self._arrays["waits"][openers] & is_other_role & is_in_time)
        is_first_of_match = _differs_from_previous(openers[candidates])
        completing = candidates[is_first_of_match]
        return completing, openers[completing]

    def first_after(self, times: Integers | int) -> Any:
        """The number of the first record that is later than each time."""
        live = self._arrays["time"][self._slice(self.start, self.end)]
        return self.start + np.searchsorted(live, times, side="right")

    def overdue(self, clock: int) -> int:
        """The number of the first record whose wait has not ended by the time `clock`."""
        return max(self.unexpired, self._first_within_wait(clock))

    def flagged(self, flag: str, start: int, stop: int) -> Integers:
        """The numbers from `start` up to `stop` of the records whose field `flag` is true."""
        flags = self._arrays[flag][self._slice(start, stop)]
        return start + np.flatnonzero(flags)

    def pair(self, rows: Integers, labels: Integers) -> None:
        """Note the labels of rows that are to stay until their wait ends."""
        self._arrays["is_paired"][rows - self._origin] = True
        self._arrays["label"][rows - self._origin] = labels

    def end_of_message(self, number: int) -> int:
        """The number after the last record that came in the same message as this one."""
        input = self.field("input", number)
        ordinal = self.field("ordinal", number)
        for later in range(number + 1, self.end):
            if self.field("input", later) != input or self.field("ordinal", later) != ordinal:
                return later
        return self.end

    def close(self, numbers: Integers) -> None:
        """Let no later record complete these."""
        self._arrays["waits"][numbers - self._origin] = False

    def forget(self, clock: int) -> Integers:
        """Drop the records that can no longer matter. Returns those of them that still waited."""
        if not self._latest:
            # No record has an id, so none can be matched.
            self.start = self.end
            self.unexpired = self.end
        stop = min(self.unexpired, self._first_within_wait(clock))
        waited = self.flagged("waits", self.start, stop)
        dropped = self._slice(self.start, stop)
        self.start = stop
        ids = self._arrays["id"][dropped]
        is_latest = self._arrays["is_latest"][dropped]
        latest = self._latest
        for id in ids[is_latest].tolist():
            del latest[id]
        lengths = list(map(len, filter(None, ids.tolist())))
        self._id_bytes -= sum(lengths) + _BYTES_PER_RECORD * len(lengths)
        ids[:] = None
        return waited

    def _first_within_wait(self, clock: int) -> int:
        """The number of the first record that is at most one wait older than `clock`."""
        return int(self.first_after(clock - self._wait - 1))

    def _slice(self, start: int, stop: int) -> slice:
        """The indices of a range of record numbers."""
        return slice(start - self._origin, stop - self._origin)

    def _append(self, block: Block) -> Integers:
        """Put a block's records at the end of the arrays. Returns their numbers."""
        count = len(block.times)
        capacity = len(self._arrays["time"])
        if self.end + count - self._origin > capacity:
            self._reallocate(count)
        new = self._slice(self.end, self.end + count)
        self._arrays["time"][new] = block.times
        self._arrays["role"][new] = block.roles
        self._arrays["row_digest"][new] = block.row_digests
        self._arrays["label_digest"][new] = block.label_digests
        self._arrays["input"][new] = block.inputs
        self._arrays["ordinal"][new] = block.ordinals
        self.end += count
        return np.arange(self.end - count, self.end)

    def _reallocate(self, extra: int) -> None:
        """Move the remembered records to new arrays, with room for `extra` and 50% to spare."""
        live = self._slice(self.start, self.end)
        count = self.end - self.start
        capacity = (count + extra) * 3 // 2
        for name, old in self._arrays.items():
            blank = None if name == "id" else 0
            new = np.full(capacity, blank, old.dtype)
            new[:count] = old[live]
            self._arrays[name] = new
        self._origin = self.start


def _first_before(values: NDArray[Any], run_start: NDArray[np.intp]) -> NDArray[Any]:
    """For each place, the first value other than 0 that comes before it in its run, or else 0."""
    places = np.arange(len(values))
    next_filled = np.minimum.accumulate(np.where(values, places, len(values) - 1)[::-1])[::-1]
    first = next_filled[run_start]
    return np.where(first < places, values[first], 0)


def _differs_from_previous(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Marks the first of each run of equal values. No value may be negative."""
    differs: NDArray[np.bool_] = np.diff(values, prepend=-1) != 0
    return differs
