"""Progress for people: a live line on a terminal, and plain log lines anywhere else."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from online_sqn.monitoring.progress import Progress

log = logging.getLogger(__name__)

_LOG_SECONDS = 10.0


def quality_in_words(metrics: Mapping[str, float]) -> str:
    """
    >>> quality_in_words({"accuracy": 0.9312, "log_loss": 0.2})
    'accuracy 93.12%, log loss 0.2'
    """
    names = {"log_loss": "log loss", "mae": "MAE", "rmse": "RMSE", "r2": "R²"}
    return ", ".join(
        f"accuracy {value:.2%}" if name == "accuracy" else f"{names[name]} {_rounded(value)}"
        for name, value in metrics.items()
    )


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
        if now.classifies is None:
            return "Reading the first rows" if now.connected else "Connecting"
        if elapsed >= 1 or not self._rate:
            self._rate = (now.rows_learned - self._rows) / elapsed
            self._since, self._rows = self._since + elapsed, now.rows_learned
        parts = [f"{now.rows_learned:,} rows", f"{self._rate:,.0f} rows/s"]
        overall, recent = (tally.metrics(now.classifies) for tally in (now.overall, now.recent))
        if name := next(iter(overall), None):
            latest = quality_in_words({name: recent.get(name, overall[name])}).partition(" ")[2]
            parts.append(f"{quality_in_words({name: overall[name]})} (recent {latest})")
        counts = {"rejected": sum(now.rejected.values()), "lag": sum(now.lag.values())}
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
            if (rows := status.progress.rows_learned) != logged:
                log.info("%s.", status)
                logged = rows

    thread = threading.Thread(target=keep_logging, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"
