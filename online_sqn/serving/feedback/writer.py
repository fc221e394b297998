"""The thread that appends a server process's rows to the log."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import NamedTuple

from online_sqn.errors import OnlineSQNError, SourceError
from online_sqn.monitoring.server import Recorder
from online_sqn.serving.feedback.options import RowLog
from online_sqn.sources.local_log.log import Entry, Outcome, Receipt

log = logging.getLogger(__name__)

_PENDING_BYTES = 64 * 2**20
_ROW_OVERHEAD_BYTES = 250
_LINGER_SECONDS = 0.05
_RETRY_SECONDS = 1.0
_CLOSE_SECONDS = 20


class _Pending(NamedTuple):
    entry: Entry
    size: int
    receipt: Future[Receipt] | None


class LogWriter:
    """All that arrives during one write shares the next, and so the cost of its sync."""

    def __init__(self, open_log: Callable[[], RowLog], recorder: Recorder) -> None:
        self._open_log, self._recorder = open_log, recorder
        self._log: RowLog | None = None
        self._changed = threading.Condition()
        self._queue: list[_Pending] = []
        self._pending_bytes = 0
        self._is_awaited = self._is_closing = self._is_full = False
        self._trouble: str | None = None
        self._thread = threading.Thread(target=self._run, name="log-writer", daemon=True)
        self._thread.start()

    def append(self, entry: Entry) -> Future[Receipt]:
        """If this fails with SourceError, the rows may or may not be in the log."""
        receipt: Future[Receipt] = Future()
        if not self._enqueue(entry, receipt):
            receipt.set_result(Receipt(Outcome.FULL))
        return receipt

    def record(self, rows: list[bytes]) -> bool:
        """Promise to write rows that nobody waits for, unless the log is full or failing."""
        refuses = self._is_full or self._trouble is not None
        return not refuses and self._enqueue(Entry(rows, promised=True), None)

    def close(self) -> None:
        """Write all that is pending."""
        with self._changed:
            self._is_closing = True
            self._changed.notify()
        self._thread.join(_CLOSE_SECONDS)
        if self._pending_bytes:
            log.error("The log does not answer, so the last recorded rows may not be in it.")

    def _enqueue(self, entry: Entry, receipt: Future[Receipt] | None) -> bool:
        size = sum(map(len, entry.rows)) + _ROW_OVERHEAD_BYTES * (1 + len(entry.rows))
        with self._changed:
            if self._pending_bytes >= _PENDING_BYTES:
                return False
            self._queue.append(_Pending(entry, size, receipt))
            self._pending_bytes += size
            self._is_awaited |= receipt is not None
            if receipt is not None or len(self._queue) == 1:
                self._changed.notify()
        return True

    def _run(self) -> None:
        taken: list[_Pending] = []
        # The first turn has nothing to write, and opens the log.
        while True:
            self._write(taken)
            with self._changed:
                self._pending_bytes -= sum(each.size for each in taken)
                if self._is_closing and not self._queue:
                    break
                refuses = self._is_full or self._trouble is not None
                self._changed.wait_for(
                    lambda: self._queue or self._is_closing, _RETRY_SECONDS if refuses else None
                )
                self._changed.wait_for(
                    lambda: self._is_awaited or self._is_closing, _LINGER_SECONDS
                )
                taken, self._queue, self._is_awaited = self._queue, [], False
        self._close_log()

    def _write(self, taken: list[_Pending]) -> None:
        wanted = [p for p in taken if p.receipt is None or p.receipt.set_running_or_notify_cancel()]
        try:
            self._log = self._log or self._open_log()
            receipts = self._log.append([each.entry for each in wanted])
            is_full = self._log.is_full()
        # Whatever it is, requests must hear of it and the thread must go on.
        except Exception as error:
            self._fail(wanted, str(error) if isinstance(error, OnlineSQNError) else repr(error))
            return
        if is_full and not self._is_full:
            log.warning("The learner's backlog is full. New rows are refused until it catches up.")
        self._is_full, self._trouble = is_full, None
        for each, receipt in zip(wanted, receipts, strict=True):
            if receipt.outcome is Outcome.WRITTEN:
                self._recorder.logged("predict" if each.entry.promised else "learn", receipt.rows)
            if each.receipt is not None:
                each.receipt.set_result(receipt)

    def _fail(self, failed: list[_Pending], trouble: str) -> None:
        if trouble != self._trouble:
            log.error("%s", trouble)
        self._trouble = trouble
        for each in failed:
            if each.receipt is None:
                self._recorder.lost(len(each.entry.rows))
            else:
                each.receipt.set_exception(SourceError(trouble))
        self._close_log()

    def _close_log(self) -> None:
        opened, self._log = self._log, None
        if opened is not None:
            with suppress(Exception):
                opened.close()
