"""The columns that have moved, in memory that all of a server's processes share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from multiprocessing.sharedctypes import RawArray

import msgspec
from prometheus_client.core import GaugeMetricFamily, Metric

from online_sqn.model.columns.moved import CHANGES, Moved

_BYTES = 2**16


class MovedBoard:
    """Each process writes only its own part. It can be handed to a process as that is started."""

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._parts = [RawArray("c", _BYTES) for _ in range(workers)]
        self._rows = RawArray("q", workers)

    @property
    def rows(self) -> int:
        """How many rows all processes have looked at."""
        return int(sum(self._rows))

    def count(self, worker: int, rows: int) -> None:
        self._rows[worker] = rows

    def post(self, worker: int, found: Sequence[Moved]) -> None:
        """Only as many as there is room for, which is a few hundred."""
        while len(text := msgspec.json.encode(found)) >= _BYTES:
            found = found[: len(found) // 2]
        self._parts[worker].value = text

    def findings(self) -> list[Moved]:
        """Of all processes, one for each column."""
        by_column: dict[str, Moved] = {}
        for part in self._parts:
            # A part that is being written is left out this once.
            with suppress(msgspec.MsgspecError, UnicodeDecodeError):
                for each in msgspec.json.decode(part.value, type=list[Moved]):
                    by_column.setdefault(each.column, each)
        return list(by_column.values())

    def metrics(self) -> Iterator[Metric]:
        family = GaugeMetricFamily(
            "online_sqn_moved_columns",
            "Columns in which recent requests are unlike the learned rows. The page names them.",
            labels=["change"],
        )
        counts = Counter(each.change for each in self.findings())
        for change in CHANGES:
            family.add_metric([change], counts[change])
        yield family
