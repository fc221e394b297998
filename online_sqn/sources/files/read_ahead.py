"""Decoding in a thread, so that it overlaps with learning and a quiet pipe blocks nothing."""

from __future__ import annotations

import queue
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress

from online_sqn.batch import Batch, concatenate

WAIT_SECONDS = 0.25


class ReadAhead:
    def __init__(self, batches: Iterator[Batch]) -> None:
        self.rows = 0
        """How many can be taken now."""
        self.ended = False
        self._ready: deque[Batch] = deque()
        self._inbox: queue.Queue[Batch | Exception | None] = queue.Queue(maxsize=1)
        self._closed = False
        self._thread = threading.Thread(target=self._read, args=[batches], daemon=True)
        self._thread.start()

    @property
    def is_spent(self) -> bool:
        return self.ended and not self.rows

    def wait_for(self, rows: int, seconds: float) -> bool:
        """Whether that many rows, or the end, came in time."""
        deadline = time.monotonic() + seconds
        while self.rows < rows and not self.ended:
            try:
                item = self._inbox.get(timeout=max(deadline - time.monotonic(), 0))
            except queue.Empty:
                return False
            if item is None:
                self.ended = True
            elif isinstance(item, Exception):
                raise item
            elif len(item):
                self._ready.append(item)
                self.rows += len(item)
        return True

    def take(self, rows: int) -> Batch:
        parts, wanted = [], min(rows, self.rows)
        self.rows -= wanted
        while wanted:
            part = self._ready.popleft()
            if len(part) > wanted:
                self._ready.appendleft(part.take(slice(wanted, None)))
                part = part.take(slice(wanted))
            parts.append(part)
            wanted -= len(part)
        return concatenate(parts)

    def put_back(self, batch: Batch) -> None:
        if len(batch):
            self._ready.appendleft(batch)
            self.rows += len(batch)

    def close(self, patience: float) -> None:
        """Wait that many seconds for the thread: one that is inside Arrow at exit can abort."""
        self._closed = True
        with suppress(queue.Empty):
            self._inbox.get_nowait()
        self._thread.join(patience)

    def _read(self, batches: Iterator[Batch]) -> None:
        try:
            for batch in batches:
                if self._closed:
                    return
                self._inbox.put(batch)
            last = None
        except Exception as error:
            last = error
        if not self._closed:
            self._inbox.put(last)
