"""`evaluate`: score a model, or two, on labelled rows, without learning them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from threading import Event
from typing import Any

from online_sqn.errors import DataError, OptionError
from online_sqn.features.columns.inference import require_column
from online_sqn.pipeline.commands.decision_rule import DecisionRule
from online_sqn.pipeline.commands.single_pass import chunks_of
from online_sqn.pipeline.evaluating import pairing
from online_sqn.pipeline.evaluating.auc_difference import AucDifference
from online_sqn.pipeline.evaluating.candidate import Candidate, candidates_of
from online_sqn.pipeline.evaluating.reader import Reader
from online_sqn.pipeline.evaluating.scorecard import Scorecard
from online_sqn.pipeline.evaluating.segment_column import SegmentColumn
from online_sqn.pipeline.evaluating.segments import Segments
from online_sqn.pipeline.evaluating.shared_rows import SharedRows
from online_sqn.pipeline.scoring.sorted_scores import SortingSpace
from online_sqn.sources.base import Chunk, Source
from online_sqn.sources.opening import SourceOptions, open_source
from online_sqn.store.records import Snapshot


@dataclass(frozen=True)
class Question:
    """What the user asks about the models."""

    target: str | None
    rule: DecisionRule
    by: str | None = None


def evaluate(
    snapshots: Sequence[Snapshot], reading: SourceOptions, question: Question, stop: Event
) -> dict[str, Any]:
    """Score a snapshot's model on the rows that a source has now. Returns what `--json` prints.

    A second snapshot is the model to compare it with.
    """
    candidates = candidates_of(snapshots, question.rule)
    first = candidates[0]
    target = question.target or first.spec.target
    if len(candidates) == 1:
        reading = reading.for_model(first.spec.schema, target)
    else:
        second = candidates[1]
        pairing.check_comparable(first, second)
        target = question.target or pairing.shared_target(first, second)
        reading = pairing.reading_for_both(reading, first, second, target)
    column = None if question.by is None else SegmentColumn(question.by)
    if column is not None:
        reading = column.kept_exact(reading)

    with closing(SortingSpace()) as space, open_source(replace(reading, until_end=True)) as source:
        target = target or source.default_target()
        if target is None:
            raise OptionError("--target is needed: a saved estimator does not know its column.")
        if column is not None:
            column.look_ahead(source, stop)
        scoring = _Scoring(candidates, source, target, column, space)
        for chunk in chunks_of(source, stop):
            scoring.add(chunk)
        return scoring.finish()


class _Scoring:
    """One pass over a source."""

    def __init__(
        self,
        candidates: Sequence[Candidate],
        source: Source,
        target: str,
        column: SegmentColumn | None,
        space: SortingSpace,
    ) -> None:
        self._source = source
        self._target = target
        self._readers = [
            Reader(each, source, target, _read_by_others(each, candidates, column))
            for each in candidates
        ]
        self._shared = SharedRows(self._readers)
        self._whole = Scorecard(candidates, space, AucDifference.of(candidates))
        self._segments = None if column is None else Segments(column, candidates, space)

    def add(self, chunk: Chunk) -> None:
        batch = chunk.batch
        is_first = self._shared.rows == 0 and self._shared.rejected == 0
        has_readable_row = len(batch) > len(batch.faults)
        if is_first and has_readable_row and not self._source.endless:
            require_column("The target", self._target, batch.columns)
        rows, examples = self._shared.read(chunk)
        if not len(rows):
            return
        scored = [reader.score(own) for reader, own in zip(self._readers, examples, strict=True)]
        self._whole.add(scored)
        if self._segments is not None:
            self._segments.add(batch, rows, scored)

    def finish(self) -> dict[str, Any]:
        for reader in self._readers:
            reader.report_unseen()
        if not self._whole.rows:
            raise DataError(self._shared.why_none())
        first, *others = self._readers
        result: dict[str, Any] = {
            "rows": self._shared.rows,
            "rejected": self._shared.rejected,
            "version": first.candidate.version,
        }
        result |= self._whole.report() | first.unseen.as_json()
        for other in others:
            version = {"version": other.candidate.version}
            result["against"] = version | result["against"] | other.unseen.as_json()
            result["comparison"] |= self._shared.as_json()
        if self._segments is not None:
            result |= self._segments.report()
        return result


def _read_by_others(
    candidate: Candidate, candidates: Sequence[Candidate], column: SegmentColumn | None
) -> list[str]:
    """The columns that are there for `--by` or for the other model, and so need no warning."""
    names = [] if column is None else [column.name]
    for other in candidates:
        if other is not candidate:
            names.extend(other.spec.schema.columns)
    return names
