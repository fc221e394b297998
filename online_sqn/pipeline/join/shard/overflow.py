"""Turning rows away while a server's join is full, so that no traffic can stop its learner."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from online_sqn.batch import Fault, Reason
from online_sqn.pipeline.join.shard.records import ROW, JoinRecords
from online_sqn.pipeline.join.shard.state import InputCursor
from online_sqn.pipeline.join.shard.timestamps import Integers


@dataclass(frozen=True, slots=True)
class _NoRoom(Fault):
    comes_in_runs = True


class Overflow:
    """The ranges of ordinals are kept in the cursor, so a replay turns the same rows away."""

    def __init__(self, saved: InputCursor) -> None:
        self.is_full = False
        self._joined = saved.joined
        self._ranges = list(saved.overflows)

    def admitted(self, records: JoinRecords, ordinals: Integers) -> JoinRecords:
        """Labels still pass, since they free memory. So do labelled rows without an id."""
        new = ordinals[ordinals >= self._joined]
        if self.is_full and len(new):
            start = new.item(0)
            if self._ranges and self._ranges[-1][1] == start:
                start, _ = self._ranges.pop()
            self._ranges.append((start, new.item(-1) + 1))
        is_refused = np.zeros(len(ordinals), bool)
        for start, stop in self._ranges:
            is_refused |= (start <= ordinals) & (ordinals < stop)
        has_id = records.ids.is_valid().to_numpy(zero_copy_only=False)
        rows = np.flatnonzero(is_refused & has_id & (records.roles & ROW > 0)).tolist()
        return records.rejecting({row: _fault(records, row) for row in rows})

    def ranges_from(self, ordinal: int) -> tuple[tuple[int, int], ...]:
        """Those that a replay from there needs. The others are dropped."""
        self._ranges = [(start, stop) for start, stop in self._ranges if stop > ordinal]
        return tuple(self._ranges)


def _fault(records: JoinRecords, row: int) -> Fault:
    cause = "the join's memory is full, so it cannot keep the row's id."
    return _NoRoom(Reason.TOO_LARGE, cause, records.as_json(row), "Raise --join-memory.")
