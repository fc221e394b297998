"""Counting the wild labels that a worker's shards bound, and warning of them."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace

from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.state.owned_shards import OwnedShard


@contextmanager
def counting_wild_labels(shards: Collection[OwnedShard], progress: Progress) -> Iterator[None]:
    """Around the learning of rows, or a new layer, whose fence can find some among older rows."""
    before = [(shard, shard.model.sums.wild.count) for shard in shards]
    yield
    for shard, count in before:
        wild = shard.model.sums.wild
        if wild.count > count:
            known = progress.wild_labels
            progress.wild_labels += wild.count - count
            replace(wild, count=progress.wild_labels).warn_of_new(known)
