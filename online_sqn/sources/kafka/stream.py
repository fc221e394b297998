"""Keeping the buffers of a worker's partitions checked and filled, through one reader."""

from __future__ import annotations

import logging
import time
from collections.abc import Collection, Mapping
from contextlib import suppress

from online_sqn.errors import SourceError
from online_sqn.sources.kafka.address import Partition, in_words
from online_sqn.sources.kafka.clients.base import (
    FETCH_BYTES,
    Client,
    LoginError,
    OutOfRangeError,
    Reader,
    UnavailableError,
)
from online_sqn.sources.kafka.offsets.end_offsets import EndOffsets
from online_sqn.sources.kafka.offsets.gaps import OnGap
from online_sqn.sources.kafka.offsets.truncation import find_truncations
from online_sqn.sources.kafka.partition_buffer import PartitionBuffer
from online_sqn.sources.kafka.scanning import Scanner
from online_sqn.sources.kafka.stalls import Stalls
from online_sqn.sources.kafka.topic_metadata import View, Watch

log = logging.getLogger(__name__)

_BUFFERED_BYTES = 64 * 2**20
_UNCONFIRMED_BYTES = _BUFFERED_BYTES // 8
"""Messages wait for their topic's id to be confirmed. So many must not wait for the next look."""
_PAUSED_BYTES = 2**20
_SILENT_SECONDS = 30.0


class FetchStream:
    def __init__(
        self,
        client: Client,
        group: str | None,
        watch: Watch,
        ends: EndOffsets | None,
        on_gap: OnGap,
    ) -> None:
        self.buffers: Mapping[Partition, PartitionBuffer] = {}
        self.paused: Collection[str] = ()
        """Partitions whose chunks are not wanted for now. Fetching stops once a little is held."""
        self.stalls = Stalls(watch)
        self.scanner = Scanner(client, group, self.stalls)
        self._client, self._group, self._watch = client, group, watch
        self._ends, self._on_gap = ends, on_gap
        self._reader: Reader | None = None
        self._silences: dict[Partition, float] = {}
        """For each partition being fetched, the seconds waited in vain since it last moved."""
        self._stale: list[Partition] = []
        self._unconfirmed_bytes = _UNCONFIRMED_BYTES
        """It begins full, so that the first messages do not wait either."""

    @property
    def is_healthy(self) -> bool:
        undecoded = any(buffer.decode_after for buffer in self.buffers.values())
        return not (self.stalls.any() or self._stale or undecoded) and self._watch.connected

    def assign(self, buffers: Mapping[Partition, PartitionBuffer]) -> None:
        self.buffers = buffers
        self.close()

    def check(self, view: View) -> None:
        """Doubt the buffers whose logs have changed, and settle those that this view can."""
        checkable, stale = {}, []
        for partition, buffer in self.buffers.items():
            if buffer.doubted_at is None and buffer.has_changed(view):
                buffer.doubt()
            if buffer.doubted_at is None or (extent := view.extents.get(partition)) is None:
                continue
            if buffer.doubted_at >= view.measured_at:
                self._watch.hurry(measure=True)
            elif buffer.is_stale(extent):
                stale.append(partition)
            # Else an open transaction hides records that have to be compared.
            elif extent.stop >= min(buffer.resume_at.offset, extent.high_watermark) or (
                not extent.has_new_leader_since(buffer.resume_at)
            ):
                checkable[partition] = buffer.resume_at
        if stale:
            self._watch.reconnect()
        if stale and not self._stale:
            log.warning("A former leader answers for %s. Waiting for the new one.", in_words(stale))
        self._stale = stale
        if checkable and self.stalls.may_retry:
            with suppress(UnavailableError):
                cuts = find_truncations(self.scanner, checkable, view.extents)
                for partition in checkable:
                    self.buffers[partition].settle(view, cuts.get(partition), self._on_gap)
                self.close()

    def unpaused(self) -> list[PartitionBuffer]:
        return [buffer for p, buffer in self.buffers.items() if str(p) not in self.paused]

    def fetch(self, view: View, seconds: float) -> None:
        wanted = self.unpaused()
        if any(
            b.partition not in self._silences and not b.size and self._needs_fetching(b)
            for b in wanted
        ):
            self.close()  # It was paused, and the next reader takes it up again.
        try:
            if self._reader is None and self.stalls.may_retry:
                self._open()
            if self._reader and sum(b.size for b in wanted) < _BUFFERED_BYTES:
                self._fetch(self._reader, view, seconds)
            else:
                time.sleep(seconds)
        except (UnavailableError, LoginError) as error:  # The same login worked at the start.
            positions = {p: self.buffers[p].position for p in self._behind(view)}
            self.close()
            if isinstance(error, OutOfRangeError):
                for buffer in self.buffers.values():
                    buffer.doubt()
            self.stalls.failed(error, positions)

    def _fetch(self, reader: Reader, view: View, seconds: float) -> None:
        arrived = reader.fetch(seconds)
        for fetched in arrived:
            partition, buffer = fetched.partition, self.buffers[fetched.partition]
            before, size = buffer.position, buffer.size
            buffer.add(fetched, self._ends.stop(partition) if self._ends else None)
            self._unconfirmed_bytes += max(buffer.size - size, 0)
            self.stalls.moved(partition, buffer.position)
            if partition in self._silences and not self._needs_fetching(buffer):
                del self._silences[partition]
                reader.pause(partition)
            elif buffer.position > before:
                self._silences[partition] = 0.0
        if arrived:
            self._ask_for_confirmation()
            moved = {fetched.partition for fetched in arrived} & view.extents.keys()
            if sum(self.buffers[p].jump_skip(self._end(p, view)) for p in moved):
                self.close()
        elif self._watch.connected:
            for partition in self._behind(view):
                self._silences[partition] += seconds
                if self._silences[partition] > _SILENT_SECONDS:
                    raise UnavailableError("no messages are coming")

    def _ask_for_confirmation(self) -> None:
        if self._unconfirmed_bytes < _UNCONFIRMED_BYTES:
            self._watch.hurry(measure=False)
        else:
            self._unconfirmed_bytes = 0
            self._watch.confirm_now()

    def _end(self, partition: Partition, view: View) -> int:
        return self._ends.stop(partition) if self._ends else view.extents[partition].stop

    def _behind(self, view: View) -> list[Partition]:
        extents = view.extents
        return [
            p for p in self._silences if p in extents and self.buffers[p].position < extents[p].stop
        ]

    def _needs_fetching(self, buffer: PartitionBuffer) -> bool:
        if buffer.doubted_at is not None:
            return False
        if buffer.size >= _PAUSED_BYTES and str(buffer.partition) in self.paused:
            return False
        return not self._ends or buffer.position < self._ends.stop(buffer.partition)

    def _open(self) -> None:
        positions = {p: b.position for p, b in self.buffers.items() if self._needs_fetching(b)}
        self._silences = dict.fromkeys(positions, 0.0)
        if positions:
            self._reader = self._client.reader(positions, self._group, FETCH_BYTES // 4)

    def close(self) -> None:
        """The reader is replaced and never moved, so nothing it has buffered can be misplaced."""
        reader, self._reader, self._silences = self._reader, None, {}
        if reader:
            with suppress(SourceError):
                reader.close()
