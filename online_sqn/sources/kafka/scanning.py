"""Reading chosen ranges of offsets, outside the group and apart from the stream."""

from __future__ import annotations

import time
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass

from online_sqn.sources.kafka.address import Partition
from online_sqn.sources.kafka.clients.base import (
    Client,
    Fetched,
    LoginError,
    Reader,
    UnavailableError,
)
from online_sqn.sources.kafka.offsets.skips import first_wanted, wanted
from online_sqn.sources.kafka.records import Records
from online_sqn.sources.kafka.stalls import Stalls

_SILENT_SECONDS = 10.0
_FETCH_BYTES = 2**18
"""For one partition. Most spans are short, and what is fetched past them is thrown away."""


@dataclass
class Span:
    """Offsets to read, and what to do with their records."""

    partition: Partition
    position: int
    stop: int
    skips: Sequence[range] = ()

    def add(self, records: Records, leader_epoch: int) -> None:
        raise NotImplementedError

    def wants_more(self) -> bool:
        return self.position < self.stop


class Scanner:
    def __init__(self, client: Client, group: str | None, stalls: Stalls) -> None:
        self._client, self._group, self._stalls = client, group, stalls

    def read(self, spans: Iterable[Span]) -> None:
        """A partition's spans must be in order. `UnavailableError` means: call again later."""
        queues: defaultdict[Partition, deque[Span]] = defaultdict(deque)
        for span in spans:
            if span.wants_more():
                queues[span.partition].append(span)
        try:
            while positions := _positions(queues):
                with closing(self._client.reader(positions, self._group, _FETCH_BYTES)) as reader:
                    self._read_until_a_skip(reader, queues)
        except (UnavailableError, LoginError) as error:  # The same login worked at the start.
            self._stalls.failed(error, _positions(queues))
            raise UnavailableError(str(error)) from None

    def _read_until_a_skip(self, reader: Reader, queues: Mapping[Partition, deque[Span]]) -> None:
        """A skipped range takes a new reader, since this one may already have failed in it."""
        heard_at = time.monotonic()
        while any(queues.values()):
            for fetched in reader.fetch(0.01):
                if self._deliver(fetched, queues[fetched.partition], reader):
                    return
                heard_at = time.monotonic()
            if time.monotonic() - heard_at > _SILENT_SECONDS:
                raise UnavailableError("no messages are coming")

    def _deliver(self, fetched: Fetched, queue: deque[Span], reader: Reader) -> bool:
        """Returns whether a skipped range comes next."""
        skips = queue[0].skips if queue else ()
        self._stalls.moved(fetched.partition, fetched.position)
        # What was fetched before a seek follows on from the rest, so it leaves no hole either.
        while queue and fetched.position > (span := queue[0]).position:
            if records := wanted(fetched.records, span.position, span.stop, span.skips):
                span.add(records, fetched.leader_epoch)
            span.position = first_wanted(fetched.position, skips)
            if span.wants_more():
                break
            queue.popleft()
            if not queue:
                reader.pause(fetched.partition)
            elif queue[0].position > fetched.position:
                reader.seek(fetched.partition, queue[0].position)
        return first_wanted(fetched.position, skips) > fetched.position


def _positions(queues: Mapping[Partition, deque[Span]]) -> dict[Partition, int]:
    return {partition: queue[0].position for partition, queue in queues.items() if queue}
