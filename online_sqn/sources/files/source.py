"""A file or a pipe as a source with one partition."""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable
from functools import cached_property

from online_sqn.batch import Batch
from online_sqn.formats.files.readers import default_target, position_unit, read_file
from online_sqn.formats.options import ReadOptions
from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.sources.files.fingerprint import Fingerprint, Mark
from online_sqn.sources.files.read_ahead import ReadAhead
from online_sqn.sources.files.recognition import Overlaps, partition_of
from online_sqn.sources.files.survey import survey
from online_sqn.store.cursor import Cursor

_WAIT_SECONDS = 0.25
_MOST_EARLIER_ENDS = 1_000


class FileSource(Source):
    endless = False

    def __init__(self, path: str, read: ReadOptions, batch_size: int, *, resumes: bool) -> None:
        self._path, self._read, self._batch_size = path, read, batch_size
        self._name = "standard input" if path == "-" else _printable(os.path.basename(path))
        self._is_pipe = path == "-" or not os.path.isfile(path)
        # A pipe cannot be read twice, so there is no telling whether its rows are new.
        self._resumes = resumes and not self._is_pipe
        self._ahead = ReadAhead(read_file(path, read))
        self._fingerprint = Fingerprint()
        self._partition: str | None = None
        self._cursor = Cursor(0)
        self._earlier: tuple[tuple[int, int], ...] = ()
        self._overlaps = Overlaps(self._name, {})
        self._rows_read = 0

    def default_target(self) -> str | None:
        return default_target(self._path, self._read)

    def head(self, rows: int, give_up: Callable[[int], bool]) -> Batch:
        while not self._ahead.wait_for(rows, _WAIT_SECONDS):
            # A file's rows are sure to come, so there is no settling for fewer.
            if give_up(self._ahead.rows if self._is_pipe else 0):
                break
        self._ahead.put_back(batch := self._ahead.take(rows))
        return batch

    def survey(self, rows: int) -> Batch | None:
        return None if self._is_pipe else survey(read_file(self._path, self._read), rows)

    def poll(self, ledger: Ledger) -> list[Chunk]:
        partition = self._partition or self._claim(ledger)
        to_skip = self._cursor.offset - self._rows_read
        wanted = min(to_skip, 2**14) if to_skip > 0 else self._batch_size
        # One row more, to know whether these are the last.
        complete = self._ahead.wait_for(wanted + 1, _WAIT_SECONDS)
        if not self._ahead.rows or not (complete or self._is_pipe):
            return []
        batch = self._ahead.take(wanted)
        if self._resumes and to_skip <= 0 and self._is_spent and len(batch) - 1 in batch.faults:
            # An unreadable last line may be half written, so the cursor stops short of it.
            if len(batch) == 1:
                return [Chunk(partition, batch, self._cursor)]
            self._ahead.put_back(batch.take(slice(-1, None)))
            batch = batch.take(slice(-1))
        self._rows_read += len(batch)
        if self._resumes:
            self._fingerprint.advance(batch)
        if to_skip > 0:
            return []
        self._overlaps.watch(self._fingerprint)
        mark = str(self._fingerprint.mark(self._name, self._earlier)) if self._resumes else ""
        self._cursor = Cursor(self._rows_read, mark)
        return [Chunk(partition, batch, self._cursor)]

    def _claim(self, ledger: Ledger) -> str:
        if self._resumes:
            batches = filter(len, read_file(self._path, self._read))
            cursors = dict(ledger.published())
            partition = partition_of(self._name, batches, cursors)
            cursors.pop(partition, None)
            self._overlaps = Overlaps(self._name, cursors)
        else:
            partition = f"pipe:{uuid.uuid4().hex[:12]}"
        self._cursor = ledger.claim([partition]).get(partition, self._cursor)
        if mark := Mark.parse(self._cursor.mark):
            self._earlier = (*mark.earlier, (self._cursor.offset, mark.whole))[-_MOST_EARLIER_ENDS:]
        self._partition = partition
        return partition

    @property
    def _is_spent(self) -> bool:
        return self._ahead.ended and not self._ahead.rows

    def finished(self, ledger: Ledger) -> bool:
        return self._is_spent

    @cached_property
    def _unit(self) -> str:
        return position_unit(self._path, self._read)

    def locate(self, partition: str, position: int) -> str:
        return f"{self._name}, {self._unit} {position}"

    def close(self) -> None:
        self._ahead.close(patience=0.1 if self._is_pipe else 10)


def _printable(name: str) -> str:
    """A file name need not be valid text, but a partition's name is stored as JSON."""
    return os.fsencode(name).decode(errors="replace")
