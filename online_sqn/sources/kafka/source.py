"""Kafka topics as a source."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from online_sqn.batch import Batch, concatenate
from online_sqn.errors import SourceError
from online_sqn.formats.messages.decoder import MessageDecoder
from online_sqn.formats.options import ReadOptions
from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.sources.kafka.address import KafkaAddress, Partition
from online_sqn.sources.kafka.clients import ask_patiently, choose_client
from online_sqn.sources.kafka.clients.base import (
    Admin,
    LoginError,
    OutOfRangeError,
    Reader,
    UnavailableError,
)
from online_sqn.sources.kafka.end_offsets import EndOffsets
from online_sqn.sources.kafka.gaps import OnGap
from online_sqn.sources.kafka.group import Membership
from online_sqn.sources.kafka.options import KafkaOptions
from online_sqn.sources.kafka.partition_buffer import PartitionBuffer
from online_sqn.sources.kafka.skips import parse_skips
from online_sqn.sources.kafka.topic_metadata import View, Watch, look
from online_sqn.sources.kafka.warm_up_rows import SPARE_ROWS, read_head
from online_sqn.store.cursor import Cursor

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.25
_STEP_SECONDS = 0.02
_HELD_BYTES = 64 * 2**20
_ABSENT_SECONDS = 10.0


class KafkaSource(Source):
    """Reads its group's share of the partitions, or all of them when `group` is None."""

    def __init__(
        self,
        address: KafkaAddress,
        kafka: KafkaOptions,
        read: ReadOptions,
        *,
        group: str | None,
        batch_size: int,
        until_end: bool,
        on_gap: OnGap = "fail",
        skip: Sequence[str] = (),
    ) -> None:
        self._address = address
        self._kafka = kafka
        self._group = group
        self._batch_size = batch_size
        self._on_gap = on_gap
        self._decoder = MessageDecoder(read)
        self._client = choose_client(address, kafka)
        view = ask_patiently(self._client, address, self._first_look)
        self._skips = parse_skips(skip, view.partitions)
        self._finish = EndOffsets(view) if until_end else None
        self._watch = Watch(self._client, address, view)
        self._membership: Membership | None = None
        self._share: frozenset[Partition] | None = None
        self._adopted: set[Partition] = set()
        self._feeds: dict[Partition, PartitionBuffer] = {}
        self._reader: Reader | None = None
        self._reading: set[Partition] = set()
        self._last_failure = ""

    def _first_look(self, admin: Admin) -> View:
        view = look(admin, self._address)
        if leaderless := set(view.partitions) - view.extents.keys():
            raise UnavailableError(f"{min(leaderless)} has no leader")
        return view

    def head(self, rows: int, give_up: Callable[[int], bool]) -> Batch:
        batch, seen, warned = concatenate([]), None, False
        while True:
            view, self.connected = self._watch.view, self._watch.connected
            if view.extents != seen and len(view.extents) == len(view.partitions):
                with suppress(UnavailableError):
                    batch, seen = self._read_head(view.extents, rows), view.extents
            sound = len(batch) - len(batch.faults)
            final = (self._finish and seen is not None) or len(batch.faults) >= SPARE_ROWS
            if sound >= rows or final or give_up(sound):
                return batch
            errors = [fault for fault in batch.faults.values() if fault.reason.is_error]
            if errors and not sound and not warned:
                log.warning("Waiting for a message that can be read. So far: %s", errors[0].message)
                warned = True
            self._check_topics_exist()
            time.sleep(0.1)

    def _read_head(self, extents: Mapping[Partition, range], rows: int) -> Batch:
        if self._finish:
            extents = {p: range(e.start, self._finish.stop(p)) for p, e in extents.items()}
        return read_head(self._client, self._group, extents, self._skips, self._decoder, rows)

    def poll(self, ledger: Ledger) -> list[Chunk]:
        deadline = time.monotonic() + _POLL_SECONDS
        while True:
            view, self.connected = self._watch.view, self._watch.connected
            self._check_topics_exist()
            self._follow_group(view, ledger)
            self._follow_topics(view)
            ready = [feed for feed in self._feeds.values() if feed.is_ready(view)]
            chunks = [feed.take(view, self._decoder, self._batch_size) for feed in ready]
            self._fetch(0 if chunks else _STEP_SECONDS)
            if chunks or time.monotonic() >= deadline:
                return chunks

    def _check_topics_exist(self) -> None:
        since = self._watch.absent_since
        if since and self._on_gap == "fail" and time.monotonic() - since > _ABSENT_SECONDS:
            raise SourceError(
                f"A topic of {self._address} has been deleted. "
                "Pass --on-gap continue to wait for a new one of the same name."
            )

    def _follow_group(self, view: View, ledger: Ledger) -> None:
        if self._group is None:
            self._share = frozenset(view.partitions)
        else:
            # Joining waits until now, so that no partitions are held up by the warm-up.
            self._membership = self._membership or Membership(
                self._client, self._kafka, self._group, self._address.topics
            )
            self._share, self.rebalances = self._membership.share(), self._membership.rebalances
        wanted = self._adopted.union(self._share or ())
        if wanted == self._feeds.keys():
            return
        if lost := sorted(self._feeds.keys() - wanted):
            ledger.release(list(map(str, lost)))
            self._feeds = {p: feed for p, feed in self._feeds.items() if p in wanted}
        if self._membership:
            self._membership.hold(wanted)
        if gained := sorted(wanted - self._feeds.keys()):
            cursors = ledger.claim(list(map(str, gained)))
            for p in gained:
                cursor, skips = cursors.get(str(p)), self._skips.get(p, ())
                self._feeds[p] = PartitionBuffer(p, cursor, skips)
                if cursor and skips and skips[0].start < cursor.offset:
                    log.warning(
                        "--skip cannot take back rows of %s before offset %d. If they have been "
                        "learned, rewind first.",
                        p,
                        cursor.offset,
                    )
        self._drop_reader()
        log.info("Reading %s.", _in_words(sorted(wanted)))

    def _follow_topics(self, view: View) -> None:
        if self._finish:
            self._finish.follow(view)
        for partition, feed in self._feeds.items():
            if feed.doubted_at is None and feed.topic_id != view.ids[partition.topic]:
                feed.doubt()
                self._drop_reader()
            if feed.doubted_at is not None:
                feed.settle(view, self._on_gap)
                if feed.doubted_at is None:
                    self._drop_reader()
                elif feed.doubted_at >= view.measured_at:
                    self._watch.hurry(measure=True)

    def _fetch(self, seconds: float) -> None:
        feeds = self._feeds.values()
        try:
            if self._reader is None and self.connected:
                self._open_reader()
            if self._reader is None or sum(feed.size for feed in feeds) >= _HELD_BYTES:
                time.sleep(seconds)
                return
            for fetched in self._reader.fetch(seconds):
                feed = self._feeds[fetched.partition]
                feed.add(fetched, self._finish.stop(feed.partition) if self._finish else None)
                if feed.partition in self._reading and not self._needs_fetching(feed):
                    self._reading.remove(feed.partition)
                    self._reader.pause(feed.partition)
                self._watch.hurry(measure=False)
        except (UnavailableError, LoginError) as error:  # The same login worked at the start.
            if not isinstance(error, OutOfRangeError) and str(error) != self._last_failure:
                log.warning(
                    "Fetching from %s failed, and will be retried: %s", self._address, error
                )
            self._last_failure = str(error)
            self._drop_reader()
            for feed in feeds:
                feed.doubt()

    def _needs_fetching(self, feed: PartitionBuffer) -> bool:
        if feed.doubted_at is not None:
            return False
        return not self._finish or feed.position < self._finish.stop(feed.partition)

    def _open_reader(self) -> None:
        positions = {p: f.position for p, f in self._feeds.items() if self._needs_fetching(f)}
        self._reading = set(positions)
        if positions:
            self._reader = self._client.reader(positions, self._group)

    def _drop_reader(self) -> None:
        """A reader is replaced and never moved, so nothing it has buffered can be misplaced."""
        reader, self._reader = self._reader, None
        if reader:
            with suppress(SourceError):
                reader.close()

    def drained(self) -> bool:
        finish = self._finish
        if finish is None or self._share is None:
            return False
        return all(finish.is_reached(p, feed.cursor) for p, feed in self._feeds.items())

    def finished(self, ledger: Ledger) -> bool:
        if self._finish is None:
            return False
        unreached = self._finish.unreached({p: f.cursor for p, f in self._feeds.items()}, ledger)
        if unreached and self._finish.stalled and self.drained():
            # Their owner may have started a moment earlier, and be waiting at an earlier end.
            self._adopted |= unreached
        return not unreached

    def locate(self, partition: str, position: int) -> str:
        return f"{partition}, offset {position}"

    def lag(self) -> Mapping[str, int]:
        extents = self._watch.view.extents
        return {
            str(p): max(0, extents[p].stop - feed.offset)
            for p, feed in self._feeds.items()
            if p in extents and (feed.cursor or feed.doubted_at is None)
        }

    def acknowledge(self, cursors: Mapping[str, Cursor]) -> None:
        if self._membership:
            self._membership.commit(
                {
                    p: cursor.offset
                    for p, feed in self._feeds.items()
                    if (cursor := cursors.get(str(p))) and cursor.mark == feed.topic_id
                }
            )

    def committed(self) -> dict[str, Cursor]:
        """The offsets that the group has committed."""
        if (group := self._group) is None:
            return {}
        view = self._watch.view
        offsets = ask_patiently(
            self._client, self._address, lambda admin: admin.committed(group, view.partitions)
        )
        return {str(p): Cursor(offset, view.ids[p.topic]) for p, offset in offsets.items()}

    def close(self) -> None:
        if self._membership:
            self._membership.close()
        self._drop_reader()
        self._watch.close()


def _in_words(partitions: Sequence[Partition]) -> str:
    if len(partitions) > 8:
        return f"{len(partitions)} partitions"
    return ", ".join(map(str, partitions)) or "no partitions, since other workers have them all"
