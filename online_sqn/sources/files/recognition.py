"""Telling whether a store has already learned a file, or the start of it."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from posixpath import basename, dirname

from online_sqn.batch import Batch
from online_sqn.errors import SourceError
from online_sqn.formats.files.folders import partition_values
from online_sqn.sources.files.fingerprint import EDGE_ROWS, Fingerprint
from online_sqn.sources.files.learned_files import LearnedFile, by_partition
from online_sqn.store.cursor import Cursor

log = logging.getLogger(__name__)


@dataclass
class _Comparison:
    """A file in the store, and how the file in hand has compared with it so far."""

    file: LearnedFile
    is_namesake: bool
    is_prefix: bool = False
    differs_only_in_last_row: bool = False
    shares_an_end: bool = False

    def compare(self, seen: Fingerprint) -> None:
        _, rows, mark = self.file
        self.shares_an_end |= rows >= EDGE_ROWS and (
            mark.head == seen.head or mark.tail in seen.tails
        )
        if 0 < (at := rows - seen.rows + len(seen.tails)) <= len(seen.tails):
            self.is_prefix = seen.wholes[at] == mark.whole
            self.differs_only_in_last_row = rows > 1 and seen.wholes[at - 1] == mark.but_last

    def is_settled(self, rows_seen: int) -> bool:
        # An edit that adds rows moves the tail down, so a namesake's is sought to the end.
        ruled_out = rows_seen >= self.file.rows or not self.shares_an_end
        return self.is_prefix or (ruled_out and not self.is_namesake)


class Recogniser:
    """Matches the files of one run, called `names`, with those that the store has learned.

    Parts of a folder may hold equal rows, and each counts. So a learned file is matched at most
    once, and under another name only if its own is gone and its partition values are the same.
    """

    def __init__(
        self, cursors: Mapping[str, Cursor], names: Collection[str], *, is_folder: bool
    ) -> None:
        self._partitions = by_partition(cursors)
        self._is_folder = is_folder
        self._has_announced = self._has_warned = False
        self.overlaps = Overlaps(self._partitions)
        self._namesakes: defaultdict[str, list[LearnedFile]] = defaultdict(list)
        self._others: list[LearnedFile] = []
        present = set(names)
        for file in self._partitions:
            if own := present.intersection(_names_of(file)):
                self._namesakes[min(own)].append(file)
            else:
                self._others.append(file)

    def identify(self, name: str, batches: Iterable[Batch]) -> tuple[str, str | None]:
        """The file's key, and the partition that has its first rows. Reads no more than it must."""
        files = [_Comparison(file, True) for file in self._namesakes[name]]
        files += [_Comparison(file, False) for file in self._others if self._may_be(file, name)]
        files.sort(key=lambda comparison: -comparison.file.rows)
        seen = _compare(batches, files)
        if (file := self._continued(name, files, seen)) is None:
            self._warn_if_rewritten(name)
            return f"{name}@{seen.head >> 32:08x}", None
        if file in self._others:
            self._others.remove(file)
        return file.key, self._partitions[file]

    def _may_be(self, file: LearnedFile, name: str) -> bool:
        """A file that was learned alone had no partition values."""
        if not self._is_folder or "/" not in file.mark.name:
            return True
        return partition_values(file.mark.name) == partition_values(name)

    def _continued(
        self, name: str, files: list[_Comparison], seen: Fingerprint
    ) -> LearnedFile | None:
        for each in files:
            if each.is_prefix or (seen.rows, int(seen.wholes[-1])) in each.file.mark.earlier:
                self._announce(min(each.file.rows, seen.rows), each.file.key)
                return each.file
        namesakes = [each for each in files if each.is_namesake]
        for each in namesakes:
            if each.differs_only_in_last_row:
                log.warning(
                    "The last row read from %s has changed since. It is not read again.", name
                )
                return each.file
            if each.shares_an_end:
                raise SourceError(
                    f"{name} has been edited or cut since {each.file.rows:,} of its rows were "
                    "read, and learning it again would count rows twice. Use a new store, or "
                    "rewind this one. If it is other data, give the file another name."
                )
        if namesakes:
            log.warning(
                "%s is not the file of that name that was learned. Its rows are added.", name
            )
        return None

    def _announce(self, rows: int, key: str) -> None:
        if not self._is_folder:
            log.info("The first %s rows are already learned, as %s.", f"{rows:,}", key)
        elif not self._has_announced:
            log.info("Skipping the rows that are already learned, starting with %s.", key)
        self._has_announced = True

    def _warn_if_rewritten(self, name: str) -> None:
        """Spark gives new names to all parts when it overwrites or compacts a table."""
        gone = (file for file in self._others if dirname(file.mark.name) == dirname(name))
        if self._is_folder and not self._has_warned and (file := next(gone, None)):
            self._has_warned = True
            log.warning(
                "%s is new, and %s was learned but is gone. If the parts were rewritten, their "
                "rows count twice: use a new store.",
                name,
                basename(file.mark.name),
            )


def _names_of(file: LearnedFile) -> tuple[str, str]:
    """When it was last read, and when it was first."""
    return file.mark.name, file.key.rpartition("@")[0]


def _compare(batches: Iterable[Batch], pending: list[_Comparison]) -> Fingerprint:
    seen = Fingerprint()
    for batch in batches:
        seen.advance(batch)
        for file in pending:
            file.compare(seen)
        if seen.rows >= EDGE_ROWS:
            pending = [file for file in pending if not file.is_settled(seen.rows)]
            if not pending:
                break
    return seen


class Overlaps:
    """Warns where the rows being learned hold the first or last rows of another learned file."""

    def __init__(self, files: Iterable[LearnedFile]) -> None:
        files = [file for file in files if file.rows >= EDGE_ROWS]
        self._heads = {file.mark.head: file.key for file in files}
        self._tails = {file.mark.tail: file.key for file in files}

    def watch(self, key: str, name: str, seen: Fingerprint) -> None:
        if not self._tails:
            return
        found = {self._tails[tail] for tail in self._tails.keys() & seen.tails.tolist()}
        if seen.rows - len(seen.tails) < EDGE_ROWS and seen.head in self._heads:
            found.add(self._heads[seen.head])
        if found := found - {key}:
            log.warning("%s has rows in common with %s. They count twice.", name, min(found))
            self._tails.clear()
