"""Looking at files before they are learned, without decoding them a second time."""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field

from online_sqn.batch import Batch
from online_sqn.formats.files.readers import read_file
from online_sqn.formats.options import ReadOptions

KEPT_BYTES = 48 * 2**20
_NAME_BYTES = 70


@dataclass
class _Start:
    """The first batches of a file, and the reader that is paused after them."""

    rest: Iterator[Batch]
    batches: deque[Batch] = field(default_factory=deque)
    size: int = 0


class Previews:
    """Keeps what has been decoded, up to KEPT_BYTES in all. A file past that is read again."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._starts: dict[str, _Start] = {}
        self._size = 0

    def look(self, path: str) -> Generator[Batch, None, None]:
        """The file's batches from the start, for as long as the caller goes on."""
        if path not in self._starts:
            self._starts[path] = _Start(read_file(path, self._options))
        start = self._starts[path]
        yield from list(start.batches)
        try:
            for batch in start.rest:
                start.batches.append(batch)
                start.size += (size := _bytes_in(batch))
                self._size += size
                if self._size > KEPT_BYTES:
                    break
                yield batch
            else:
                return
        except Exception:
            self._forget(path)  # so that the real reading meets the error too
            raise
        self._forget(path)
        start.batches.clear()
        yield batch
        yield from start.rest

    def take(self, path: str) -> Iterator[Batch]:
        """The file's batches for the last time. They may be read in another thread."""
        start = self._forget(path)
        return read_file(path, self._options) if start is None else _drained(start)

    def close(self) -> None:
        self._starts.clear()

    def _forget(self, path: str) -> _Start | None:
        if (start := self._starts.pop(path, None)) is not None:
            self._size -= start.size
        return start


def _drained(start: _Start) -> Iterator[Batch]:
    while start.batches:
        yield start.batches.popleft()
    yield from start.rest


def _bytes_in(batch: Batch) -> int:
    faults = sum(len(fault.raw or b"") + len(fault.cause) for fault in batch.faults.values())
    sparse_names = 0 if batch.sparse is None else _NAME_BYTES * len(batch.sparse.names)
    return batch.nbytes + faults + sparse_names
