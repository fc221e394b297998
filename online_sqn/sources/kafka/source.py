"""Kafka topics as a source."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Collection, Mapping, Sequence

from online_sqn.batch import Batch, concatenate
from online_sqn.errors import SourceError
from online_sqn.formats.messages.decoder import DecoderUnavailableError, MessageDecoder
from online_sqn.formats.options import ReadOptions
from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.sources.kafka.address import KafkaAddress, Partition, in_words
from online_sqn.sources.kafka.clients import ask_patiently, choose_client
from online_sqn.sources.kafka.clients.base import UnavailableError
from online_sqn.sources.kafka.group import Membership
from online_sqn.sources.kafka.offsets.end_offsets import EndOffsets
from online_sqn.sources.kafka.offsets.gaps import OnGap
from online_sqn.sources.kafka.offsets.skips import already_read, parse_skips, skipped_between
from online_sqn.sources.kafka.options import KafkaOptions
from online_sqn.sources.kafka.partition_buffer import PartitionBuffer
from online_sqn.sources.kafka.samples import SPARE_ROWS, Backlog
from online_sqn.sources.kafka.stream import FetchStream
from online_sqn.sources.kafka.topic_metadata import View, Watch, look
from online_sqn.store.cursor import Cursor
from online_sqn.store.omissions import OffsetRange, Omissions, TimeRange

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.25
_STEP_SECONDS = 0.02
_ABSENT_SECONDS = 10.0
_DECODER_PAUSE_SECONDS = 1.0
SURVEY_PATIENCE_SECONDS = 10.0


class KafkaSource(Source):
    """Reads its group's share of the partitions, or all of them when `group` is None.

    Partition N of every topic goes to the same worker, in one call of `claim` or `release`.
    `claim` may return any cursor that a chunk has had. Without one, a partition is read from its
    cursor in `starts`, or else from its oldest offset.
    """

    def __init__(
        self,
        address: KafkaAddress,
        kafka: KafkaOptions,
        read: ReadOptions,
        *,
        group: str | None,
        batch_size: int,
        until_end: bool,
        larger_batch: Callable[[], int] | None = None,
        on_gap: OnGap = "fail",
        skip: Sequence[str] = (),
        starts: Mapping[str, Cursor] | None = None,
    ) -> None:
        self._address = address
        self._kafka = kafka
        self._group = group
        self._batch_size, self._larger_batch = batch_size, larger_batch or (lambda: 0)
        self._on_gap = on_gap
        self._decoder = MessageDecoder(read)
        self._client = choose_client(address, kafka)
        view = ask_patiently(self._client, address, lambda admin: look(admin, address))
        self._skips = parse_skips(skip, view.partitions)
        self._skipped_times: Sequence[TimeRange] = ()
        self._starts = {p: starts[str(p)] for p in view.partitions if starts and str(p) in starts}
        self._ends = EndOffsets(view, self._starts) if until_end else None
        self._watch = Watch(self._client, address, view)
        self._stream = FetchStream(self._client, group, self._watch, self._ends, on_gap)
        self._membership: Membership | None = None
        self._share: frozenset[int] | None = None
        """Partition numbers, once the group has given them out."""
        self._adopted: set[int] = set()
        self._sample_after, self._decoder_failure = 0.0, ""

    @property
    def is_live(self) -> bool:
        return self._ends is None

    def partition_counts(self) -> Mapping[str, int]:
        """How many partitions each topic has, as of about a second ago."""
        return self._watch.view.partition_counts()

    def skipped_offsets(self) -> Omissions:
        ids = self._watch.view.ids
        offsets = [
            OffsetRange(str(partition), ids[partition.topic], skip.start, skip.stop)
            for partition, skips in self._skips.items()
            for skip in skips
        ]
        return Omissions(offsets=tuple(offsets))

    def pass_over(self, omissions: Omissions) -> None:
        self._skipped_times = omissions.times
        view = self._watch.view
        partitions = {str(partition): partition for partition in view.partitions}
        for each in omissions.offsets:
            partition = partitions.get(each.partition)
            if partition is not None and each.topic_id == view.ids[partition.topic]:
                skips = {*self._skips.get(partition, ()), range(each.start, each.stop)}
                self._skips[partition] = sorted(skips, key=lambda skip: skip.start)

    def head(self, rows: int, give_up: Callable[[int], bool]) -> Batch:
        batch, seen, warned = concatenate([]), None, False
        while True:
            backlog = self._backlog(view := self._look())
            if backlog.offsets != seen and (found := self._sample(backlog.head, rows)) is not None:
                batch, seen = found, backlog.offsets
            valid = len(batch) - len(batch.faults)
            whole = self._ends and seen == backlog.offsets and not view.leaderless
            if valid >= rows or whole or len(batch.faults) >= SPARE_ROWS or give_up(valid):
                return batch
            errors = [fault for fault in batch.faults.values() if fault.reason.is_error]
            if errors and not valid and not warned:
                log.warning("Waiting for a message that can be read. So far: %s", errors[0].message)
                warned = True
            time.sleep(0.1)

    def survey(self, rows: int) -> Batch | None:
        """Up to `rows` valid rows from all over the backlog, or None if it cannot be read."""
        deadline = time.monotonic() + SURVEY_PATIENCE_SECONDS
        while (found := self._sample(self._backlog(self._look()).survey, rows)) is None:
            if time.monotonic() > deadline:
                break
            time.sleep(0.1)
        return found

    def _sample(self, read: Callable[[int], Batch], rows: int) -> Batch | None:
        """None while the brokers or the schema registry keep it from being read."""
        if not self._stream.stalls.may_retry or time.monotonic() < self._sample_after:
            return None
        try:
            batch, self._sample_after = read(rows), 0.0
        except UnavailableError:
            return None
        except DecoderUnavailableError as error:
            self._sample_after = self._wait_for_decoder(error)
            return None
        return batch

    def _wait_for_decoder(self, error: DecoderUnavailableError) -> float:
        """Returns when to ask again."""
        if self.connected or str(error) != self._decoder_failure:
            log.warning("%s Its messages wait meanwhile.", error)
        self.connected, self._decoder_failure = False, str(error)
        return time.monotonic() + _DECODER_PAUSE_SECONDS

    def _backlog(self, view: View) -> Backlog:
        offsets = {
            p: range(e.first(self._starts.get(p)), self._ends.stop(p) if self._ends else e.stop)
            for p, e in view.extents.items()
        }
        scanner = self._stream.scanner
        return Backlog(offsets, self._skips, scanner, self._decoder, self._skipped_times)

    def poll(self, ledger: Ledger) -> list[Chunk]:
        rows = max(self._batch_size, self._larger_batch())
        deadline, self._sample_after = time.monotonic() + _POLL_SECONDS, 0.0
        while True:
            view = self._look()
            self._follow_group(view, ledger)
            self._stream.check(view)
            wanted = self._stream.unpaused()
            ready = any(buffer.is_ready(view) for buffer in wanted)
            self._stream.fetch(view, 0 if ready else _STEP_SECONDS)
            chunks = []
            for buffer in wanted:
                try:
                    if buffer.is_ready(view):
                        chunks.append(buffer.take(view, self._decoder, rows))
                except DecoderUnavailableError as error:
                    buffer.decode_after = self._wait_for_decoder(error)
            if chunks or time.monotonic() >= deadline:
                return chunks

    def _look(self) -> View:
        view, self.connected = self._watch.view, self._stream.is_healthy and not self._sample_after
        since = self._watch.absent_since
        if since and self._on_gap == "fail" and time.monotonic() - since > _ABSENT_SECONDS:
            raise SourceError(
                f"A topic of {self._address} has been deleted. "
                "Pass --on-gap continue to wait for a new one of the same name."
            )
        if self._ends:
            self._ends.follow(view)
        return view

    def _follow_group(self, view: View, ledger: Ledger) -> None:
        if self._group is None:
            self._share = frozenset(partition.number for partition in view.partitions)
        elif (share := self._join(self._group, view).share()) is not None:
            before, self._share = self._share, frozenset(partition.number for partition in share)
            self.rebalances += self._share != before
        numbers = self._adopted.union(self._share or ())
        wanted = {partition for partition in view.partitions if partition.number in numbers}
        if wanted == self._stream.buffers.keys():
            return
        buffers = {p: buffer for p, buffer in self._stream.buffers.items() if p in wanted}
        if lost := sorted(self._stream.buffers.keys() - wanted):
            ledger.release(list(map(str, lost)))
            self._stream.assign(buffers)
        if self._membership:
            self._membership.own(wanted)
        if gained := sorted(wanted - buffers.keys()):
            cursors = ledger.claim(list(map(str, gained)))
            self._stream.assign(buffers | {p: self._buffer(p, cursors.get(str(p))) for p in gained})
        nothing = "no partitions, since other workers have them all"
        log.info("Reading %s.", in_words(sorted(wanted)) or nothing)

    def _join(self, group: str, view: View) -> Membership:
        """Joining waits until the first poll, so that no partitions are held up by the warm-up."""
        counts = view.partition_counts()
        topic = max(sorted(counts), key=counts.__getitem__)
        membership = self._membership
        if membership is not None:
            if membership.topic == topic and not membership.may_lack_partitions(counts[topic]):
                return membership
            membership.close()
        self._membership = Membership(self._client, self._kafka, group, topic, counts[topic])
        self._membership.own(self._stream.buffers.keys())
        return self._membership

    def _buffer(self, partition: Partition, cursor: Cursor | None) -> PartitionBuffer:
        skips = self._skips.get(partition, ())
        if cursor and (read := already_read(cursor, skips)):
            log.warning(
                "--skip cannot take back offsets %d-%d of %s, which have been read. "
                "To unlearn them, rewind first.",
                read[0][0],
                read[0][-1],
                partition,
            )
        return PartitionBuffer(partition, cursor, self._starts.get(partition), skips)

    def drained(self) -> bool:
        ends, buffers = self._ends, self._stream.buffers
        if ends is None or self._share is None:
            return False
        return all(b.is_checked and ends.is_reached(p, b.cursor) for p, b in buffers.items())

    def finished(self, ledger: Ledger) -> bool:
        buffers = self._stream.buffers
        if self._ends is None or not all(buffer.is_checked for buffer in buffers.values()):
            return False
        own = None if self._share is None else {p: b.cursor for p, b in buffers.items()}
        unreached = self._ends.unreached(own, ledger)
        if unreached and self._ends.stalled and self.drained():
            # Their owner may have started a moment earlier, and be waiting at an earlier end.
            self._adopted |= {partition.number for partition in unreached}
        return not unreached

    def locate(self, partition: str, position: int) -> str:
        return f"{partition}, offset {position}"

    def lag(self) -> Mapping[str, int]:
        extents = self._watch.view.extents
        return {str(p): b.lag(extents[p]) for p, b in self._stream.buffers.items() if p in extents}

    def ended(self) -> Collection[str]:
        if (ends := self._ends) is None:
            return ()
        buffers = self._stream.buffers.items()
        return {str(p) for p, b in buffers if b.is_checked and ends.is_reached(p, b.cursor)}

    def pause(self, partitions: Collection[str]) -> None:
        self._stream.paused = frozenset(partitions)

    def acknowledge(self, cursors: Mapping[str, Cursor]) -> None:
        if self._membership:
            self._membership.commit(
                {
                    p: cursor
                    for p, buffer in self._stream.buffers.items()
                    if (cursor := cursors.get(str(p))) and cursor.mark == buffer.topic_id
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
        cursors = {}
        for partition, (offset, epoch) in offsets.items():
            # A group does not record what was skipped, so that is taken to be as it is now.
            skipped = skipped_between(Cursor(0), offset, self._skips.get(partition, ()))
            cursors[str(partition)] = Cursor(offset, view.ids[partition.topic], 0, epoch, skipped)
        return cursors

    def close(self) -> None:
        if self._membership:
            self._membership.close()
        self._stream.close()
        self._watch.close()
