"""Telling whether a store has already learned a file, or the start of it."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from online_sqn.batch import Batch
from online_sqn.errors import SourceError
from online_sqn.sources.files.fingerprint import EDGE_ROWS, Fingerprint, Mark
from online_sqn.store.cursor import Cursor

log = logging.getLogger(__name__)


@dataclass
class _Learned:
    """A file in the store, and how the file in hand has compared with it so far."""

    partition: str
    rows: int
    mark: Mark
    is_namesake: bool
    is_prefix: bool = False
    differs_only_in_last_row: bool = False
    shares_an_end: bool = False

    def compare(self, seen: Fingerprint) -> None:
        mark = self.mark
        self.shares_an_end |= self.rows >= EDGE_ROWS and (
            mark.head == seen.head or mark.tail in seen.tails
        )
        if 0 < (at := self.rows - seen.rows + len(seen.tails)) <= len(seen.tails):
            self.is_prefix = seen.wholes[at] == mark.whole
            self.differs_only_in_last_row = self.rows > 1 and seen.wholes[at - 1] == mark.but_last

    def is_settled(self, rows_seen: int) -> bool:
        # An edit that adds rows moves the tail down, so a namesake's is sought to the end.
        ruled_out = rows_seen >= self.rows or not self.shares_an_end
        return self.is_prefix or (ruled_out and not self.is_namesake)


def partition_of(name: str, batches: Iterable[Batch], cursors: Mapping[str, Cursor]) -> str:
    """The partition that this file continues, or a new one. Reads no further than it must."""
    files = [
        _Learned(key, cursor.offset, mark, name in (mark.name, key.rpartition("@")[0]))
        for key, cursor in sorted(cursors.items(), key=lambda item: -item[1].offset)
        if (mark := Mark.parse(cursor.mark)) is not None
    ]
    seen, pending = Fingerprint(), files
    for batch in batches:
        seen.advance(batch)
        for file in pending:
            file.compare(seen)
        if seen.rows >= EDGE_ROWS:
            pending = [file for file in pending if not file.is_settled(seen.rows)]
            if not pending:
                break

    for file in files:
        if file.is_prefix or (seen.rows, int(seen.wholes[-1])) in file.mark.earlier:
            rows = min(file.rows, seen.rows)
            log.info("The first %s rows are already learned, as %s.", f"{rows:,}", file.partition)
            return file.partition
    namesakes = [file for file in files if file.is_namesake]
    for file in namesakes:
        if file.differs_only_in_last_row:
            log.warning("The last row read from %s has changed since. It is not read again.", name)
            return file.partition
        if file.shares_an_end:
            raise SourceError(
                f"{name} has been edited or cut since {file.rows:,} of its rows were read, and "
                "learning it again would count rows twice. Use a new store, or rewind this one. "
                "If it is other data, give the file another name."
            )
    if namesakes:
        log.warning("%s is not the file of that name that was learned. Its rows are added.", name)
    return f"{name}@{seen.head >> 32:08x}"


class Overlaps:
    """Warns where the rows being learned hold the first or last rows of another learned file."""

    def __init__(self, name: str, others: Mapping[str, Cursor]) -> None:
        self._name = name
        marks = {
            partition: mark
            for partition, cursor in others.items()
            if cursor.offset >= EDGE_ROWS and (mark := Mark.parse(cursor.mark))
        }
        self._heads = {mark.head: partition for partition, mark in marks.items()}
        self._tails = {mark.tail: partition for partition, mark in marks.items()}

    def watch(self, seen: Fingerprint) -> None:
        if not self._tails:
            return
        found = [self._tails[tail] for tail in self._tails.keys() & seen.tails.tolist()]
        if seen.rows - len(seen.tails) < EDGE_ROWS and seen.head in self._heads:
            found.append(self._heads[seen.head])
        if found:
            log.warning("%s has rows in common with %s. They count twice.", self._name, min(found))
            self._tails.clear()
