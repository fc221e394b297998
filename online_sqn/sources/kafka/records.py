"""Messages of one partition, held as columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

Headers: TypeAlias = Sequence[tuple[str, bytes]]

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

    def size(self) -> int:
        """The bytes held."""
        contents = sum(map(len, filter(None, self.values))) + sum(map(len, filter(None, self.keys)))
        headers = sum(
            len(value or b"") for pairs in filter(None, self.headers) for _, value in pairs
        )
        return contents + headers + _OVERHEAD_BYTES * len(self)
