"""The shards that a worker holds in memory, and the model that they make with everyone else's."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from online_sqn.features.spec import Spec
from online_sqn.model.model import Model
from online_sqn.model.row_by_row.row_path import RowPath
from online_sqn.pipeline.state.published_shards import OvertakenError, PublishedShards
from online_sqn.store.cursor import Cursor, reach
from online_sqn.store.reading import merge_shards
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
        model = Model(spec, shard.sums, shard.learner)
        return cls(model, dict(shard.cursors), Counter(shard.rejected), entry)

    def settled(self) -> Model:
        return self.model if self.path is None else self.path.settled()

    def record(self) -> Shard:
        model, rejected = self.settled(), dict(self.rejected)
        return Shard(self.cursors, model.sums, rejected, model.learner)

    def lead_over(self, entry: ShardEntry | None) -> int:
        """1 if this has read further than that shard, -1 if less far, and else 0."""
        own, other = reach(self.cursors), reach(entry.cursors if entry else {})
        return (own > other) - (own < other)


class OwnedShards:
    def __init__(self, spec: Spec, published: PublishedShards) -> None:
        self.spec, self.published = spec, published
        self.shards: dict[str, OwnedShard] = {}

    def claim(self, keys: Iterable[str]) -> None:
        for key in keys:
            while key not in self.shards:
                with suppress(OvertakenError):
                    if entry := self.published.entries.get(key):
                        self.shards[key] = OwnedShard.of(
                            self.spec, self.published.shard(key), entry
                        )
                    else:
                        self.shards[key] = OwnedShard(Model.empty(self.spec))

    def ahead(self) -> dict[str, OwnedShard]:
        """Those that the store has yet to get."""
        entries = self.published.entries
        return {k: v for k, v in self.shards.items() if v.lead_over(entries.get(k)) > 0}

    def merged(self) -> Model:
        """The furthest shard of every partition, added up. May raise `OvertakenError`."""
        if self.spec.settings.order_dependence:
            self.claim([ALL_PARTITIONS])
            return merge_shards(self.spec, [self.shards[ALL_PARTITIONS].record()])
        entries = self.published.entries
        ours = {k: v for k, v in self.shards.items() if v.lead_over(entries.get(k)) >= 0}
        total = self.published.sum_of(entries.keys() - ours.keys()).copy()
        for key in sorted(ours):
            total = total.merged(self.spec, ours[key].model.sums)
        return Model(self.spec, total)
