"""What a join needs to know about its source."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from online_sqn.features.settings import Task
from online_sqn.pipeline.join.settings import JoinSettings
from online_sqn.pipeline.join.shard.records import RecordReader

QUIET_SECONDS = 5.0
"""How long a drained input is waited for, and so how late a record may reach its log."""
FOR_EVER = 2**61


@dataclass(frozen=True)
class Plan:
    """A join's settings, and the facts about its source that decide how it runs."""

    settings: JoinSettings
    reader: RecordReader
    clock: Literal["records", "arrival", "none"]
    """Record time: timestamps, the wall clock for a pipe, or none for a file."""
    end: int | None
    """For a source that ends, the time in milliseconds that the join reaches when it does."""
    topics: tuple[str, ...]
    """Empty unless the source is Kafka."""
    step_rows: int
    memory_limit: int
    task: Task | None
    """None until the warm-up has ended."""
    is_strict: bool
    """Whether it stops if rows and labels cannot meet."""
    keeps_order: bool = False
    """Whether joined rows stay until their wait ends, and so go out among the defaulted ones."""
    is_a_servers: bool = False
    """Whether it reads a server's log. When full, it then turns new rows away and does not stop."""

    @property
    def wait(self) -> int:
        """Milliseconds. All of a file lies within one wait."""
        return FOR_EVER // 2 if self.clock == "none" else round(1000 * self.settings.wait)


def quiet_seconds(settings: JoinSettings) -> float:
    return min(QUIET_SECONDS, max(settings.wait, 1.0))
