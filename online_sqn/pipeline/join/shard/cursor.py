"""The join's whole state in a checkpoint: where each input stands. Waiting rows are read again."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from online_sqn.store.cursor import Cursor

_PREFIX = "join:"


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


class Future(NamedTuple):
    """In these ordinals, timestamps from `time` on lay in the future when they were first read."""

    first: int
    last: int
    time: int


class InputCursor(msgspec.Struct, frozen=True, omit_defaults=True):
    partition: str
    replay: Boundary
    read: Cursor | None
    """After the last chunk that has been joined whole."""
    joined: int
    """Records before this ordinal have been through the join."""
    expired: int
    """Records before this ordinal have come to the end of their wait."""
    floors: tuple[Floor, ...] = ()
    futures: tuple[Future, ...] = ()


def wrap(inputs: Sequence[InputCursor]) -> Cursor:
    """One cursor whose offset grows with every decision, so that the further shard wins."""
    return Cursor(
        offset=sum(each.joined + each.expired for each in inputs),
        mark=_PREFIX + msgspec.json.encode(inputs).decode(),
        generation=sum(each.read.generation for each in inputs if each.read),
    )


def unwrap(cursor: Cursor) -> list[InputCursor] | None:
    """None for the cursor of a partition that was learned without a join."""
    if not cursor.mark.startswith(_PREFIX):
        return None
    return msgspec.json.decode(cursor.mark.removeprefix(_PREFIX), type=list[InputCursor])
