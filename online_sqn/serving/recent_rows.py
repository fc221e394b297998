"""Watching the rows that a server is sent, for columns that have moved."""

from __future__ import annotations

import logging
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from online_sqn.batch import Batch, concatenate
from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.schema import Schema
from online_sqn.formats.records import from_records
from online_sqn.model.columns.moved import FEWEST_ROWS, Moved, moved_columns
from online_sqn.monitoring.moved_board import MovedBoard
from online_sqn.serving.catalog import Catalog
from online_sqn.serving.served import Asked, Served
from online_sqn.sources.omitted_rows import Excluded

log = logging.getLogger(__name__)

WINDOW_ROWS = 400
"""Of all processes together."""
_SECONDS = 1.0
_MOST_SHARE_OF_TIME = 0.01
_FORGOTTEN_AFTER_SECONDS = 3600
_FORGOTTEN_AFTER_ROWS = 4 * WINDOW_ROWS
_MOST_KEPT_WHOLE = 2048


class RecentRows:
    """A request only leaves its rows here. They are compared later, by another thread."""

    def __init__(self, catalog: Catalog, board: MovedBoard, worker: int) -> None:
        self._catalog = catalog
        self._board = board
        self._worker = worker
        self._size = max(WINDOW_ROWS // board.workers, FEWEST_ROWS)
        self._requests: deque[tuple[int, Asked, Schema]] = deque()
        """Each with the count of rows that had come by its end, and the schema that read it."""
        self._added = 0
        self._forgotten = 0
        """The rows up to this count came before a long pause."""
        self._judged: tuple[int, Served | None] = (0, None)
        self._last_request = (time.monotonic(), 0)
        """Its time, and how many rows all processes had had by then."""
        self._excluded: tuple[tuple[str, ...], Excluded] = ((), Excluded(()))
        self._reported: set[str] = set()
        self._judging = threading.Lock()
        board.post(worker, [])

    def add(self, asked: Asked, schema: Schema) -> None:
        """Call from the event loop alone."""
        rows = 1
        if isinstance(asked, Batch):
            if len(asked) > _MOST_KEPT_WHOLE:
                asked = _evenly(asked, self._size)
            rows = len(asked)
        if not rows:
            return
        requests = self._requests
        requests.append((self._added + rows, asked, schema))
        self._added += rows
        while requests[0][0] <= self._added - self._size:
            requests.popleft()

    @contextmanager
    def watching(self) -> Iterator[None]:
        stop = threading.Event()

        def watch() -> None:
            pause = _SECONDS
            while not stop.wait(pause):
                began = time.thread_time()
                self._report(self.findings())
                pause = max(_SECONDS, (time.thread_time() - began) / _MOST_SHARE_OF_TIME)

        threading.Thread(target=watch, name="recent rows", daemon=True).start()
        try:
            yield
        finally:
            stop.set()

    def findings(self) -> list[Moved]:
        """Those of all processes, with this one's brought up to date."""
        self._judge()
        return self._board.findings()

    def _report(self, found: list[Moved]) -> None:
        """Only the first process's warnings reach the log, so each gives those of all."""
        for each in found:
            if each.column not in self._reported:
                log.warning('Column "%s" has moved. %s', clip(each.column), each.evidence)
                self._reported.add(each.column)

    def _judge(self) -> None:
        """Post this process's findings, if rows have come or the version has changed."""
        with self._judging:
            served = self._catalog.current
            added = self._added
            if added != self._judged[0]:
                self._board.count(self._worker, added)
                self._last_request = (time.monotonic(), self._board.rows)
            elif self._is_outdated():
                self._forgotten = added
                self._board.post(self._worker, [])
            if served is None or (added, served) == self._judged:
                return
            self._judged = (added, served)
            # Nothing that is served depends on this, so no fault in it may reach a request.
            try:
                found = moved_columns(served.predictor, self._window(served))
            except Exception:
                log.exception("Recent rows could not be compared with the learned ones.")
                return
            self._board.post(self._worker, found)

    def _is_outdated(self) -> bool:
        """Whether it has long been idle, or other processes have had many rows meanwhile."""
        when, rows = self._last_request
        is_passed_over = self._board.rows - rows > _FORGOTTEN_AFTER_ROWS
        return is_passed_over or time.monotonic() - when > _FORGOTTEN_AFTER_SECONDS

    def _window(self, served: Served) -> Batch:
        """The latest rows, in order. Of a request with too many for the room left, a sample."""
        single: dict[int, Mapping[str, Any]] = {}
        batches = []
        places: list[int] = []
        room = self._size
        for end, asked, schema in reversed(self._requests.copy()):
            if end <= self._forgotten or not room:
                break
            if schema is not served.schema and schema.used != served.schema.used:
                # A column that another version did not read would seem to be empty.
                continue
            if isinstance(asked, Batch):
                batches.append(_evenly(asked, room))
                places += [end] * len(batches[-1])
                room -= len(batches[-1])
            else:
                single[end] = asked
                room -= 1
        if single:
            batch = from_records(list(single.values()), served.read_options)
            batches.append(served.schema.conform(batch))
            places += single
        window = concatenate(batches).take(np.argsort(places, kind="stable"))
        window = window.take(window.valid_rows())
        # A forgotten customer is no news, and their name must not reach the log.
        return window.take(np.flatnonzero(~self._excluded_from(served).rows_of(window)))

    def _excluded_from(self, served: Served) -> Excluded:
        """The store is asked once for each refit that has left rows out."""
        ids = served.predictor.spec.exclusions
        if ids != self._excluded[0]:
            self._excluded = (ids, Excluded(self._catalog.exclusions(), served.schema.categories))
        return self._excluded[1]


def _evenly(batch: Batch, most: int) -> Batch:
    if len(batch) <= most:
        return batch
    return batch.take(np.arange(most) * len(batch) // most)
