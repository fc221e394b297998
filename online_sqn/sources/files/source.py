"""A file, a pipe, or a folder of part files as a source."""

from __future__ import annotations

import logging
import os
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import compress

from online_sqn.batch import Batch, concatenate
from online_sqn.errors import OnlineSQNError, OptionError
from online_sqn.features.columns.faults import listing
from online_sqn.formats.files.folders import Part, parts_of, printable, with_partition_columns
from online_sqn.formats.files.readers import default_target, position_unit
from online_sqn.formats.options import ReadOptions
from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.sources.files.learned_files import PARTS_PER_PARTITION, FilePartition
from online_sqn.sources.files.preview import Previews
from online_sqn.sources.files.read_ahead import WAIT_SECONDS, ReadAhead
from online_sqn.sources.files.reading import Reading, ResumedReading
from online_sqn.sources.files.recognition import Recogniser
from online_sqn.sources.files.survey import survey_files
from online_sqn.store.cursor import Cursor

log = logging.getLogger(__name__)

_LARGER_BATCH_BYTES = 8 * 2**20


class FileSource(Source):
    endless = False

    def __init__(
        self,
        path: str,
        read: ReadOptions,
        batch_size: int,
        *,
        resumes: bool,
        larger_batch: Callable[[], int] | None = None,
    ) -> None:
        """`larger_batch` gives the rows that a batch may have once the model is known."""
        self._read, self._batch_size = read, batch_size
        self._larger_batch = larger_batch or (lambda: 0)
        self._rows_that_fit = 0
        """In a larger batch, going by the last one. A dropped column can be most of a row."""
        parts = None if path == "-" else parts_of(path)
        if parts and read.labels is not None:
            raise OptionError(f"--labels goes with one IDX or .npy file, but {path} is several.")
        name = "standard input" if path == "-" else printable(os.path.basename(path))
        self._is_folder = parts is not None
        self._parts = parts or [Part(path, name)]
        self._previews = Previews(read)
        is_pipe = not parts and (path == "-" or not os.path.isfile(path))
        self._pipe = ReadAhead(self._previews.take(path)) if is_pipe else None
        # A pipe cannot be read twice, so there is no telling whether its rows are new.
        self._resumes = resumes and not is_pipe

        self._unread, self._part = deque(self._parts), self._parts[0]
        self._reading: Reading | None = None
        self._recogniser: Recogniser | None = None
        self._claimed: dict[str, FilePartition] = {}
        self._for_new_rows: FilePartition | None = None
        self._first_columns: tuple[Part, set[str]] | None = None

    def default_target(self) -> str | None:
        return default_target(self._parts[0].path, self._read)

    def head(self, rows: int, give_up: Callable[[int], bool]) -> Batch:
        if (pipe := self._pipe) is not None:
            while not pipe.wait_for(rows, WAIT_SECONDS) and not give_up(pipe.rows):
                pass
            pipe.put_back(batch := pipe.take(rows))
            return batch
        pieces = []
        for batch in (batch for part in self._parts for batch in self._look(part)):
            pieces.append(batch.take(slice(rows)))
            rows -= len(pieces[-1])
            # A file's rows are sure to come, so there is no settling for fewer.
            if not rows or give_up(0):
                break
        return self._with_later_columns(concatenate(pieces))

    def survey(self, rows: int) -> Batch | None:
        """In file order: all valid rows if there are at most `rows`, or else a sample."""
        if self._pipe is not None:
            return None
        return survey_files([(_size(part), self._look(part)) for part in self._parts], rows)

    def poll(self, ledger: Ledger) -> list[Chunk]:
        if self._reading is None or (self._reading.ahead.is_spent and self._unread):
            self._part = self._unread.popleft()
            self._reading = self._start(self._part, ledger)
        rows = max(self._batch_size, min(self._larger_batch(), self._rows_that_fit))
        if (batch := self._reading.next_batch(rows)) is None:
            return []
        self._rows_that_fit = _LARGER_BATCH_BYTES * len(batch) // max(batch.nbytes, 1)
        if self._is_folder:
            batch = with_partition_columns(batch, self._part, self._read)
            self._compare_columns(batch)
        return [Chunk(self._reading.partition.name, batch, self._reading.partition.cursor)]

    def finished(self, ledger: Ledger) -> bool:
        return self._reading is not None and self._reading.ahead.is_spent and not self._unread

    def locate(self, partition: str, position: int) -> str:
        return f"{self._part.name}, {self._unit} {position}"

    def close(self) -> None:
        if self._pipe is not None:
            self._pipe.close(patience=0.1)
        elif self._reading is not None:
            self._reading.ahead.close(patience=10)
        self._previews.close()

    @cached_property
    def _unit(self) -> str:
        return position_unit(self._parts[0].path, self._read)

    def _with_later_columns(self, head: Batch) -> Batch:
        """A table gains columns over time, so the first rows get those of the last part."""
        if len(self._parts) == 1 or head.sparse is not None:
            return head
        # A fault in that part is for the real reading to report.
        with suppress(OnlineSQNError):
            for batch in self._look(self._parts[-1]):
                if batch.sparse is None and not {*batch.columns} <= {*head.columns}:
                    return concatenate([head, batch.take(slice(0))])
                break
        return head

    def _look(self, part: Part) -> Iterator[Batch]:
        for batch in self._previews.look(part.path):
            yield with_partition_columns(batch, part, self._read)

    def _start(self, part: Part, ledger: Ledger) -> Reading:
        if not self._resumes:
            self._for_new_rows = self._for_new_rows or self._claim(
                f"pipe:{uuid.uuid4().hex[:12]}", ledger
            )
            ahead = self._pipe or ReadAhead(self._previews.take(part.path))
            return Reading(ahead, self._for_new_rows, is_pipe=self._pipe is not None)
        if self._recogniser is None:
            names = [part.name for part in self._parts]
            self._recogniser = Recogniser(ledger.published(), names, is_folder=self._is_folder)
        key, known_in = self._recogniser.identify(part.name, self._previews.look(part.path))
        if known_in is not None or not self._is_folder:
            partition = self._claim(known_in or key, ledger)
        else:
            if self._for_new_rows is None or len(self._for_new_rows.files) >= PARTS_PER_PARTITION:
                self._for_new_rows = self._claim(f"{key} and other parts", ledger)
            partition = self._for_new_rows
        batches = self._previews.take(part.path)
        return ResumedReading(batches, partition, key, part.name, self._recogniser.overlaps)

    def _claim(self, name: str, ledger: Ledger) -> FilePartition:
        if name not in self._claimed:
            self._claimed[name] = FilePartition(name, ledger.claim([name]).get(name, Cursor(0)))
        return self._claimed[name]

    def _compare_columns(self, batch: Batch) -> None:
        """Warn of a part that lacks a column which every row of the first part had."""
        if len(batch.faults) == len(batch):
            return
        if self._first_columns is None:
            gaps = () if batch.absent is None else compress(batch.names, map(any, batch.absent.T))
            self._first_columns = self._part, set(batch.dense_columns).difference(gaps)
        first, columns = self._first_columns
        if batch.sparse is None and (lacking := columns.difference(batch.dense_columns)):
            columns -= lacking
            log.warning(
                "%s lacks %s, which %s has. %s",
                self._part.name,
                listing(sorted(lacking)),
                first.name,
                "An absent number counts as 0."
                if self._read.as_format_2
                else "It is missing there.",
            )


def _size(part: Part) -> int:
    return os.path.getsize(part.path) if os.path.isfile(part.path) else 0
