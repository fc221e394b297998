"""A file of rows and a `--labels` file, as one source with two partitions."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

from online_sqn.batch import Batch
from online_sqn.errors import OptionError
from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.store.cursor import Cursor

_LABELS = " labels"


class TwoFiles(Source):
    """The labels' partition is named after that of the rows, and both are claimed at once."""

    endless = False

    def __init__(self, rows: Source, labels: Source) -> None:
        self.rows, self.labels = rows, labels
        self._name = ""
        self._paused: Collection[str] = ()
        self._spent: set[str] = set()
        self._labels_start: Cursor | None = None

    def head(self, rows: int, give_up: Callable[[int], bool]) -> Batch:
        return self.rows.head(rows, give_up)

    def poll(self, ledger: Ledger) -> list[Chunk]:
        chunks = []
        if self._name not in {*self._paused, *self._spent}:
            chunks += self.rows.poll(_View(lambda: _rows_of(ledger), self._claim_both(ledger)))
        name = self._name + _LABELS
        if name not in {*self._paused, *self._spent}:
            view = _View(lambda: _only(ledger, name), lambda found: self._check(ledger, found))
            chunks += [Chunk(name, each.batch, each.cursor) for each in self.labels.poll(view)]
        files = {self._name: self.rows, name: self.labels}
        self._spent = {partition for partition, file in files.items() if file.finished(ledger)}
        return chunks

    def _claim_both(self, ledger: Ledger) -> Callable[[str], Cursor | None]:
        def claim(partition: str) -> Cursor | None:
            self._name = partition
            cursors = ledger.claim([partition, partition + _LABELS])
            self._labels_start = cursors.get(partition + _LABELS)
            return cursors.get(partition)

        return claim

    def _check(self, ledger: Ledger, recognised_as: str) -> Cursor | None:
        name = self._name + _LABELS
        if recognised_as != name and name in ledger.published():
            raise OptionError(
                "--labels is not the file that these rows were joined to before, so rows could be "
                "learned twice. Append the new labels to that file, or use a new store."
            )
        return self._labels_start

    def pause(self, partitions: Collection[str]) -> None:
        self._paused = partitions

    def ended(self) -> Collection[str]:
        return self._spent

    def finished(self, ledger: Ledger) -> bool:
        return len(self._spent) == 2

    def locate(self, partition: str, position: int) -> str:
        return (self.rows if partition == self._name else self.labels).locate(partition, position)

    def close(self) -> None:
        """Whoever opened the files closes them."""


class _View:
    """The ledger as one file sees it. A file claims one partition, and never releases it."""

    def __init__(
        self, published: Callable[[], Mapping[str, Cursor]], claim: Callable[[str], Cursor | None]
    ) -> None:
        self._published, self._claim = published, claim

    def published(self) -> Mapping[str, Cursor]:
        return self._published()

    def claim(self, partitions: Collection[str]) -> Mapping[str, Cursor]:
        return {name: cursor for name in partitions if (cursor := self._claim(name))}

    def release(self, partitions: Collection[str]) -> None:
        pass


def _rows_of(ledger: Ledger) -> Mapping[str, Cursor]:
    return {
        name: cursor for name, cursor in ledger.published().items() if not name.endswith(_LABELS)
    }


def _only(ledger: Ledger, name: str) -> Mapping[str, Cursor]:
    return {name: cursor} if (cursor := ledger.published().get(name)) else {}
