"""A base for a source that wraps another, and passes on whatever it does not change."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence

from online_sqn.batch import Batch
from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.store.cursor import Cursor


class WrappedSource(Source):
    def __init__(self, source: Source) -> None:
        self._source = source
        self.endless = source.endless

    def head(self, rows: int, give_up: Callable[[int], bool]) -> Batch:
        def report_and_ask(found: int) -> bool:
            self.connected = self._source.connected
            return give_up(found)

        return self._source.head(rows, report_and_ask)

    def survey(self, rows: int) -> Batch | None:
        return self._source.survey(rows)

    def poll(self, ledger: Ledger) -> list[Chunk]:
        chunks = self._source.poll(ledger)
        self.connected = self._source.connected
        self.rebalances = self._source.rebalances
        return chunks

    @property
    def is_live(self) -> bool:
        return self._source.is_live

    def finished(self, ledger: Ledger) -> bool:
        return self._source.finished(ledger)

    def locate(self, partition: str, position: int) -> str:
        return self._source.locate(partition, position)

    def default_target(self) -> str | None:
        return self._source.default_target()

    def drained(self) -> bool:
        return self._source.drained()

    def acknowledge(self, cursors: Mapping[str, Cursor]) -> None:
        self._source.acknowledge(cursors)

    def retain(self, versions: Sequence[Mapping[str, Cursor]], seconds: float) -> None:
        self._source.retain(versions, seconds)

    def committed(self) -> Mapping[str, Cursor]:
        return self._source.committed()

    def partition_counts(self) -> Mapping[str, int]:
        return self._source.partition_counts()

    def ended(self) -> Collection[str]:
        return self._source.ended()

    def pause(self, partitions: Collection[str]) -> None:
        self._source.pause(partitions)

    def lag(self) -> Mapping[str, int]:
        return self._source.lag()

    def close(self) -> None:
        """Whoever opened the wrapped source closes it."""
