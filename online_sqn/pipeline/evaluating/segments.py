"""`--by`: a scorecard for each value of a column."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.errors import OptionError
from online_sqn.features.columns.faults import clip
from online_sqn.pipeline.evaluating.blocks import FEWEST_ROWS
from online_sqn.pipeline.evaluating.candidate import Candidate
from online_sqn.pipeline.evaluating.scorecard import Scorecard
from online_sqn.pipeline.evaluating.scored import Scored, stacked
from online_sqn.pipeline.evaluating.segment_column import SegmentColumn
from online_sqn.pipeline.scoring.sorted_scores import SortingSpace

_WAITING_SCORES = 2**18
"""Batches wait until they have this many, since a segment costs much the same for 1 row or 100."""
_WAITING_BATCHES = 1024


class Segments:
    """Splits scored rows by their segment, and keeps their order within each."""

    def __init__(
        self, column: SegmentColumn, candidates: Sequence[Candidate], space: SortingSpace
    ) -> None:
        self._column = column
        self._candidates = candidates
        self._space = space
        self._codes: dict[str, int] = {}
        """By value, a segment's place among the scorecards."""
        self._scorecards: list[Scorecard] = []
        self._waiting: list[Sequence[Scored]] = []
        self._waiting_codes: list[NDArray[np.intp]] = []
        self._waiting_scores = 0

    def add(self, batch: Batch, rows: NDArray[np.intp], scored: Sequence[Scored]) -> None:
        """Add these `rows` of a batch, as each model has predicted them."""
        coded = self._column.values(batch).take(rows).dictionary_encode()
        codes = np.array([self._code(value) for value in coded.dictionary.to_pylist()], np.intp)
        self._waiting_codes.append(codes[coded.indices.to_numpy()])
        self._waiting.append(scored)
        self._waiting_scores += sum(own.predictions.scores.size for own in scored)
        if self._waiting_scores >= _WAITING_SCORES or len(self._waiting) >= _WAITING_BATCHES:
            self._hand_out()

    def report(self) -> dict[str, Any]:
        """The keys that `--json` prints."""
        self._column.require()
        self._hand_out()
        segments = []
        for value, scorecard in zip(self._codes, self._scorecards, strict=True):
            rows = scorecard.rows
            heading = {"value": value or None, "rows": rows, "few_rows": rows < FEWEST_ROWS}
            segments.append(heading | scorecard.report())
        return {"by": self._column.name, "segments": sorted(segments, key=_worst_first)}

    def _code(self, value: str) -> int:
        if value not in self._codes:
            self._check_room_for(value)
            self._codes[value] = len(self._scorecards)
            self._scorecards.append(Scorecard(self._candidates, self._space))
        return self._codes[value]

    def _check_room_for(self, value: str) -> None:
        column = f'--by: column "{clip(self._column.name)}"'
        if len(self._codes) == limits.SEGMENTS:
            raise OptionError(
                f"{column} has more than {limits.SEGMENTS:,} values, which is the limit. "
                "Choose a coarser column, or add one that groups these values."
            )
        if len(value) > limits.NAME_LENGTH:
            raise OptionError(
                f'{column} holds "{clip(value)}", which is longer than the limit of '
                f"{limits.NAME_LENGTH:,} characters for a segment's name."
            )

    def _hand_out(self) -> None:
        """Give the waiting rows to their segments' scorecards."""
        if not self._waiting:
            return
        scored = [stacked(parts) for parts in zip(*self._waiting, strict=True)]
        codes = np.concatenate(self._waiting_codes)
        self._waiting = []
        self._waiting_codes = []
        self._waiting_scores = 0
        order = np.argsort(codes, kind="stable")
        starts = np.flatnonzero(np.diff(codes[order])) + 1
        for rows in np.split(order, starts):
            self._scorecards[codes[rows[0]]].add([own.take(rows) for own in scored])


def _worst_first(segment: dict[str, Any]) -> tuple[bool, float, str]:
    """Small segments come last. By chance alone, they would otherwise head the list."""
    metrics = segment["metrics"]
    loss = metrics["log_loss"] if "log_loss" in metrics else metrics["rmse"]
    return segment["few_rows"], -loss, segment["value"] or ""
