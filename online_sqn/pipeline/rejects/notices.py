"""Telling the user about rows and columns that do not fit, without flooding the log."""

from __future__ import annotations

import logging
import time
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from online_sqn import limits
from online_sqn.batch import Batch, Fault
from online_sqn.features.columns.faults import listing
from online_sqn.features.columns.inference import look_continuous
from online_sqn.features.columns.missing import blank
from online_sqn.features.columns.odd_values import OddValues
from online_sqn.features.columns.schema import Match, Schema, loosely
from online_sqn.pipeline.rejects.late_columns import LateColumns
from online_sqn.sources.base import Chunk, Source

log = logging.getLogger(__name__)

_LINES_PER_MINUTE = 20


def position_of(chunk: Chunk, row: int) -> int:
    """A row's line, record number or Kafka offset. Without those, its index in the chunk."""
    return row if chunk.batch.positions is None else int(chunk.batch.positions[row])


class Notices:
    """Logs warnings about one source's bad rows, unknown columns and odd values.

    Without a `target`, it is taken to be the schema's last column. `expected` names columns that
    are there for another purpose, so that the model need not know them.
    """

    def __init__(
        self, source: Source, target: str | None = None, expected: Collection[str] = ()
    ) -> None:
        self._source = source
        self._target = target
        self._expected = frozenset(map(loosely, expected))
        self._odd_values = OddValues()
        self._late_columns = LateColumns()
        self._watched: set[str] = set()
        """The input's columns that are checked for odd values."""
        self._watched_match: Match | None = None
        """The match that `_watched` was worked out from."""
        self._reported_unknown: set[str] = set()
        self._checked_lacking = False
        self._doubted_task = False
        self._minute_start = float("-inf")
        self._lines_this_minute = 0
        self.first_bad = ""
        """The first bad row's place and fault, for use in an error message."""

    def place(self, chunk: Chunk, row: int) -> str:
        """A row's place in words, such as "orders.csv, line 1042"."""
        return self._source.locate(chunk.partition, position_of(chunk, row))

    def bad_rows(self, chunk: Chunk, faults: Mapping[int, Fault]) -> None:
        """Log a line for each bad row, up to a limit for each minute."""
        if faults and time.monotonic() - self._minute_start > 60:
            self._minute_start = time.monotonic()
            self._lines_this_minute = 0
        bad_rows = sorted(row for row, fault in faults.items() if fault.reason.is_error)
        for row in bad_rows:
            self._lines_this_minute += 1
            if self._lines_this_minute == _LINES_PER_MINUTE + 1:
                log.warning("More rows are bad. For the next minute they are only counted.")
            if self._lines_this_minute > _LINES_PER_MINUTE:
                return
            line = f"{self.place(chunk, row)}: {faults[row].message}"
            if not self.first_bad:
                self.first_bad = line
            log.warning("%s", line)

    def classes(self, before: Collection[object], now: Collection[object]) -> None:
        """Warn once if new classes show that the target is really continuous.

        The warm-up can mistake it for classes where a file is sorted, or the target is mostly 0.
        """
        grew = 0 < len(before) < len(now)
        if self._doubted_task or not grew:
            return
        if look_continuous(now) and not look_continuous(before):
            self._doubted_task = True
            log.warning(
                "The target now looks continuous, but each of its values is learned as a "
                "class. If it is continuous, start a new store with --task regression."
            )

    def columns(self, batch: Batch, schema: Schema) -> int:
        """Warn of odd values, and of columns that only the input or only the model has.

        Returns the number of rows that have a column which the model does not know.
        """
        if len(batch.faults) == len(batch):
            return 0
        match = schema.match(batch)
        self._check_values(batch, schema, match)
        self._late_columns.see(batch, schema)
        if not self._checked_lacking and batch.sparse is None:
            self._checked_lacking = True
            _report_lacking(schema, match)
        if not match.unknown:
            return 0
        self._report_unknown(match.unknown)
        return _count_rows_with_any(batch, match.unknown)

    def _report_unknown(self, unknown: Collection[str]) -> None:
        new = [name for name in unknown if name not in self._reported_unknown]
        new = [name for name in new if loosely(name) not in self._expected]
        if new and len(self._reported_unknown) < limits.COLUMNS:
            self._reported_unknown.update(new)
            log.warning(
                "Leaving out %s, which the model does not know. To learn from new columns, run "
                "learn with --new-columns add, or with --refit to start over from the source.",
                listing(new),
            )

    def _check_values(self, batch: Batch, schema: Schema, match: Match) -> None:
        """Look for odd numbers, other than the codes that the user has declared missing."""
        if match is not self._watched_match:
            self._watched = self._columns_to_watch(schema, match)
            self._watched_match = match
        without_texts = replace(batch, texts={})
        numbers = blank(without_texts, schema.missing).numbers
        if batch.faults:
            numbers = numbers[batch.valid_rows()]
        self._odd_values.see(batch.names, numbers, self._watched)

    def _columns_to_watch(self, schema: Schema, match: Match) -> set[str]:
        """The input's names for the numeric columns and the target."""
        target = self._target or next(reversed(schema.columns), None)
        watched = set()
        for name, name_in_input in match.sources.items():
            column = schema.columns.get(name)
            is_numeric = column is None or column.kind in ("number", "mixed")
            is_target = column is not None and name == target and column.kind == "ignored"
            if is_numeric or is_target:
                watched.add(name_in_input)
        return watched


def _report_lacking(schema: Schema, match: Match) -> None:
    """Warn if the input lacks some of the model's columns, but not all of them."""
    lacking = [name for name in schema.used if name not in match.sources]
    if 0 < len(lacking) < len(schema.used):
        are_usual = {*lacking} <= {*schema.usual}
        outcome = "Such cells count as missing." if are_usual else "An absent number counts as 0."
        log.warning("The input lacks %s. %s", listing(lacking), outcome)


def _count_rows_with_any(batch: Batch, columns: Collection[str]) -> int:
    """The number of valid rows that have at least one of these columns."""
    index = {name: at for at, name in enumerate(batch.names)}
    if batch.absent is None or not all(name in index for name in columns):
        return len(batch) - len(batch.faults)
    indices = [index[name] for name in columns]
    absent = batch.absent[batch.valid_rows()][:, indices]
    rows_with_none = int(np.count_nonzero(absent.all(axis=1)))
    return len(absent) - rows_with_none
