"""A file of rows and a `--labels` file, as one source with two partitions."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import partial

from online_sqn.batch import Batch
from online_sqn.errors import OptionError
from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.store.cursor import Cursor

_LABELS = " labels"


class TwoFiles(Source):
    """Reads a file of rows and a file of labels as two partitions of one source.

    The labels' partition is named after that of the rows, and both are claimed at once.
    """

    endless = False

    def __init__(self, rows: Source, labels: Source) -> None:
        self.rows = rows
        self.labels = labels
        self._rows_partition = ""
        """Empty until the file of rows has claimed it."""
        self._paused: Collection[str] = ()
        self._spent: set[str] = set()
        """The partitions that have been read to their end."""
        self._labels_start: Cursor | None = None

    @property
    def _labels_partition(self) -> str:
        return self._rows_partition + _LABELS

    def head(self, rows: int, give_up: Callable[[int], bool]) -> Batch:
        return self.rows.head(rows, give_up)

    def poll(self, ledger: Ledger) -> list[Chunk]:
        chunks = []
        # The rows go first, since their claim gives both partitions their names.
        if self._is_wanted(self._rows_partition):
            view = _View(partial(_rows_cursors, ledger), partial(self._claim_both, ledger))
            chunks += self.rows.poll(view)
        if self._is_wanted(self._labels_partition):
            view = _View(partial(self._labels_cursors, ledger), partial(self._claim_labels, ledger))
            for chunk in self.labels.poll(view):
                chunks.append(Chunk(self._labels_partition, chunk.batch, chunk.cursor))
        files = {self._rows_partition: self.rows, self._labels_partition: self.labels}
        self._spent = {partition for partition, file in files.items() if file.finished(ledger)}
        return chunks

    def _is_wanted(self, partition: str) -> bool:
        return partition not in self._paused and partition not in self._spent

    def _labels_cursors(self, ledger: Ledger) -> Mapping[str, Cursor]:
        """The published cursor of these rows' labels, if there is one."""
        cursor = ledger.published().get(self._labels_partition)
        return {self._labels_partition: cursor} if cursor else {}

    def _claim_both(self, ledger: Ledger, partition: str) -> Cursor | None:
        """Answer the claim of the file of rows, and claim the labels' partition with it."""
        self._rows_partition = partition
        cursors = ledger.claim([partition, self._labels_partition])
        self._labels_start = cursors.get(self._labels_partition)
        return cursors.get(partition)

    def _claim_labels(self, ledger: Ledger, recognised_as: str) -> Cursor | None:
        """Answer the claim of the file of labels. Refuses another file than earlier runs had."""
        name = self._labels_partition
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
        file = self.rows if partition == self._rows_partition else self.labels
        return file.locate(partition, position)

    def close(self) -> None:
        """Whoever opened the files closes them."""


class _View(Ledger):
    """The ledger as one file sees it. A file claims one partition, and never releases it."""

    def __init__(
        self, published: Callable[[], Mapping[str, Cursor]], claim: Callable[[str], Cursor | None]
    ) -> None:
        self._published = published
        self._claim = claim

    def published(self) -> Mapping[str, Cursor]:
        return self._published()

    def claim(self, partitions: Collection[str]) -> Mapping[str, Cursor]:
        cursors = {}
        for name in partitions:
            cursor = self._claim(name)
            if cursor:
                cursors[name] = cursor
        return cursors

    def release(self, partitions: Collection[str]) -> None:
        pass


def _rows_cursors(ledger: Ledger) -> Mapping[str, Cursor]:
    """The published cursors, without those of label files."""
    published = ledger.published()
    return {name: cursor for name, cursor in published.items() if not name.endswith(_LABELS)}
