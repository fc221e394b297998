"""Reading a source through, for the commands that keep no offsets in a store."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from threading import Event

from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.store.cursor import Cursor


class FromTheStart(Ledger):
    """A `Ledger` that has no cursors, so every partition is read from its start."""

    def published(self) -> Mapping[str, Cursor]:
        return {}

    def claim(self, partitions: Collection[str]) -> Mapping[str, Cursor]:
        return {}

    def release(self, partitions: Collection[str]) -> None:
        """There is nothing to save."""


def chunks_of(source: Source, stop: Event) -> Iterator[Chunk]:
    """The chunks that have rows, from the source's start until it ends or `stop` is set."""
    ledger = FromTheStart()
    while not (stop.is_set() or source.finished(ledger)):
        for chunk in source.poll(ledger):
            if len(chunk.batch):
                yield chunk
