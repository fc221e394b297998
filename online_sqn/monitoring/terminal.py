"""Progress for people: a live line on a terminal, and plain log lines anywhere else."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from online_sqn.monitoring.progress import Progress
from online_sqn.monitoring.quality_text import quality_in_words, value_text

log = logging.getLogger(__name__)

_LOG_SECONDS = 10.0


@contextmanager
def show_progress(progress: Progress) -> Iterator[None]:
    status = _Status(progress)
    with _live(status) if sys.stderr.isatty() else _logged(status):
        yield


class _Status:
    def __init__(self, progress: Progress) -> None:
        self.progress = progress
        self._since, self._rows, self._rate = time.monotonic(), 0, 0.0

    def __str__(self) -> str:
        now, elapsed = self.progress, time.monotonic() - self._since
        if (done := now.training) is not None:
            rows = f" on {now.rows_retained:,} rows" if now.rows_retained else ""
            return f"Training the hidden layer{rows}: {done:.0%}"
        if now.measures is None:
            return "Reading the first rows" if now.connected else "Connecting"
        if elapsed >= 1 or not self._rate:
            self._rate = (now.rows_learned - self._rows) / elapsed
            self._since, self._rows = self._since + elapsed, now.rows_learned
        parts = [f"{now.rows_learned:,} rows", f"{self._rate:,.0f} rows/s"]
        overall = now.measures.of(now.overall)
        recent = now.measures.of(now.recent)
        if name := next(iter(overall), None):
            latest = value_text(name, recent.get(name, overall[name]))
            parts.append(f"{quality_in_words({name: overall[name]})} (recent {latest})")
        counts = {"rejected": sum(now.rejected.values()), "lag": sum(now.lag.values())}
        if now.join is not None:
            counts["waiting for a label"] = now.join.rows_waiting
        parts += [f"{what} {count:,}" for what, count in counts.items() if count]
        return ", ".join(parts if now.connected else [*parts, "not connected"])


@contextmanager
def _live(status: _Status) -> Iterator[None]:
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    spinner = Spinner("dots")

    def frame() -> Spinner:
        spinner.update(text=Text(str(status)))
        return spinner

    console = Console(stderr=True)
    with Live(console=console, get_renderable=frame, transient=True, redirect_stdout=False):
        yield


@contextmanager
def _logged(status: _Status) -> Iterator[None]:
    done = threading.Event()

    def keep_logging() -> None:
        logged = None
        while not done.wait(_LOG_SECONDS):
            if (state := (status.progress.rows_learned, status.progress.training)) != logged:
                log.info("%s.", status)
                logged = state

    thread = threading.Thread(target=keep_logging, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
