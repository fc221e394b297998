"""The join's whole state in a checkpoint: where each input stands. Waiting rows are read again."""

from __future__ import annotations

from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from online_sqn.store.cursor import Cursor, SourceCursor

STEP_NAME = "join"


class Boundary(NamedTuple):
    """A point between two chunks of an input, from which it can be read again."""

    cursor: Cursor | None
    ordinal: int
    """Of the next record. Ordinals grow along an input: Kafka offsets, or else row numbers."""
    time: int
    """The input's record time there, in milliseconds."""


class Floor(NamedTuple):
    """The join went on to `time` while an input was quiet. Its later records are no earlier."""

    ordinal: int
    time: int


class Correction(NamedTuple):
    """In these ordinals, the timestamps from `time` on were found to be wrong."""

    first: int
    last: int
    time: int
    shift: int = 0
    """How far ahead they are. With 0 they are ignored."""

    def covers(self, stamps: NDArray[np.int64], ordinals: NDArray[np.int64]) -> NDArray[np.bool_]:
        return (self.first <= ordinals) & (ordinals <= self.last) & (stamps >= self.time)


class InputCursor(msgspec.Struct, frozen=True, omit_defaults=True):
    """Where the join stands in one of its inputs."""

    partition: str
    replay: Boundary
    """Where to read from after a restart."""
    read: Cursor | None
    """After the last chunk that has been joined whole."""
    joined: int
    """Records before this ordinal have been through the join."""
    expired: int
    """Records before this ordinal have come to the end of their wait."""
    floors: tuple[Floor, ...] = ()
    corrections: tuple[Correction, ...] = msgspec.field(default=(), name="futures")
    overflows: tuple[tuple[int, int], ...] = ()
    """The start and stop of each range of ordinals whose rows found the join full."""
    judged: int = 0
    """Records before this ordinal have their times for good, since others were joined by those."""


class JoinState(msgspec.Struct, frozen=True):
    """The join of one shard."""

    inputs: tuple[InputCursor, ...]

    @property
    def cursor(self) -> Cursor:
        """The shard's cursor. Its offset grows with every decision, so the further shard wins."""
        inputs = self.inputs
        return Cursor(
            offset=sum(each.joined + each.expired for each in inputs),
            generation=sum(each.read.generation for each in inputs if each.read),
            sources=tuple(SourceCursor(i.partition, i.read, i.replay.cursor) for i in inputs),
        )
