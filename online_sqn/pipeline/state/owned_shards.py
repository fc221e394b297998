"""The shards that a worker holds in memory, and the model that they make with everyone else's."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

from online_sqn.errors import StoreError
from online_sqn.features.spec import Spec
from online_sqn.model.compatibility import have_same_offset
from online_sqn.model.learners.choice import order_dependence
from online_sqn.model.model import Model, combined
from online_sqn.model.row_by_row.adaptive_path import AdaptivePath
from online_sqn.pipeline.state.published_shards import OvertakenError, PublishedShards
from online_sqn.store.cursor import Cursor, reach
from online_sqn.store.records import ALL_PARTITIONS, Shard, ShardEntry
from online_sqn.store.step_states import StepStates, StoredStates

_Result = TypeVar("_Result")


def until_not_overtaken(action: Callable[[], _Result]) -> _Result:
    """Repeat an action that reads the store until no other worker has changed it meanwhile."""
    while True:
        with suppress(OvertakenError):
            return action()


@dataclass
class OwnedShard:
    """A shard that is being learned into."""

    model: Model
    cursors: dict[str, Cursor] = field(default_factory=dict)
    rejected: Counter[str] = field(default_factory=Counter)
    states: StepStates = field(default_factory=StepStates)
    origin: ShardEntry | None = None
    """The file that this was last read from or published as."""
    draft: ShardEntry | None = None
    """A file that this was written to, and that may not have been published."""
    path: AdaptivePath | None = None
    """For a model that learns row by row. It holds rows that have yet to reach the sums."""
    weightless: int = 0
    latest_time: float | None = None

    @classmethod
    def of(cls, spec: Spec, shard: Shard, entry: ShardEntry) -> OwnedShard:
        states = StepStates(shard.states)
        owned = cls(shard.model(spec), dict(shard.cursors), Counter(shard.rejected), states, entry)
        owned.weightless = shard.weightless
        owned.latest_time = shard.latest_time
        return owned

    def settled(self) -> Model:
        """The model with every learned row in its sums."""
        return self.model if self.path is None else self.path.settled()

    def record(self) -> Shard:
        """What the store gets. It shares its memory with this, so it is to be written at once."""
        shard = Shard.of(self.settled(), self.cursors, dict(self.rejected), self.states.stored())
        shard.weightless = self.weightless
        shard.latest_time = self.latest_time
        return shard

    def lead_over(self, entry: ShardEntry | None) -> int:
        """1 if this has read further than that shard, -1 if less far, and else 0."""
        own = reach(self.cursors)
        other = reach(entry.cursors if entry else {})
        return (own > other) - (own < other)


class OwnedShards:
    """A worker's own shards by key, all under one spec, beside those that the store has."""

    def __init__(self, published: PublishedShards, sole_worker: str | None = None) -> None:
        self.spec = published.spec
        self.sole_worker = order_dependence(self.spec.settings) or sole_worker
        """Why all partitions share one shard, if they do."""
        self.published = published
        self.shards: dict[str, OwnedShard] = {}

    def claim(self, keys: Iterable[str]) -> None:
        """Take those shards on, from where the store has them."""
        for key in keys:
            while key not in self.shards:
                with suppress(OvertakenError):
                    self.follow_spec()
                    self.shards[key] = self._as_published(key)

    def of_partition(self, partition: str) -> OwnedShard:
        """The shard that a claimed partition is learned into."""
        return self.shards[self.key_of(partition)]

    def key_of(self, partition: str) -> str:
        return ALL_PARTITIONS if self.sole_worker else partition

    def follow_spec(self) -> None:
        """Take on the store's spec. If its layer is new, every shard is summed again."""
        new = self.published.spec
        if new.revision == self.spec.revision:
            return
        if not _can_follow(self.spec, new):
            raise StoreError(
                "The store's hidden layer has changed since this worker dropped its retained "
                "rows, so what it holds is dropped. Start it again."
            )
        for shard in self.shards.values():
            shard.settled().follow(new)
            shard.path = None
        self.spec = new

    @property
    def rows(self) -> int:
        """How many rows the merged model has."""
        counts = {key: entry.rows for key, entry in self.published.entries.items()}
        for key, shard in self.shards.items():
            counts[key] = max(counts.get(key, 0), shard.settled().sums.rows)
        return sum(counts.values())

    @property
    def rows_retained(self) -> int:
        """For a young model, those of all shards. Otherwise this worker's part of any sample."""
        if self.spec.layer_state.is_young:
            return self.rows
        return sum(len(shard.model.retained or ()) for shard in self.shards.values())

    def ahead(self) -> dict[str, OwnedShard]:
        """The shards that the store has yet to get."""
        entries = self.published.entries
        return {k: v for k, v in self.shards.items() if v.lead_over(entries.get(k)) > 0}

    def leading(self) -> dict[str, OwnedShard]:
        """The shards that are ahead of the store's, or the same as those."""
        entries = self.published.entries
        return {k: v for k, v in self.shards.items() if self._leads(v, entries.get(k))}

    def furthest(self) -> dict[str, OwnedShard]:
        """Every partition's furthest shard, whoever has it. May raise `OvertakenError`."""
        self.follow_spec()
        shards = self.leading()
        for key in self.published.entries.keys() - shards.keys():
            shards[key] = self._as_published(key)
        return dict(sorted(shards.items()))

    def merged(self) -> Model:
        """The furthest shard of every partition, added up. May raise `OvertakenError`."""
        self.follow_spec()
        if order_dependence(self.spec.settings):
            self.claim([ALL_PARTITIONS])
            return combined(self.spec, [self.shards[ALL_PARTITIONS].settled()])
        ours = self.leading()
        others = self.published.sum_of(self.published.entries.keys() - ours.keys())
        return combined(self.spec, (ours[key].model for key in sorted(ours)), others)

    def served_states(self, keys: Iterable[str]) -> StoredStates:
        """Of the furthest of each of those shards. May raise `OvertakenError`."""
        ours = self.leading()
        states = {
            key: ours[key].states.served() if key in ours else self.published.served_states(key)
            for key in keys
        }
        return {key: found for key, found in states.items() if found}

    def _leads(self, shard: OwnedShard, entry: ShardEntry | None) -> bool:
        lead = shard.lead_over(entry)
        if lead or entry is None or self.spec.layer_state.renewal is None:
            return lead >= 0
        # Two workers that take a generation up at different offsets get different sums from the
        # same rows, and then the store's count. Halfway through a chunk, the cursor lags the sums.
        return entry == shard.origin or shard.settled().sums.rows > entry.rows

    def _as_published(self, key: str) -> OwnedShard:
        entry = self.published.entries.get(key)
        if entry is None:
            return OwnedShard(Model.empty(self.spec))
        return OwnedShard.of(self.spec, self.published.shard(key), entry)


def _can_follow(old: Spec, new: Spec) -> bool:
    """Whether sums of the old spec can become those of the new one."""
    if old.layer_state.is_young:
        return True
    if old.layer is None:
        return have_same_offset(old, new)
    if old.layer_state.renewal is not None:
        return new.layer_state.renewal is not None
    if new.layer_state.generation != old.layer_state.generation:
        return False
    return new.layer is not None and old.layer.same_as(new.layer)
