"""The shards that a worker holds in memory, and the model that they make with everyone else's."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from online_sqn.errors import StoreError
from online_sqn.features.spec import Spec
from online_sqn.model.model import Model, combined
from online_sqn.model.row_by_row.row_path import RowPath
from online_sqn.pipeline.state.published_shards import OvertakenError, PublishedShards
from online_sqn.store.cursor import Cursor, reach
from online_sqn.store.records import ALL_PARTITIONS, Shard, ShardEntry


@dataclass
class OwnedShard:
    """A shard that is being learned into."""

    model: Model
    cursors: dict[str, Cursor] = field(default_factory=dict)
    rejected: Counter[str] = field(default_factory=Counter)
    origin: ShardEntry | None = None
    """The file that this was last read from or published as."""
    draft: ShardEntry | None = None
    """A file that this was written to, and that may not have been published."""
    path: RowPath | None = None
    """For a model that adapts, which learns row by row."""

    @classmethod
    def of(cls, spec: Spec, shard: Shard, entry: ShardEntry) -> OwnedShard:
        model = shard.model(spec)
        return cls(model, dict(shard.cursors), Counter(shard.rejected), entry)

    def settled(self) -> Model:
        return self.model if self.path is None else self.path.settled()

    def record(self) -> Shard:
        model, rejected = self.settled(), dict(self.rejected)
        return Shard(self.cursors, model.sums, rejected, model.learner, model.retained)

    def lead_over(self, entry: ShardEntry | None) -> int:
        """1 if this has read further than that shard, -1 if less far, and else 0."""
        own, other = reach(self.cursors), reach(entry.cursors if entry else {})
        return (own > other) - (own < other)


class OwnedShards:
    def __init__(self, published: PublishedShards) -> None:
        self.spec, self.published = published.spec, published
        self.shards: dict[str, OwnedShard] = {}

    def claim(self, keys: Iterable[str]) -> None:
        for key in keys:
            while key not in self.shards:
                with suppress(OvertakenError):
                    self.follow_spec()
                    if entry := self.published.entries.get(key):
                        self.shards[key] = OwnedShard.of(
                            self.spec, self.published.shard(key), entry
                        )
                    else:
                        self.shards[key] = OwnedShard(Model.empty(self.spec))

    def follow_spec(self) -> None:
        """Sum every shard again if another layer has been published."""
        old, new = self.spec, self.published.spec
        if new.revision == old.revision:
            return
        if not (
            old.provisional or old.layer is None or (new.layer and old.layer.same_as(new.layer))
        ):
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
        """Of the merged model."""
        counts = {key: entry.rows for key, entry in self.published.entries.items()}
        for key, shard in self.shards.items():
            counts[key] = max(counts.get(key, 0), shard.settled().sums.rows)
        return sum(counts.values())

    def furthest(self) -> dict[str, OwnedShard]:
        """Every partition's furthest shard, whoever has it. May raise `OvertakenError`."""
        self.follow_spec()
        entries, shards = self.published.entries, self.leading()
        for key in entries.keys() - shards.keys():
            shards[key] = OwnedShard.of(self.spec, self.published.shard(key), entries[key])
        return dict(sorted(shards.items()))

    def ahead(self) -> dict[str, OwnedShard]:
        """Those that the store has yet to get."""
        entries = self.published.entries
        return {k: v for k, v in self.shards.items() if v.lead_over(entries.get(k)) > 0}

    def merged(self) -> Model:
        """The furthest shard of every partition, added up. May raise `OvertakenError`."""
        self.follow_spec()
        if self.spec.settings.order_dependence:
            self.claim([ALL_PARTITIONS])
            return combined(self.spec, [self.shards[ALL_PARTITIONS].settled()])
        ours = self.leading()
        others = self.published.sum_of(self.published.entries.keys() - ours.keys())
        return combined(self.spec, (ours[key].model for key in sorted(ours)), others)

    def leading(self) -> dict[str, OwnedShard]:
        """Those that no other worker has taken further."""
        entries = self.published.entries
        return {k: v for k, v in self.shards.items() if v.lead_over(entries.get(k)) >= 0}
