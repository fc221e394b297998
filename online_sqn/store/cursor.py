"""A position in one partition."""

from __future__ import annotations

from collections.abc import Mapping

from msgspec import Struct


class Cursor(Struct, frozen=True, omit_defaults=True):
    offset: int
    """The next Kafka offset, or the number of rows read from a file."""
    mark: str = ""
    """What the offset is an offset into: a topic's id, or a digest of a file's rows so far."""
    generation: int = 0
    """Goes up when offsets go back, as on a topic that was made again or a truncated log."""
    leader_epoch: int = -1
    """That of the last Kafka record read, if known. It shows whether the log was cut (KIP-320)."""
    skipped: tuple[tuple[int, int], ...] = ()
    """The start and stop of each range of earlier offsets that was passed over, in order."""
    sources: tuple[SourceCursor, ...] = ()
    """Set where a step makes one partition of several. The offset is then the step's own count."""


class SourceCursor(Struct, frozen=True):
    """How far a step has come in one of the source's own partitions. None is its start."""

    partition: str
    read: Cursor | None
    """After the last chunk that the step has taken whole."""
    replay: Cursor | None
    """Where the step reads from after a restart. The source must keep the rows from here on."""


def reach(cursors: Mapping[str, Cursor]) -> tuple[int, int]:
    """How far a shard has read. Of two shards of one partition, the further one wins."""
    found = cursors.values()
    return sum(cursor.generation for cursor in found), sum(cursor.offset for cursor in found)
