"""Reading the local log as a source with one partition."""

from __future__ import annotations

import logging
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from threading import Event

import numpy as np

from online_sqn.batch import Batch, concatenate
from online_sqn.errors import SourceError
from online_sqn.formats.messages.decoder import MessageDecoder
from online_sqn.formats.options import ReadOptions
from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.sources.local_log.log import LocalLog
from online_sqn.sources.local_log.trimming import trim_for_size, trim_for_versions
from online_sqn.sources.omitted_rows import is_skipped
from online_sqn.store.cursor import Cursor
from online_sqn.store.omissions import Omissions, TimeRange

log = logging.getLogger(__name__)

_BATCH_ROWS = 2_048
_BATCH_BYTES = 16 * 2**20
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


@dataclass
class _Shared:
    """What one learner's readers of the log have in common."""

    started: Event = field(default_factory=Event)
    warm_up_from: int = 0
    warm_up_reach: int = 0
    """The end of the rows that any reader has seen."""
    taken: int | None = None
    """Where the last poll began. Whoever polled is done with the rows before."""


class LocalLogSource(Source):
    def __init__(self, rows: LocalLog, read: ReadOptions, *, passes_gaps: bool = False) -> None:
        # A new log is a new partition, so the shard of the old one stays in the model.
        self.partition = rows.partition
        self._log = rows
        self._read_options = read
        self._decoder = MessageDecoder(read)
        self._passes_gaps = passes_gaps
        self._shared = _Shared()
        self._stop: int | None = None
        """Where it ends, if it does."""
        self._is_for_warm_up = False
        self._skipped: Sequence[TimeRange] = ()
        self._next: int | None = None
        self._end = 0
        self._head = concatenate([])
        self._head_end = 0
        self._read_bytes = 0
        self._marked_bytes = 0
        self._marked_at = 0.0

    @property
    def started(self) -> Event:
        """Set once the learner has accepted its options and has come to read."""
        return self._shared.started

    @property
    def has_passed_a_head(self) -> bool:
        return self._shared.warm_up_from > 0

    def again(self, *, for_refit: bool = False) -> LocalLogSource:
        other = LocalLogSource(self._log, self._read_options, passes_gaps=self._passes_gaps)
        other._shared = self._shared
        other._stop = self._log.extent().stop if for_refit else self._stop
        other._is_for_warm_up = not for_refit
        return other

    def pass_over(self, omissions: Omissions) -> None:
        self._skipped = omissions.times

    def head(self, rows: int, give_up: Callable[[int], bool]) -> Batch:
        if self.is_live:
            self.started.set()
        while len(self._head) < rows:
            parts = [self._head]
            count = len(self._head)
            self._head_end = max(self._head_end, self._warm_up_start())
            while count < rows and (chunk := self._read(self._head_end)):
                parts.append(self._worth_showing(chunk))
                count += len(parts[-1])
                self._head_end = chunk.cursor.offset
            self._head = concatenate([part for part in parts if len(part)])
            if count >= rows or self._stop is not None or give_up(count):
                break
            time.sleep(_PAUSE_SECONDS)
        return self._head.take(slice(rows))

    def pass_head(self) -> bool:
        """It passes half of the rows seen, and at least one request, so that few good ones go."""
        start = self._warm_up_start()
        reach = self._shared.warm_up_reach
        if reach <= start:
            return False
        (middle,) = self._log.read((start + reach - 1) // 2, 1, 1)
        start = middle.first if middle.first > start else middle.end
        if self._stop is not None and start >= self._stop:
            return False
        self._shared.warm_up_from = start
        self._shared.warm_up_reach = start
        self._head = concatenate([])
        self._head_end = 0
        return True

    def poll(self, ledger: Ledger) -> list[Chunk]:
        if self._next is None:
            self._next = self._resume_at(ledger)
            self._head = concatenate([])
            # A refit waits for nothing, so a fault in its first rows can still end the start-up.
            if self.is_live or not self._is_for_warm_up:
                self.started.set()
        elif self._next >= self._end and self._stop is None:
            # Also lets rows gather, since a batch of one costs nearly as much as a full one.
            time.sleep(_PAUSE_SECONDS)
        self._shared.taken = self._next
        if self._is_for_warm_up and self._stop is None:
            # With no version yet, nothing else would bound the log.
            trim_for_size(self._log, self._next)
        chunk = self._read(self._next)
        if chunk is not None:
            self._next = chunk.cursor.offset
        self._end = self._log.extent().stop
        return [] if chunk is None else [chunk]

    @property
    def is_live(self) -> bool:
        return self._stop is None

    def finished(self, ledger: Ledger) -> bool:
        return self._stop is not None and self._next is not None and self._next >= self._stop

    def locate(self, partition: str, position: int) -> str:
        return f"{self._log.folder}, row {position}"

    def retain(self, versions: Sequence[Mapping[str, Cursor]], seconds: float) -> None:
        # A refit's versions are not the store's.
        if self._stop is not None:
            return
        try:
            trim_for_versions(self._log, versions, seconds)
        except SourceError as error:
            log.warning("%s Old rows stay for now.", error)

    def lag(self) -> Mapping[str, int]:
        return {} if self._next is None else {self.partition: self._end - self._next}

    def has_read(self, offset: int) -> bool:
        """Whether it is past the rows before `offset`, or has yet to begin. For any thread."""
        return self._next is None or self._next >= offset

    @property
    def position(self) -> int:
        return self._next or 0

    def has_taken(self, offset: int) -> bool:
        """Whether the learner has come back for more after the rows before `offset`."""
        taken = self._shared.taken
        return taken is not None and taken >= offset

    def close(self) -> None:
        """Whoever opened the log closes it."""

    def _warm_up_start(self) -> int:
        return max(self._shared.warm_up_from, self._log.extent().start)

    def _worth_showing(self, chunk: Chunk) -> Batch:
        """Without the rows that are skipped or purged, of which there may be any number."""
        assert chunk.times is not None
        is_left_out = is_skipped(chunk.times, self._skipped)
        for row, fault in chunk.batch.faults.items():
            is_left_out[row] |= not fault.reason.is_error
        return chunk.batch.take(np.flatnonzero(~is_left_out)) if is_left_out.any() else chunk.batch

    def _resume_at(self, ledger: Ledger) -> int:
        cursor = ledger.claim([self.partition]).get(self.partition)
        if self._is_for_warm_up:
            return self._warm_up_start()
        extent = self._log.extent()
        folder = self._log.folder
        offset = 0 if cursor is None else cursor.offset
        if offset > extent.stop:
            raise SourceError(
                f"The model has read {offset:,} rows of {folder}, which holds only "
                f"{extent.stop:,}, as if it came from an older backup. New rows would be passed "
                "over. Move that folder away to start a new log."
            )
        if offset >= extent.start:
            return offset
        if cursor is None and not ledger.published():
            log.warning("%s no longer has its first %s rows.", folder, f"{extent.start:,}")
            return extent.start
        gap = f"The model needs rows {offset:,} to {extent.start - 1:,} of {folder}"
        if not self._passes_gaps:
            raise SourceError(
                f"{gap}, which have been trimmed. Rewind to a later version, or pass "
                "--on-gap continue to go on without them."
            )
        log.warning("%s, which have been trimmed. Going on without them.", gap)
        return extent.start

    def _read(self, offset: int) -> Chunk | None:
        """The next rows, with offsets as their positions."""
        if self._stop is not None and offset >= self._stop:
            return None
        blocks = self._log.read(offset, _BATCH_ROWS, _BATCH_BYTES)
        self._mark_read(blocks[-1].end_bytes if blocks else 0)
        if not blocks:
            return None
        skipped = offset - blocks[0].first
        # A purge leaves an empty line in a row's place.
        lines = [row or None for block in blocks for row in block.rows][skipped:]
        times = np.repeat([block.time for block in blocks], [len(block.rows) for block in blocks])
        batch = self._decoder.decode(lines, [None] * len(lines))
        assert batch.positions is not None
        end = blocks[-1].end
        self._shared.warm_up_reach = max(self._shared.warm_up_reach, end)
        placed = replace(batch, positions=offset + batch.positions)
        return Chunk(self.partition, placed, Cursor(end), times[skipped + batch.positions])

    def _mark_read(self, end_bytes: int) -> None:
        self._read_bytes = max(self._read_bytes, end_bytes)
        now = time.monotonic()
        if self._read_bytes > self._marked_bytes and now > self._marked_at + _MARK_SECONDS:
            self._log.mark_read(self._read_bytes)
            self._marked_bytes = self._read_bytes
            self._marked_at = now
