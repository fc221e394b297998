"""Judging each version against the best that has passed."""

from __future__ import annotations

import logging
import time
from collections.abc import Collection

from online_sqn.errors import DataError, StoreError
from online_sqn.serving.guard.comparison import compared
from online_sqn.serving.guard.rows import GuardOptions, GuardRows, Losses
from online_sqn.serving.served import Served
from online_sqn.store.guard_marks import GuardMark, read_mark, write_mark
from online_sqn.store.media.base import Blobs

log = logging.getLogger(__name__)

_RENEW_MARK_SECONDS = 3600


class Guard:
    """The bar is the best version and not the last, so that small losses cannot add up."""

    def __init__(self, options: GuardOptions) -> None:
        self._options = options
        self._rows: GuardRows | None = None
        self._digest = ""
        self._best: Losses | None = None
        self._mark: GuardMark | None = None
        self._has_warned = False

    def marked(self, blobs: Blobs, any_version: Served, among: Collection[int]) -> list[int]:
        """The best version and the last one served, as an earlier server has left them."""
        self._rows_for(any_version)
        mark = read_mark(blobs, self._digest)
        if mark is None or mark.best not in among:
            return []
        return [version for version in dict.fromkeys((mark.best, mark.served)) if version in among]

    def refusal(self, served: Served) -> str | None:
        """Why this version must not be served, or None if it passes."""
        rows = self._rows_for(served)
        try:
            losses = rows.losses(served)
        except DataError as error:
            return f"Version {served.version} is not served. {error}"
        best = self._best
        if best is None or best.task != losses.task:
            if best is not None:
                log.warning(
                    "Version %d has another target, task or --exclude, so the guard starts anew.",
                    served.version,
                )
            self._best = losses
            return None
        comparison = compared(losses, best)
        if comparison.shortfall is not None:
            return f"Version {served.version} is not served: {comparison.shortfall}."
        if comparison.is_better:
            self._best = losses
        return None

    def keep(self, blobs: Blobs, version: int) -> None:
        """Have the store keep the version being served, and the best one."""
        if self._best is None:
            return
        mark = GuardMark(self._best.version, version, time.time())
        last = self._mark
        is_same = last is not None and (last.best, last.served) == (mark.best, mark.served)
        if last is not None and is_same and mark.written - last.written < _RENEW_MARK_SECONDS:
            return
        self._mark = mark
        try:
            write_mark(blobs, self._digest, mark)
        except StoreError as error:
            if not self._has_warned:
                log.warning("%s After a restart, the guard has only the versions then kept.", error)
            self._has_warned = True

    def _rows_for(self, served: Served) -> GuardRows:
        if self._rows is None:
            self._rows = GuardRows(self._options, served.predictor)
            self._digest = self._rows.digest
        return self._rows


def check_guard(options: GuardOptions, served: Served | None) -> None:
    """Raise at the start if the rows could judge no version."""
    rows = GuardRows(options, None if served is None else served.predictor)
    if served is not None:
        rows.losses(served)
