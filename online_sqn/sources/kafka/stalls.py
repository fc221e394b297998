"""Fetches that keep failing at one offset, though the brokers answer."""

from __future__ import annotations

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass

from online_sqn.errors import SourceError
from online_sqn.sources.kafka.address import Partition
from online_sqn.sources.kafka.clients.base import OutOfRangeError
from online_sqn.sources.kafka.topic_metadata import Watch

log = logging.getLogger(__name__)

FATAL_SECONDS = 60.0
_FATAL_FAILURES = 5
_FORGET_SECONDS = 60.0
_LONGEST_PAUSE_SECONDS = 2.0


@dataclass(slots=True)
class _Stall:
    offset: int
    first_at: float
    last_at: float = 0.0
    failures: int = 0


class Stalls:
    def __init__(self, watch: Watch) -> None:
        self._watch = watch
        self._stalls: dict[Partition, _Stall] = {}
        self._reason = ""
        self._retry_at = 0.0

    @property
    def may_retry(self) -> bool:
        return self._watch.connected and time.monotonic() >= self._retry_at

    def any(self) -> bool:
        """Whether some fetch has failed twice. An outage starts the count over."""
        now, led = time.monotonic(), self._watch.view.extents if self._watch.connected else {}
        self._stalls = {
            p: stall
            for p, stall in self._stalls.items()
            if p in led and now - stall.last_at < _FORGET_SECONDS
        }
        return any(stall.failures > 1 for stall in self._stalls.values())

    def moved(self, partition: Partition, position: int) -> None:
        if (stall := self._stalls.get(partition)) and position > stall.offset:
            del self._stalls[partition]

    def failed(self, error: SourceError, positions: Mapping[Partition, int]) -> None:
        """`positions` are those of the partitions that had more to fetch. Raises on giving up."""
        if not isinstance(error, OutOfRangeError) and str(error) != self._reason:
            log.warning("A fetch from Kafka failed, and will be retried: %s", error)
        now, self._reason = time.monotonic(), str(error)
        for partition, offset in positions.items():
            if (stall := self._stalls.get(partition)) is None or stall.offset != offset:
                stall = self._stalls[partition] = _Stall(offset, now)
            stall.last_at, stall.failures = now, stall.failures + 1
        self.any()
        stalls = {p: self._stalls[p] for p in sorted(positions.keys() & self._stalls.keys())}
        failures = max((stall.failures for stall in stalls.values()), default=1)
        self._retry_at = now + min(0.1 * failures**2, _LONGEST_PAUSE_SECONDS)
        if stuck := [
            f"{p} at offset {stall.offset}"
            for p, stall in stalls.items()
            if stall.failures >= _FATAL_FAILURES and now - stall.first_at >= FATAL_SECONDS
        ]:
            raise SourceError(
                f"Fetching {', '.join(stuck[:8])} has failed for {FATAL_SECONDS:g} s, though the "
                f"brokers answer ({error}). Try the other --kafka-client, or pass over the "
                "offsets with --skip."
            )
