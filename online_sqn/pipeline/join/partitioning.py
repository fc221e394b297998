"""Refusing topics in which a row and its label do not meet."""

from __future__ import annotations

from collections import Counter
from itertools import islice

from online_sqn.errors import OptionError, SourceError
from online_sqn.features.columns.faults import clip
from online_sqn.pipeline.join.shard.records import JoinRecords
from online_sqn.sources.base import Source

_SAMPLED_IDS = 4_096
"""For each partition."""
_MOST_IDS = 100_000
_ENOUGH_PAIRS = 2_000
_ENOUGH_MISPLACED = 10
_MISPLACED_SHARE = 0.1


def require_equal_counts(source: Source) -> None:
    """Raise `OptionError` if the source's topics have different numbers of partitions."""
    counts = source.partition_counts()
    if len(set(counts.values())) > 1:
        listed = " and ".join(f'"{topic}" has {count}' for topic, count in sorted(counts.items()))
        raise OptionError(
            f"The topics are not partitioned alike: {listed} partitions. A row and its label must "
            "meet in partitions of the same number. Use topics with equal partition counts, keyed "
            "by the id, or send rows and labels to one topic."
        )


class PartitioningCheck:
    """Checks on a sample of ids that rows and their labels land in partitions of the same number.

    Equal counts are not enough: messages may lack keys, or clients may hash them differently.
    """

    def __init__(self) -> None:
        self._places: dict[bytes, tuple[str, int]] = {}
        """The partition number and the role of each partition's first ids."""
        self._sampled: Counter[str] = Counter()
        self._pairs = 0
        self._misplaced = 0
        self._example = ""

    def watch(self, partition: str, records: JoinRecords) -> None:
        """Compare these records with the sample, and add them to it while there is room."""
        if self._pairs >= _ENOUGH_PAIRS:
            return
        number = partition.rpartition("/")[2]
        ids = records.ids.to_numpy(zero_copy_only=False).tolist()
        roles = dict(zip(ids, records.roles.tolist(), strict=True))
        roles.pop(None, None)
        for id in sorted(roles.keys() & self._places.keys()):
            other_number, other_role = self._places[id]
            if other_role == roles[id]:
                continue
            self._pairs += 1
            if other_number != number:
                self._misplaced += 1
                text = clip(id.decode(errors="replace"))
                self._example = f'id "{text}" is in partitions {other_number} and {number}'
        room = _SAMPLED_IDS - self._sampled[partition]
        if room > 0 and len(self._places) < _MOST_IDS:
            for id, role in islice(roles.items(), room):
                self._places[id] = (number, role)
            self._sampled[partition] += len(roles)

    def judge(self) -> None:
        """Raise `SourceError` if too many rows and labels have been in different partitions."""
        if self._misplaced >= max(_ENOUGH_MISPLACED, _MISPLACED_SHARE * self._pairs):
            raise SourceError(
                f"Rows and labels are not partitioned alike: {self._example}, where they cannot "
                "meet. Key every message by its id, and give all producers one partitioner. "
                "librdkafka needs partitioner=murmur2_random to agree with Java and kafka-python. "
                "To go on regardless, pass --max-rejected 1."
            )
