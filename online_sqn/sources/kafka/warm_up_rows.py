"""The warm-up rows. They depend only on what the logs hold, so every worker gets the same."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from online_sqn.batch import Batch, concatenate
from online_sqn.formats.messages.decoder import MessageDecoder
from online_sqn.sources.kafka.address import Partition
from online_sqn.sources.kafka.clients.base import Client, UnavailableError
from online_sqn.sources.kafka.records import Records
from online_sqn.sources.kafka.skips import first_wanted, wanted

_PARTITIONS = 16
SPARE_ROWS = 20_000
"""Faulted rows that one partition may hold before it is given up on."""
_STALL_SECONDS = 10.0


@dataclass(slots=True)
class _Start:
    """The first messages of one partition."""

    position: int
    stop: int
    skips: Sequence[range]
    records: Records = field(default_factory=Records)
    sound: list[int] = field(default_factory=lambda: [0])
    """The sound rows in the first 0, 1, 2, … messages, as far as they have been decoded."""
    faulted: int = 0

    @property
    def exhausted(self) -> bool:
        decoded = len(self.sound) > len(self.records)
        return self.faulted >= SPARE_ROWS or (decoded and self.position >= self.stop)

    def count(self, quota: int, decoder: MessageDecoder) -> None:
        """Decode fetched messages until they fill the quota, in steps that only they decide."""
        while self.sound[-1] < quota and not self.exhausted:
            done = len(self.sound) - 1
            step = min(max(done, 1), quota - self.sound[-1] + self.faulted)
            part = self.records[done : done + step]
            if len(part) < step and self.position < self.stop:
                return
            batch, messages = part.decode(decoder)
            counts = np.bincount(messages[batch.valid_rows()], minlength=len(part))
            self.sound += (self.sound[-1] + np.cumsum(counts)).tolist()
            self.faulted += len(batch.faults)

    def rows(self, quota: int, decoder: MessageDecoder) -> Batch:
        part = self.records[: min(int(np.searchsorted(self.sound, quota)), len(self.sound) - 1)]
        return part.decode(decoder)[0]


def read_head(
    client: Client,
    group: str | None,
    extents: Mapping[Partition, range],
    skips: Mapping[Partition, Sequence[range]],
    decoder: MessageDecoder,
    rows: int,
) -> Batch:
    """Up to `rows` sound rows, taken in turn from the first partitions, and the faults between."""
    unread = sorted(p for p, extent in extents.items() if extent)
    starts: dict[Partition, _Start] = {}
    quotas: dict[Partition, int] = {}
    while (short := rows - sum(min(s.sound[-1], quotas[p]) for p, s in starts.items())) > 0:
        able = [p for p, s in starts.items() if s.sound[-1] > quotas[p] or not s.exhausted]
        if not able:
            able, unread = unread[:_PARTITIONS], unread[_PARTITIONS:]
            for p in able:
                ranges = skips.get(p, ())
                starts[p] = _Start(first_wanted(extents[p].start, ranges), extents[p].stop, ranges)
        if not able:
            break
        quotas |= {p: quotas.get(p, 0) - (-short // len(able)) for p in able}
        _fill(client, group, {p: starts[p] for p in able}, quotas, decoder)
    return _interleave([start.rows(quotas[p], decoder) for p, start in starts.items()], rows)


def _fill(
    client: Client,
    group: str | None,
    starts: Mapping[Partition, _Start],
    quotas: Mapping[Partition, int],
    decoder: MessageDecoder,
) -> None:
    def is_short(partition: Partition) -> bool:
        start = starts[partition]
        start.count(quotas[partition], decoder)
        return start.sound[-1] < quotas[partition] and not start.exhausted

    short = set(filter(is_short, starts))
    if not short:
        return
    with closing(client.reader({p: starts[p].position for p in short}, group)) as reader:
        heard_at = time.monotonic()
        while short:
            for fetched in reader.fetch(0.05):
                heard_at, start = time.monotonic(), starts[fetched.partition]
                if fetched.partition in short:
                    records = wanted(fetched.records, start.position, start.stop, start.skips)
                    start.records.extend(records)
                    start.position = max(start.position, fetched.position)
                    if not is_short(fetched.partition):
                        short.remove(fetched.partition)
                        reader.pause(fetched.partition)
            if time.monotonic() - heard_at > _STALL_SECONDS:
                raise UnavailableError("no messages are coming")


def _interleave(batches: Sequence[Batch], rows: int) -> Batch:
    batches = [batch for batch in batches if len(batch)]
    if not batches:
        return concatenate([])
    sound = [np.isin(np.arange(len(batch)), batch.valid_rows()) for batch in batches]
    turns = np.concatenate([np.cumsum(flags) - flags for flags in sound])
    order = np.argsort(turns, kind="stable")
    last = np.searchsorted(np.cumsum(np.concatenate(sound)[order]), rows)
    return concatenate(batches).take(order[: last + 1])
