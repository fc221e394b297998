"""Rows from the start of the logs for the warm-up, or from all over them for a survey."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from online_sqn import limits
from online_sqn.batch import Batch, concatenate
from online_sqn.formats.messages.decoder import MessageDecoder
from online_sqn.sources.kafka.address import Partition
from online_sqn.sources.kafka.offsets.skips import first_wanted, unskipped
from online_sqn.sources.kafka.records import Records
from online_sqn.sources.kafka.scanning import Scanner, Span
from online_sqn.store.omissions import TimeRange

SPARE_ROWS = 20_000
"""Faulted rows that one span may hold before it is given up on."""
_HEAD_PARTITIONS = 16
_SURVEY_SPANS = 64
_SHORTEST_SPAN_ROWS = 64


@dataclass(kw_only=True)
class _FirstRows(Span):
    """The messages at the start of a span that hold `quota` valid rows."""

    decoder: MessageDecoder
    skipped_times: Sequence[TimeRange]
    weight: int = 1
    quota: int = 0
    records: Records = field(default_factory=Records)
    valid: list[int] = field(default_factory=lambda: [0])
    """The valid rows in the first 0, 1, 2, … messages, as far as they have been decoded."""
    faulted: int = 0
    columns: set[str] = field(default_factory=set)

    @property
    def exhausted(self) -> bool:
        decoded = len(self.valid) > len(self.records)
        return self.faulted >= SPARE_ROWS or (decoded and self.position >= self.stop)

    def add(self, records: Records, leader_epoch: int) -> None:
        self.records.extend(records.outside(self.skipped_times))

    def wants_more(self) -> bool:
        """Decodes fetched messages until they fill the quota, in steps that only they decide."""
        while self.valid[-1] < self.quota and not self.exhausted:
            done = len(self.valid) - 1
            step = min(max(done, 1), self.quota - self.valid[-1] + self.faulted)
            part = self.records[done : done + step]
            if len(part) < step and self.position < self.stop:
                return True
            batch, messages = part.decode(self.decoder, self.partition.topic)
            counts = np.bincount(messages[batch.valid_rows()], minlength=len(part))
            self.valid += (self.valid[-1] + np.cumsum(counts)).tolist()
            self.faulted += len(batch.faults)
            self.columns.update(batch.columns)
        # What was fetched far past the quota would add up, over a thousand partitions.
        if len(self.records) > (kept := 4 * len(self.valid)):
            self.position, self.records = self.records.offsets[kept], self.records[:kept]
        return False

    def rows(self) -> Batch:
        count = min(int(np.searchsorted(self.valid, self.quota)), len(self.valid) - 1)
        return self.records[:count].decode(self.decoder, self.partition.topic)[0]


@dataclass(frozen=True)
class Backlog:
    """What the logs hold. Samples depend on nothing else, so every worker gets the same."""

    offsets: Mapping[Partition, range]
    skips: Mapping[Partition, Sequence[range]]
    scanner: Scanner
    decoder: MessageDecoder
    skipped_times: Sequence[TimeRange] = ()

    def head(self, rows: int) -> Batch:
        """Up to `rows` valid rows, in turn from the first partitions, and the faults between."""
        unread = [self._span(p, self.offsets[p]) for p in sorted(self.offsets) if self.offsets[p]]
        spans: list[_FirstRows] = []
        while self._fill(spans, rows) < rows and unread:
            spans += unread[:_HEAD_PARTITIONS]
            del unread[:_HEAD_PARTITIONS]
        return _interleave([span.rows() for span in spans], rows)

    def survey(self, rows: int) -> Batch:
        """Up to `rows` valid rows, in turn from runs that start at evenly spaced offsets."""
        spans = self._spread(min(_SURVEY_SPANS, 1 + rows // _SHORTEST_SPAN_ROWS))
        # A few rows show the width before the memory is taken. More rows can show more columns.
        self._fill(spans[:1], 1)
        self._fill(spans, min(rows, _most_rows(spans)))
        rows = min(rows, _most_rows(spans))
        counts = np.array([min(span.quota, span.valid[-1]) for span in spans], np.int64)
        if (total := counts.sum()) > rows:
            counts = np.diff(np.cumsum(counts) * rows // total, prepend=0)
        parts = []
        for span, count in zip(spans, counts, strict=True):
            valid = (batch := span.rows()).valid_rows()
            parts.append(batch.take(valid[np.arange(count) * len(valid) // max(count, 1)]))
        return _interleave(parts, rows)

    def _spread(self, count: int) -> list[_FirstRows]:
        """All wanted offsets, as spans of about equal length."""
        parts = [
            (p, part)
            for p in sorted(self.offsets)
            for part in unskipped(self.offsets[p], self.skips.get(p, ()))
        ]
        length = sum(len(part) for _, part in parts) / count
        spans: list[_FirstRows] = []
        for partition, part in parts:
            pieces = min(len(part), max(1, round(len(part) / length)))
            cuts = [part.start + len(part) * at // pieces for at in range(pieces + 1)]
            spans += (self._span(partition, range(a, b), b - a) for a, b in pairwise(cuts))
        return spans

    def _span(self, partition: Partition, offsets: range, weight: int = 1) -> _FirstRows:
        skips = self.skips.get(partition, ())
        start = first_wanted(offsets.start, skips)
        return _FirstRows(
            partition,
            start,
            offsets.stop,
            skips,
            decoder=self.decoder,
            skipped_times=self.skipped_times,
            weight=weight,
        )

    def _fill(self, spans: Sequence[_FirstRows], rows: int) -> int:
        """Share `rows` out among the spans that have any left. Returns how many they gave."""
        while (found := sum(min(span.valid[-1], span.quota) for span in spans)) < rows:
            able = [span for span in spans if span.valid[-1] > span.quota or not span.exhausted]
            if not able:
                break
            total = sum(span.weight for span in able)
            for span in able:
                span.quota += math.ceil((rows - found) * span.weight / total)
            self.scanner.read(able)
        return found


def _most_rows(spans: Sequence[_FirstRows]) -> int:
    return limits.CELLS // max(1, len({name for span in spans for name in span.columns}))


def _interleave(batches: Sequence[Batch], rows: int) -> Batch:
    batches = [batch for batch in batches if len(batch)]
    if not batches:
        return concatenate([])
    valid = [np.isin(np.arange(len(batch)), batch.valid_rows()) for batch in batches]
    turns = np.concatenate([np.cumsum(flags) - flags for flags in valid])
    order = np.argsort(turns, kind="stable")
    last = np.searchsorted(np.cumsum(np.concatenate(valid)[order]), rows)
    return concatenate(batches).take(order[: last + 1])
