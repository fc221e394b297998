"""Reading the local log as a source with one partition."""

from __future__ import annotations

import logging
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from threading import Event

import numpy as np

from online_sqn.batch import Batch, concatenate
from online_sqn.errors import SourceError
from online_sqn.formats.messages.decoder import MessageDecoder
from online_sqn.formats.options import ReadOptions
from online_sqn.solvers.blas import Array
from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.sources.local_log.log import LocalLog
from online_sqn.store.cursor import Cursor

log = logging.getLogger(__name__)

_BATCH_ROWS, _BATCH_BYTES = 2_048, 16 * 2**20
_PAUSE_SECONDS = 0.1
_MARK_SECONDS = 0.25


@contextmanager
def sole_reader(rows: LocalLog) -> Iterator[None]:
    """A second reader would trim rows that the first still needs."""
    # SQLite's lock works on every platform, and ends with the process however that ends.
    with closing(sqlite3.connect(rows.folder / "lock", 0.5, isolation_level=None)) as lock:
        try:
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            raise SourceError(
                f"Cannot lock {rows.folder} ({error}). Only one serve --learn can run on a store. "
                "Stop the other, and use --workers for more processes."
            ) from None
        yield


class LocalLogSource(Source):
    def __init__(
        self, rows: LocalLog, read: ReadOptions, *, keep: int, passes_gaps: bool = False
    ) -> None:
        """It keeps the rows that the last `keep` snapshots need, so that each can be resumed."""
        # A new log is a new partition, so the shard of the old one stays in the model.
        self.partition = f"log-{rows.id}/0"
        self.started = Event()
        """Set once the learner has accepted its options and has come to read."""
        self._log, self._decoder, self._passes_gaps = rows, MessageDecoder(read), passes_gaps
        self._next: int | None = None
        self._end = 0
        self._head = concatenate([])
        self._acknowledged: deque[int] = deque(maxlen=keep)
        self._read_bytes = self._marked_bytes = 0
        self._marked_at = 0.0

    def head(self, rows: int, give_up: Callable[[int], bool]) -> Batch:
        self.started.set()
        start = self._log.extent().start
        while len(self._head) < rows:
            parts, count = [self._head], len(self._head)
            while count < rows and len(batch := self._read(start + count)[0]):
                parts.append(batch)
                count += len(batch)
            self._head = concatenate([part for part in parts if len(part)])
            if count < rows:
                if give_up(count):
                    break
                time.sleep(_PAUSE_SECONDS)
        return self._head.take(slice(rows))

    def poll(self, ledger: Ledger) -> list[Chunk]:
        if self._next is None:
            cursor = ledger.claim([self.partition]).get(self.partition, Cursor(0))
            self._next, self._head = self._resume_at(cursor.offset), concatenate([])
            self.started.set()
        elif self._next >= self._end:
            # Also lets rows gather, since a batch of one costs nearly as much as a full one.
            time.sleep(_PAUSE_SECONDS)
        batch, times = self._read(self._next)
        self._next += len(batch)
        self._end = self._log.extent().stop
        return [Chunk(self.partition, batch, Cursor(self._next), times)] if len(batch) else []

    def finished(self, ledger: Ledger) -> bool:
        return False

    def locate(self, partition: str, position: int) -> str:
        return f"{self._log.folder}, row {position}"

    def acknowledge(self, cursors: Mapping[str, Cursor]) -> None:
        history, cursor = self._acknowledged, cursors.get(self.partition)
        if cursor is None or (history and history[-1] == cursor.offset):
            return
        history.append(cursor.offset)
        if len(history) == history.maxlen:
            try:
                self._log.trim(min(history))
            except SourceError as error:
                log.warning("%s Old rows stay for now.", error)

    def lag(self) -> Mapping[str, int]:
        return {} if self._next is None else {self.partition: self._end - self._next}

    def has_read(self, offset: int) -> bool:
        """Whether it is past the rows before `offset`, or has yet to begin. For any thread."""
        return self._next is None or self._next >= offset

    def close(self) -> None:
        """Whoever opened the log closes it."""

    def _resume_at(self, offset: int) -> int:
        extent, folder = self._log.extent(), self._log.folder
        if offset > extent.stop:
            raise SourceError(
                f"The model has read {offset:,} rows of {folder}, which holds only "
                f"{extent.stop:,}, as if it came from an older backup. New rows would be passed "
                "over. Move that folder away to start a new log."
            )
        if offset < extent.start:
            gap = f"The model needs rows {offset:,} to {extent.start - 1:,} of {folder}"
            if not self._passes_gaps:
                raise SourceError(
                    f"{gap}, which have been trimmed. Rewind to a later version, or pass "
                    "--on-gap continue to go on without them."
                )
            log.warning("%s, which have been trimmed. Going on without them.", gap)
        return max(offset, extent.start)

    def _read(self, offset: int) -> tuple[Batch, Array]:
        """The next rows, with offsets as their positions, and their times."""
        blocks = self._log.read(offset, _BATCH_ROWS, _BATCH_BYTES)
        self._mark_read(blocks[-1].end_bytes if blocks else 0)
        if not blocks:
            return concatenate([]), np.empty(0)
        skipped = offset - blocks[0].first
        lines = [row for block in blocks for row in block.rows][skipped:]
        times = np.repeat([block.time for block in blocks], [len(block.rows) for block in blocks])
        batch = self._decoder.decode(lines, [None] * len(lines))
        assert len(batch) == len(lines)
        return replace(batch, positions=offset + np.arange(len(batch))), times[skipped:]

    def _mark_read(self, end_bytes: int) -> None:
        self._read_bytes, now = max(self._read_bytes, end_bytes), time.monotonic()
        if self._read_bytes > self._marked_bytes and now > self._marked_at + _MARK_SECONDS:
            self._log.mark_read(self._read_bytes)
            self._marked_bytes, self._marked_at = self._read_bytes, now
