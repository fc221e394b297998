"""The histories that a partition's rows see: their own shard's, and some of the other shards'."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from online_sqn.features.history.merging import are_of_one_topic, stream_of_partition
from online_sqn.features.history.state import KeyHistory
from online_sqn.pipeline.state.owned_shards import OwnedShards
from online_sqn.store.key_histories import STEP_NAME, histories_in
from online_sqn.store.records import Snapshot
from online_sqn.store.step_states import SERVED


class ShardHistories:
    def __init__(self) -> None:
        self._seen: tuple[int, frozenset[str]] | None = None
        """The version that was read, and the shards that were left out of it."""
        self._published: dict[str, tuple[str, KeyHistory]] = {}
        """By shard, its file and its history. One that stays the same keeps its caches."""

    def around(
        self, partition: str, owned: OwnedShards, *, is_keyed: bool
    ) -> tuple[KeyHistory, list[KeyHistory]]:
        """The partition's own history, and the others. Another keyed partition has other keys."""
        parts = self.of_all(owned)
        own = parts.pop(owned.key_of(partition))
        if not is_keyed:
            return own, list(parts.values())
        stream = stream_of_partition(partition)
        others = [part for part in parts.values() if not are_of_one_topic(part.stream, stream)]
        return own if own.stream == stream else replace(own, stream=stream), others

    def of_all(self, owned: OwnedShards) -> dict[str, KeyHistory]:
        """By shard: this worker's as they are now, and the rest as they were published."""
        self._follow(owned.published.snapshot, owned.shards.keys())
        parts = {key: part for key, (_, part) in self._published.items()}
        for key, shard in owned.shards.items():
            parts[key] = shard.states.get(SERVED, STEP_NAME, KeyHistory) or KeyHistory()
        return dict(sorted(parts.items()))

    def _follow(self, snapshot: Snapshot | None, own_keys: Collection[str]) -> None:
        if snapshot is None or self._seen == (snapshot.version, frozenset(own_keys)):
            return
        self._seen = (snapshot.version, frozenset(own_keys))
        known = self._published
        self._published = {}
        for key, part in histories_in(snapshot).items():
            if key in own_keys:
                continue
            file = snapshot.shards[key].file
            is_same = key in known and known[key][0] == file
            self._published[key] = known[key] if is_same else (file, part)
