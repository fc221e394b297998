"""The rules of the join, applied to records in the order of their times.

1. A record *opens* a match if no record with its id came in the wait before it.
2. The first record of the other role that comes within the wait completes that match.
3. Every other record is a repeat, or a label whose row has gone.

Rule 1 looks back one wait, whatever was decided about those records. So the state at any time
follows from the last two waits of the log, and a replay of those decides as the first reading did.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from online_sqn.pipeline.join.shard.inputs import Integers
from online_sqn.pipeline.join.shard.records import LABEL, LABELLED_ROW, ROW, Ids

_FIELDS = {
    "time": np.int64,
    "input": np.int16,
    "ordinal": np.int64,
    "role": np.int8,
    "id": object,
    "opener": np.int64,  # The number of the record that opened its match.
    "waits": bool,
    "is_paired": bool,  # A row that has its label, and stays until its wait ends.
    "label": np.int64,  # The number of that label.
    "saw_label": bool,  # Whether its match has seen a label, this record included.
    "is_latest": bool,  # Of the records with its id.
}
# A dict's slot at its usual load, an int, and the head of a bytes object.
_BYTES_PER_ID, _BYTES_PER_RECORD = 100, 40


@dataclass(frozen=True)
class Block:
    """Records of all inputs, in the order of the join."""

    times: Integers
    inputs: NDArray[Any]
    ordinals: Integers
    roles: NDArray[np.int8]
    ids: Ids


@dataclass(frozen=True)
class Decisions:
    """Records by their numbers, which count up from 0 in the order of the join."""

    rows: Integers
    labels: Integers
    """One for each of `rows`. A labelled row that completes nothing is its own label."""
    waiting: Integers
    stray_labels: Integers
    repeats: Integers


class Window:
    """The records of the last wait, without their cells."""

    def __init__(self, wait: int) -> None:
        self._wait = wait
        self._arrays: dict[str, NDArray[Any]] = {k: np.zeros(0, v) for k, v in _FIELDS.items()}
        self._origin = 0
        """The number of the record at index 0."""
        self.start = self.unexpired = self.end = 0
        self._latest: dict[bytes, int] = {}
        self._id_bytes = 0

    def __contains__(self, id: bytes) -> bool:
        return id in self._latest

    @property
    def size(self) -> int:
        arrays = sum(array.nbytes for array in self._arrays.values())
        return arrays + self._id_bytes + _BYTES_PER_ID * len(self._latest)

    def field(self, name: str, numbers: Integers | int) -> NDArray[Any]:
        values: NDArray[Any] = self._arrays[name][numbers - self._origin]
        return values

    def add(self, block: Block, closed: NDArray[np.bool_]) -> Decisions:
        """`closed` marks the replayed rows that have already taken the default label."""
        numbers = self._append(block)
        has_id = block.ids.is_valid().to_numpy(zero_copy_only=False)
        alone = numbers[~has_id & (block.roles == LABELLED_ROW)]
        if not has_id.any():
            return Decisions(alone, alone, numbers[:0], numbers[:0], numbers[:0])
        time, role, waits = (self._arrays[name] for name in ("time", "role", "waits"))
        at, opens, saw_label_before = self._link(block.ids, numbers[has_id] - self._origin)
        is_labelled_row = role[at] == LABELLED_ROW
        waits[at] = opens & ~is_labelled_row & ~closed[at + self._origin - numbers[0]]

        opener = self._arrays["opener"][at] - self._origin
        in_window = opener >= self.start - self._origin
        opener = np.where(in_window, opener, at)
        fits = waits[opener] & (role[opener] != role[at]) & (time[at] - time[opener] <= self._wait)
        completing = np.flatnonzero(fits)
        completing = completing[np.diff(opener[completing], prepend=-1) != 0]
        first, second = opener[completing], at[completing]
        waits[first] = False

        left_over = ~opens
        left_over[completing] = False
        stray = left_over & (role[at] == LABEL) & ~saw_label_before
        alone = np.concatenate([alone, at[opens & is_labelled_row] + self._origin])
        row_first = role[first] == ROW
        return Decisions(
            rows=np.concatenate([np.where(row_first, first, second) + self._origin, alone]),
            labels=np.concatenate([np.where(row_first, second, first) + self._origin, alone]),
            waiting=at[waits[at]] + self._origin,
            stray_labels=at[stray] + self._origin,
            repeats=at[left_over & ~stray] + self._origin,
        )

    def _link(self, ids: Ids, indices: Integers) -> tuple[Integers, NDArray[Any], NDArray[Any]]:
        """Give each new record its opener.

        Returns their indices, grouped by id, whether each opens a match, and whether its match
        had seen a label before it.
        """
        arrays, coded = self._arrays, ids.drop_null().dictionary_encode()
        codes, distinct = coded.indices.to_numpy(), coded.dictionary.to_numpy(zero_copy_only=False)
        arrays["id"][indices] = distinct[codes]
        order = np.argsort(codes, kind="stable")
        at, is_first = indices[order], np.diff(codes[order], prepend=-1) != 0
        keys, last = distinct.tolist(), at[np.roll(is_first, -1)]
        known = np.fromiter(map(self._latest.get, keys, repeat(-1)), np.int64, len(keys))
        self._latest.update(zip(keys, (last + self._origin).tolist(), strict=True))
        arrays["is_latest"][known[known >= 0] - self._origin] = False
        arrays["is_latest"][last] = True
        self._id_bytes += pc.sum(pc.binary_length(ids)).as_py() + _BYTES_PER_RECORD * len(at)

        previous = np.roll(at, 1)
        previous[is_first] = np.where(known < 0, -1, known - self._origin)
        opens = (previous < 0) | (arrays["time"][at] - arrays["time"][previous] > self._wait)
        run_start = np.maximum.accumulate(np.where(opens | is_first, np.arange(len(at)), 0))
        opener = np.where(opens, at + self._origin, arrays["opener"][previous])
        arrays["opener"][at] = opener[run_start]
        is_label = arrays["role"][at] & LABEL > 0
        labels_before = np.cumsum(is_label) - is_label
        inherited = (~opens & arrays["saw_label"][previous])[run_start]
        saw_label_before = inherited | (labels_before > labels_before[run_start])
        arrays["saw_label"][at] = saw_label_before | is_label
        return at, opens, saw_label_before

    def first_after(self, times: Integers | int) -> Any:
        """The number of the first record that is later than each time."""
        live = self._arrays["time"][self.start - self._origin : self.end - self._origin]
        return self.start + np.searchsorted(live, times, side="right")

    def overdue(self, clock: int) -> int:
        """The number of the first record whose wait has not ended by then."""
        return max(self.unexpired, int(self.first_after(clock - self._wait - 1)))

    def flagged(self, flag: str, start: int, stop: int) -> Integers:
        return start + np.flatnonzero(
            self._arrays[flag][start - self._origin : stop - self._origin]
        )

    def pair(self, rows: Integers, labels: Integers) -> None:
        self._arrays["is_paired"][rows - self._origin] = True
        self._arrays["label"][rows - self._origin] = labels

    def end_of_message(self, number: int) -> int:
        """The number after the last record that shares this one's ordinal."""
        own = self.field("input", number), self.field("ordinal", number)
        while (number := number + 1) < self.end:
            if (self.field("input", number), self.field("ordinal", number)) != own:
                break
        return number

    def close(self, numbers: Integers) -> None:
        self._arrays["waits"][numbers - self._origin] = False

    def forget(self, clock: int) -> Integers:
        """Drop the records that can no longer matter. Returns those of them that waited."""
        if not self._latest:
            self.start = self.unexpired = self.end
        stop = min(self.unexpired, int(self.first_after(clock - self._wait - 1)))
        waited = self.flagged("waits", self.start, stop)
        part = slice(self.start - self._origin, stop - self._origin)
        ids, self.start = self._arrays["id"][part], stop
        deque(map(self._latest.pop, ids[self._arrays["is_latest"][part]].tolist()), maxlen=0)
        lengths = list(map(len, filter(None, ids.tolist())))
        self._id_bytes -= sum(lengths) + _BYTES_PER_RECORD * len(lengths)
        ids[:] = None
        return waited

    def _append(self, block: Block) -> Integers:
        count, capacity = len(block.times), len(self._arrays["time"])
        if self.end + count - self._origin > capacity:
            live = slice(self.start - self._origin, self.end - self._origin)
            for name, old in self._arrays.items():
                length = (self.end - self.start + count) * 3 // 2
                self._arrays[name] = np.full(length, None if name == "id" else 0, old.dtype)
                self._arrays[name][: self.end - self.start] = old[live]
            self._origin = self.start
        new = slice(self.end - self._origin, self.end + count - self._origin)
        self._arrays["time"][new], self._arrays["role"][new] = block.times, block.roles
        self._arrays["input"][new], self._arrays["ordinal"][new] = block.inputs, block.ordinals
        self.end += count
        return np.arange(self.end - count, self.end)
