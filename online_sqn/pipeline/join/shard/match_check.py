"""Stopping a join that matches almost nothing, and so would learn nonsense."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.errors import DataError
from online_sqn.features.columns.faults import clip
from online_sqn.pipeline.join.shard.timestamps import Integers

_ENOUGH = 20
_ENOUGH_SINCE_A_MATCH = 100
_LEAST_MATCHED_SHARE = 0.01
_MOST_SHARE_WITH_GAPS = 0.1
_WAY_OUT = "To go on regardless, pass --max-rejected 1."


@dataclass
class LeftOver:
    """The rows, or the labels, that have found no partner."""

    count: int = 0
    since_a_match: int = 0
    """Of those, the ones that came after the last pair."""
    example: bytes = b""


class MatchCheck:
    """Rows with no label are usual, and so are labels with no row. Only both at once are wrong."""

    def __init__(self, id_column: str, target: str) -> None:
        self.rows = LeftOver()
        self.labels = LeftOver()
        self.differing_repeats = 0
        self._id_column = id_column
        self._target = target
        self._pairs = 0
        self._labelled_rows = 0
        self._last_pair_time = -1
        self._own_labels: set[int] = set()
        """The digests of the first two different labels that came with their rows."""

    def paired(self, times: Integers) -> None:
        if len(times):
            self._pairs += len(times)
            self._last_pair_time = int(times.max())
            self.rows.since_a_match = 0
            self.labels.since_a_match = 0

    def came_labelled(self, digests: NDArray[Any]) -> None:
        self._labelled_rows += len(digests)
        if len(self._own_labels) < 2:
            self._own_labels.update(np.unique(digests)[:2].tolist())

    def left_over(self, kind: LeftOver, times: Integers, ids: Sequence[bytes]) -> None:
        if len(times):
            kind.count += len(times)
            kind.since_a_match += int(np.count_nonzero(times > self._last_pair_time))
            kind.example = ids[-1]

    def judge(self) -> None:
        """Raise `DataError`."""
        left_over = min(self.rows.count, self.labels.count)
        # Among rows that come labelled, one with gaps passes for a row or for a label.
        with_gaps = _MOST_SHARE_WITH_GAPS * self._labelled_rows
        if left_over >= _ENOUGH + with_gaps and self._pairs < _LEAST_MATCHED_SHARE * left_over:
            raise self._unmatched(
                f"Only {self._pairs:,} rows have met their labels, while {self.rows.count:,} rows "
                f"got no label and {self.labels.count:,} labels found no row."
            )
        since_a_match = min(self.rows.since_a_match, self.labels.since_a_match)
        if since_a_match >= _ENOUGH_SINCE_A_MATCH + with_gaps:
            raise self._unmatched(
                f"Since the last row met its label, {self.rows.since_a_match:,} rows got no label "
                f"and {self.labels.since_a_match:,} labels found no row."
            )
        if not self._pairs and len(self._own_labels) == 1 and self.differing_repeats >= _ENOUGH:
            raise DataError(
                f'Every row has come with the same value of "{clip(self._target)}", so none has '
                f"waited, and {self.differing_repeats:,} later labels were too late. Leave the "
                "target out of the rows. In proto3 declare it optional, or an unset one reads as "
                f"0. {_WAY_OUT}"
            )

    def _unmatched(self, counts: str) -> DataError:
        return DataError(
            f'The join on "{clip(self._id_column)}" matches almost nothing. {counts} A row has the '
            f"id {_shown(self.rows.example)}, and a label {_shown(self.labels.example)}. Check "
            "that ids are written alike, that labels come within --label-wait, and that the "
            f"producers' clocks agree. {_WAY_OUT}"
        )


def _shown(id: bytes) -> str:
    return f'"{clip(id.decode(errors="backslashreplace"))}"'
