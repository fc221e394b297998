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
from online_sqn.features.columns.schema import Match, Schema
from online_sqn.pipeline.rejects.odd_values import OddValues
from online_sqn.sources.base import Chunk, Source

log = logging.getLogger(__name__)

_LINES_PER_MINUTE = 20


def position_of(chunk: Chunk, row: int) -> int:
    return row if chunk.batch.positions is None else int(chunk.batch.positions[row])


class Notices:
    def __init__(self, source: Source, target: str | None = None) -> None:
        """Without a `target`, it is taken to be the schema's last column."""
        self._source, self._target = source, target
        self._odd_values = OddValues()
        self._watched: tuple[Match, set[str]] | None = None
        self._reported: set[str] = set()
        self._checked_lacking = self._doubted_task = False
        self._minute = float("-inf")
        self._lines = 0
        self.first_bad = ""

    def place(self, chunk: Chunk, row: int) -> str:
        return self._source.locate(chunk.partition, position_of(chunk, row))

    def bad_rows(self, chunk: Chunk, faults: Mapping[int, Fault]) -> None:
        if faults and time.monotonic() - self._minute > 60:
            self._minute, self._lines = time.monotonic(), 0
        for row in sorted(row for row, fault in faults.items() if fault.reason.is_error):
            self._lines += 1
            if self._lines > _LINES_PER_MINUTE:
                if self._lines == _LINES_PER_MINUTE + 1:
                    log.warning("More rows are bad. For the next minute they are only counted.")
                return
            line = f"{self.place(chunk, row)}: {faults[row].message}"
            self.first_bad = self.first_bad or line
            log.warning("%s", line)

    def classes(self, before: Collection[object], now: Collection[object]) -> None:
        """The warm-up can pass for classes where a file is sorted, or its target mostly 0."""
        grew = 0 < len(before) < len(now) and not self._doubted_task
        if grew and look_continuous(now) and not look_continuous(before):
            self._doubted_task = True
            log.warning(
                "The target now looks continuous, but each of its values is learned as a "
                "class. If it is continuous, start a new store with --task regression."
            )

    def columns(self, batch: Batch, schema: Schema) -> int:
        """Report odd values, and columns that only one side has. Counts rows with unknown ones."""
        if len(batch.faults) == len(batch):
            return 0
        match = schema.match(batch)
        self._watch(batch, schema, match)
        if not self._checked_lacking and batch.sparse is None:
            self._checked_lacking = True
            lacking = [name for name in schema.used if name not in match.sources]
            if 0 < len(lacking) < len(schema.used):
                log.warning("The input lacks %s. An absent number counts as 0.", listing(lacking))
        if not match.unknown:
            return 0
        new = [name for name in match.unknown if name not in self._reported]
        if new and len(self._reported) < limits.COLUMNS:
            self._reported.update(new)
            log.warning(
                "Leaving out %s, which the model does not know. To learn from new columns, run "
                "learn with --new-columns add, or with --refit to start over from the source.",
                listing(new),
            )
        index = {name: at for at, name in enumerate(batch.names)}
        if batch.absent is None or not all(name in index for name in match.unknown):
            return len(batch) - len(batch.faults)
        absent = batch.absent[batch.valid_rows()][:, [index[name] for name in match.unknown]]
        return len(absent) - int(np.count_nonzero(absent.all(axis=1)))

    def _watch(self, batch: Batch, schema: Schema, match: Match) -> None:
        if self._watched is None or self._watched[0] is not match:
            target = self._target or next(reversed(schema.columns), None)
            kinds = {name: column.kind for name, column in schema.columns.items()}
            watched = {
                own
                for name, own in match.sources.items()
                if kinds.get(name, "mixed") in ("number", "mixed")
                or (name == target and kinds[name] == "ignored")
            }
            self._watched = match, watched
        numbers = blank(replace(batch, texts={}), schema.missing).numbers
        valid = numbers[batch.valid_rows()] if batch.faults else numbers
        self._odd_values.see(batch.names, valid, self._watched[1])
