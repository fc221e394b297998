"""Adding up the histories of several shards or estimators."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from online_sqn.features.hashing import stable_hash
from online_sqn.features.history.decayed_sums import NO_KEY, Hashes, distinct, find
from online_sqn.features.history.state import WHOLE_STREAM, KeyHistory

log = logging.getLogger(__name__)


def stream_of_partition(partition: str) -> int:
    """The hash of a partition that is a stream of its own. Its upper half is the topic's."""
    topic = partition.rpartition("/")[0]
    return stable_hash(topic) >> 32 << 32 | stable_hash(partition) >> 32


def are_of_one_topic(stream: int, other: int) -> bool:
    return stream >> 32 == other >> 32


def merged(parts: Sequence[KeyHistory]) -> KeyHistory:
    """One history of all their labels."""
    parts = [part for part in parts if part.labels]
    if not parts:
        return KeyHistory()
    if len(parts) == 1 and parts[0].stream == WHOLE_STREAM:
        return parts[0]
    total = KeyHistory().with_outputs(name for part in parts for name in part.outputs)
    settled = total.settled
    recent = []
    for part in parts:
        settled = settled.plus(part.settled.with_outputs(part.outputs, total.outputs))
        recent += [block.with_outputs(part.outputs, total.outputs) for block in part.recent]
    latest_first = sorted(parts, key=lambda part: -part.pace.now)
    home_keys, home_streams = _homes(latest_first)
    pace = replace(
        latest_first[0].pace,
        first=min(part.pace.first for part in parts),
        lateness=max(part.pace.lateness for part in parts),
    )
    labels = sum(part.labels for part in parts)
    return replace(
        total,
        settled=settled,
        settled_at=max(part.settled_at for part in parts),
        recent=tuple(recent),
        labels=labels,
        next_settling=labels + min(part.labels_until_settling for part in parts),
        pace=pace,
        home_keys=home_keys,
        home_streams=home_streams,
        dropped_keys=sum(part.dropped_keys for part in parts),
    )


def streams_of(history: KeyHistory, keys: Hashes) -> Hashes:
    """The stream of each row, given its other keys: that of the partition which has them.

    An unknown key gets any partition's, as it will once it is learned.
    """
    if not len(history.home_keys):
        return np.full(len(keys), history.stream, np.uint64)
    places, _ = find(history.home_keys, keys[:, 0])
    streams = history.home_streams.take(places, mode="clip")
    for column in keys.T:
        places, is_found = find(history.home_keys, column)
        streams[is_found] = history.home_streams[places[is_found]]
    return streams


def _homes(latest_first: Sequence[KeyHistory]) -> tuple[Hashes, Hashes]:
    """The keys of the source that was learned last, each with its stream."""
    latest = latest_first[0]
    if latest.stream == WHOLE_STREAM:
        return latest.home_keys, latest.home_streams
    keys = []
    streams = []
    for part in latest_first:
        if are_of_one_topic(part.stream, latest.stream):
            recent = (block.keys.ravel() for block in part.recent)
            own = distinct(np.concatenate([part.settled.keys.hashes, *recent]))
            keys.append(own[own != NO_KEY])
            streams.append(np.full(len(keys[-1]), part.stream, np.uint64))
    every = np.concatenate(keys)
    ordered, first = np.unique(every, return_index=True)
    if len(ordered) < len(every):
        log.warning(
            "%s keys have been in several partitions, so some rows were learned with only part "
            "of their history. Key every message by the history's key.",
            f"{len(every) - len(ordered):,}",
        )
    return ordered, np.concatenate(streams)[first]
