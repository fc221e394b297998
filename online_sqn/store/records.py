"""What a store holds."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from msgspec import Struct

from online_sqn.features.settings import Settings
from online_sqn.model.adaptation import Adapter
from online_sqn.model.fitting import Tuning
from online_sqn.model.iterate import Iterate
from online_sqn.model.predictor import Predictor
from online_sqn.model.sums import Sums
from online_sqn.store.cursor import Cursor
from online_sqn.store.history import History

ALL_PARTITIONS = "*"


def shard_key(settings: Settings, partition: str) -> str:
    """A partition has a shard to itself, unless the model depends on the order of all rows."""
    return ALL_PARTITIONS if settings.order_dependence else partition


@dataclass
class Shard:
    """What was learned from a prefix of one partition, and where that prefix ends."""

    cursors: dict[str, Cursor]
    sums: Sums
    rejected: dict[str, int]
    """Rows of that prefix that were not learned, by reason."""
    tuning: Tuning | None = None
    adapter: Adapter | None = None
    iterate: Iterate | None = None


class ShardEntry(Struct, frozen=True):
    file: str
    cursors: dict[str, Cursor]
    rows: int
    rejected: dict[str, int]


@dataclass(frozen=True)
class Snapshot:
    """One version of the model. It serves by itself, and names the shards to resume from."""

    version: int
    created: float
    """Unix seconds."""
    epoch: int
    """Goes up with each rewind, which tells running workers to drop what they hold."""
    shards: dict[str, ShardEntry]
    predictor: Predictor | None
    """None while every row has been rejected."""
    history: History

    @property
    def rows(self) -> int:
        return sum(entry.rows for entry in self.shards.values())

    @property
    def cursors(self) -> dict[str, Cursor]:
        return {k: v for entry in self.shards.values() for k, v in entry.cursors.items()}

    @property
    def rejected(self) -> dict[str, int]:
        total: Counter[str] = Counter()
        for entry in self.shards.values():
            total.update(entry.rejected)
        return dict(total)
