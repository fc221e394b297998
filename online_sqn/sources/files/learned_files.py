"""Which files a store has learned, and in which partition's cursor each is recorded.

A file on its own is a partition, whose cursor is the file's. The parts of a folder share
partitions, since each partition costs a shard. There the cursor's offset is the sum of the parts'
rows, and its mark is a JSON array that has a key, the rows and a `Mark` for each part.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from online_sqn.sources.files.fingerprint import Mark
from online_sqn.store.cursor import Cursor

PARTS_PER_PARTITION = 1_000


class LearnedFile(NamedTuple):
    key: str
    """Its name and a digest of its first rows."""
    rows: int
    mark: Mark


def files_in(partition: str, cursor: Cursor) -> list[LearnedFile]:
    """There are none in the cursor of another kind of source."""
    if cursor.mark.startswith("[["):
        return msgspec.json.decode(cursor.mark, type=list[LearnedFile])
    mark = Mark.parse(cursor.mark)
    return [] if mark is None else [LearnedFile(partition, cursor.offset, mark)]


def by_partition(cursors: Mapping[str, Cursor]) -> dict[LearnedFile, str]:
    return {file: key for key, cursor in cursors.items() for file in files_in(key, cursor)}


class FilePartition:
    """The cursor of a partition that this worker has claimed."""

    def __init__(self, name: str, cursor: Cursor) -> None:
        self.name, self.cursor = name, cursor
        self.files = {file.key: file for file in files_in(name, cursor)}
        self._encoded = {key: msgspec.json.encode(file) for key, file in self.files.items()}

    def advance(self, file: LearnedFile) -> None:
        before = self.files[file.key].rows if file.key in self.files else 0
        self.files[file.key], self._encoded[file.key] = file, msgspec.json.encode(file)
        if self.files.keys() == {self.name}:
            self.cursor = Cursor(file.rows, str(file.mark))
        else:
            mark = b"[%s]" % b",".join(self._encoded.values())
            self.cursor = Cursor(self.cursor.offset - before + file.rows, mark.decode())
