"""One pass over one file or pipe, from where the store left off."""

from __future__ import annotations

from collections.abc import Iterator

from online_sqn.batch import Batch
from online_sqn.sources.files.fingerprint import Fingerprint
from online_sqn.sources.files.learned_files import FilePartition, LearnedFile
from online_sqn.sources.files.read_ahead import WAIT_SECONDS, ReadAhead
from online_sqn.sources.files.recognition import Overlaps
from online_sqn.store.cursor import Cursor

_MOST_EARLIER_ENDS = 1_000
_SKIPPED_AT_A_TIME = 2**14


class Reading:
    """A pass that no later run resumes, so its cursor only counts rows."""

    def __init__(self, ahead: ReadAhead, partition: FilePartition, *, is_pipe: bool) -> None:
        self.ahead, self.partition, self._is_pipe = ahead, partition, is_pipe

    def next_batch(self, rows: int) -> Batch | None:
        """None if there is none yet. Otherwise the partition's cursor has moved past it."""
        if (batch := self._take(rows)) is not None:
            self.partition.cursor = Cursor(self.partition.cursor.offset + len(batch))
        return batch

    def _take(self, rows: int) -> Batch | None:
        # One row more, to know whether these are the last.
        complete = self.ahead.wait_for(rows + 1, WAIT_SECONDS)
        return self.ahead.take(rows) if self.ahead.rows and (complete or self._is_pipe) else None


class ResumedReading(Reading):
    """Skips the rows that are learned, and records digests by which the next run will."""

    def __init__(
        self,
        batches: Iterator[Batch],
        partition: FilePartition,
        key: str,
        name: str,
        overlaps: Overlaps,
    ) -> None:
        super().__init__(ReadAhead(batches), partition, is_pipe=False)
        self._key, self._name, self._overlaps = key, name, overlaps
        self._fingerprint = Fingerprint()
        self._learned = 0
        self._earlier: tuple[tuple[int, int], ...] = ()
        if file := partition.files.get(key):
            self._learned = file.rows
            self._earlier = (*file.mark.earlier, (file.rows, file.mark.whole))[-_MOST_EARLIER_ENDS:]

    def next_batch(self, rows: int) -> Batch | None:
        seen = self._fingerprint
        to_skip = self._learned - seen.rows
        batch = self._take(min(to_skip, _SKIPPED_AT_A_TIME) if to_skip > 0 else rows)
        if batch is None:
            return None
        if to_skip > 0:
            seen.advance(batch)
            return None
        if self.ahead.is_spent and len(batch) - 1 in batch.faults:
            # An unreadable last line may be half written, so the cursor stops short of it.
            if len(batch) == 1:
                return batch
            self.ahead.put_back(batch.take(slice(-1, None)))
            batch = batch.take(slice(-1))
        seen.advance(batch)
        self._overlaps.watch(self._key, self._name, seen)
        mark = seen.mark(self._name, self._earlier)
        self.partition.advance(LearnedFile(self._key, seen.rows, mark))
        return batch
