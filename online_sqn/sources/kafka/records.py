"""Messages of one partition, held as columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import Batch, Fault, Reason, concatenate
from online_sqn.formats.messages.decoder import MessageDecoder
from online_sqn.sources.omitted_rows import is_skipped
from online_sqn.store.omissions import TimeRange

Headers: TypeAlias = Sequence[tuple[str, bytes]]

OVERSIZED = b"(a compressed batch of records)"
"""The value that stands for a whole batch which expands past the limit."""
_TOO_LARGE = Fault(
    Reason.TOO_LARGE,
    f"the batch of records that ends here expands past {limits.DECOMPRESSED_BYTES // 2**20} MiB. "
    "Lower its producer's batch.size.",
)

_OVERHEAD_BYTES = 150
"""Roughly what Python spends on a message beyond its contents."""


@dataclass(slots=True)
class Records:
    offsets: list[int] = field(default_factory=list)
    values: list[bytes | None] = field(default_factory=list)
    keys: list[bytes | None] = field(default_factory=list)
    headers: list[Headers | None] = field(default_factory=list)
    milliseconds: list[int] = field(default_factory=list)
    """Timestamps, negative where there is none."""

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, part: slice) -> Records:
        return Records(
            self.offsets[part],
            self.values[part],
            self.keys[part],
            self.headers[part],
            self.milliseconds[part],
        )

    def extend(self, other: Records) -> None:
        self.offsets += other.offsets
        self.values += other.values
        self.keys += other.keys
        self.headers += other.headers
        self.milliseconds += other.milliseconds

    def outside(self, times: Sequence[TimeRange]) -> Records:
        """The messages whose timestamps are in none of the ranges."""
        if not times:
            return self
        is_kept = (~is_skipped(np.array(self.milliseconds) / 1000, times)).tolist()
        return Records(
            list(compress(self.offsets, is_kept)),
            list(compress(self.values, is_kept)),
            list(compress(self.keys, is_kept)),
            list(compress(self.headers, is_kept)),
            list(compress(self.milliseconds, is_kept)),
        )

    def size(self) -> int:
        """The bytes held."""
        contents = sum(map(len, filter(None, self.values))) + sum(map(len, filter(None, self.keys)))
        headers = sum(
            len(value or b"") for pairs in filter(None, self.headers) for _, value in pairs
        )
        return contents + headers + _OVERHEAD_BYTES * len(self)

    def decode(self, decoder: MessageDecoder, topic: str) -> tuple[Batch, NDArray[np.int64]]:
        """The rows, with offsets as their positions, and the index of each row's message."""
        batch = decoder.decode(self.values, self.headers, topic) if self else concatenate([])
        messages = np.empty(0, np.int64) if batch.positions is None else batch.positions
        faults = {
            row: _TOO_LARGE if self.values[messages[row]] is OVERSIZED else fault
            for row, fault in batch.faults.items()
        }
        offsets = np.array(self.offsets, np.int64)[messages]
        return replace(batch, positions=offsets, faults=faults), messages
