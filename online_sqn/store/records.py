"""What a store holds."""

from __future__ import annotations

import re
import uuid
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from msgspec import Struct

from online_sqn.features.hashing import stable_hash
from online_sqn.features.settings import Settings
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import RetainedRows
from online_sqn.model.learners.base import Learner
from online_sqn.model.learners.choice import new_learner, order_dependence
from online_sqn.model.model import Model
from online_sqn.model.predictor import Predictor
from online_sqn.model.sums import Sums
from online_sqn.store.cursor import Cursor, reach
from online_sqn.store.history import History
from online_sqn.store.lineage import Rewind
from online_sqn.store.step_states import StoredStates

ALL_PARTITIONS = "*"


def shard_key(settings: Settings, partition: str) -> str:
    """A partition has a shard to itself, unless the model depends on the order of all rows."""
    return ALL_PARTITIONS if order_dependence(settings) else partition


@dataclass
class Shard:
    """What was learned from a prefix of one partition, and where that prefix ends."""

    cursors: dict[str, Cursor]
    sums: Sums
    rejected: dict[str, int]
    """Rows of that prefix that were not learned, by reason."""
    learner: Learner | None
    """None stands for a new one."""
    retained: RetainedRows | None = None
    states: StoredStates = field(default_factory=dict)
    """The state of each step between the source and the model, at those cursors."""
    weightless: int = 0
    """Rows of that prefix with weight 0, which the sums do not count."""
    latest_time: float | None = None
    """The latest record time of a row or a label that it has learned, in Unix seconds."""

    @classmethod
    def of(
        cls,
        model: Model,
        cursors: dict[str, Cursor],
        rejected: dict[str, int],
        states: StoredStates,
    ) -> Shard:
        return cls(cursors, model.sums, rejected, model.learner, model.retained, states)

    def model(self, spec: Spec) -> Model:
        return Model(spec, self.sums, self.learner or new_learner(spec.settings), self.retained)

    def following(self, own: Spec, later: Spec) -> Shard:
        """This shard as it is under a later spec of its store. See `Model.follow`."""
        model = self.model(own)
        model.follow(later)
        return replace(self, sums=model.sums, retained=model.retained)


class ShardName(NamedTuple):
    """What a shard's file name says, so that retention need not open the file."""

    key_hash: str
    epoch: int
    rank: tuple[int, int, int]
    """The revision's number, and then the reach. Of two shards, the higher replaces the lower."""

    @classmethod
    def of(cls, key: str, epoch: int, cursors: Mapping[str, Cursor], revision: int) -> ShardName:
        return cls(f"{stable_hash(key):016x}", epoch, (revision, *reach(cursors)))

    @classmethod
    def parse(cls, file: str) -> ShardName | None:
        match = re.fullmatch(r"(\w{16})-(\d+)-(\d+)-(\d+)-\w+(?:-(\d+))?\.safetensors", file)
        return (
            cls(match[1], int(match[2]), (int(match[5] or 0), int(match[3]), int(match[4])))
            if match
            else None
        )

    def new_file(self) -> str:
        parts = (self.key_hash, self.epoch, *self.rank[1:], uuid.uuid4().hex[:12], self.rank[0])
        return f"{'-'.join(map(str, parts))}.safetensors"


class ShardEntry(Struct, frozen=True):
    file: str
    cursors: dict[str, Cursor]
    rows: int
    rejected: dict[str, int]
    revision: str = ""
    """The id of the revision that its sums were made under."""
    weightless: int = 0
    latest_time: float | None = None

    @property
    def rows_read(self) -> int:
        """The rows in the sums, and those of weight 0."""
        return self.rows + self.weightless


@dataclass(frozen=True)
class Outline:
    """The fields of a snapshot that are quick to read."""

    created: float
    shards: dict[str, ShardEntry]

    @property
    def cursors(self) -> dict[str, Cursor]:
        return _cursors_of(self.shards)

    def has_rows_from(self, moment: float) -> bool:
        """Whether it has learned a row or a label of that record time, or of a later one."""
        times = (entry.latest_time for entry in self.shards.values())
        return any(latest is not None and latest >= moment for latest in times)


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
    subtotals: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """Files that each hold the sum of those shard files. They only save reads, and may be gone."""
    states: StoredStates = field(default_factory=dict)
    """By shard, the steps' states that predicting needs too, such as the history by key."""
    rewinds: tuple[Rewind, ...] = ()
    """The store's rewinds and refits so far."""

    @property
    def outline(self) -> Outline:
        return Outline(self.created, self.shards)

    @property
    def rows(self) -> int:
        return sum(entry.rows_read for entry in self.shards.values())

    @property
    def cursors(self) -> dict[str, Cursor]:
        return _cursors_of(self.shards)

    @property
    def rejected(self) -> dict[str, int]:
        total: Counter[str] = Counter()
        for entry in self.shards.values():
            total.update(entry.rejected)
        return dict(total)


def _cursors_of(shards: Mapping[str, ShardEntry]) -> dict[str, Cursor]:
    return {name: cursor for entry in shards.values() for name, cursor in entry.cursors.items()}
