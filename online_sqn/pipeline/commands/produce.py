"""`produce`: send a source's rows to a topic."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from threading import Event
from typing import Literal

from online_sqn.batch import Batch
from online_sqn.errors import DataError
from online_sqn.features.columns.inference import require_column
from online_sqn.features.columns.missing import blank
from online_sqn.formats.messages.decoder import encode_messages
from online_sqn.pipeline.commands.single_pass import chunks_of
from online_sqn.pipeline.rejects.notices import Notices
from online_sqn.sources.opening import SourceOptions, open_source

# Half of what a topic takes by default.
_MESSAGE_BYTES = 2**19
_ARROW_ROWS = 2048


@dataclass(frozen=True)
class Destination:
    """The topic to send to, and how rows are packed into its messages."""

    address: str
    format: Literal["json", "arrow"] = "json"
    rows_per_message: int | None = None
    """By default one for JSON, and for Arrow as many as fit a message."""
    partitions: int | None = None


class _Encoder:
    """Packs rows into messages.

    Unless the user has fixed the rows per message, they are halved until the messages fit a topic.
    The smaller number then holds for later batches too.
    """

    def __init__(self, to: Destination) -> None:
        self._format = to.format
        self._may_shrink = to.rows_per_message is None
        default_rows = 1 if to.format == "json" else _ARROW_ROWS
        self.rows_per_message = to.rows_per_message or default_rows

    def messages(self, batch: Batch) -> list[bytes]:
        while True:
            messages = list(encode_messages(batch, self._format, self.rows_per_message))
            can_shrink = self._may_shrink and self.rows_per_message > 1
            if not can_shrink or max(map(len, messages), default=0) <= _MESSAGE_BYTES:
                return messages
            self.rows_per_message //= 2


def produce(
    reading: SourceOptions,
    to: Destination,
    na_values: tuple[str, ...],
    stop: Event,
    categorical: tuple[str, ...] = (),
) -> tuple[int, int]:
    """Send the rows that a source has now. Returns how many were sent, and how many unreadable."""
    encoder = _Encoder(to)
    # A batch is rounded up to whole messages, so that its last message is full too.
    messages_per_batch = math.ceil(reading.batch_size / encoder.rows_per_message)
    batch_size = messages_per_batch * encoder.rows_per_message
    read = replace(reading.read, categories=frozenset(categorical))
    reading = replace(reading, read=read, batch_size=batch_size, until_end=True)
    sent = 0
    unread = 0
    with open_source(reading) as source:
        notices = Notices(source)
        # Read before the topic is made, so that an unreadable source leaves no topic behind.
        head = source.head(1, lambda rows: stop.is_set())
        if len(head) > len(head.faults):
            for name in categorical:
                require_column("--categorical", name, head.columns)
        with reading.sink("The destination", to.address, to.partitions) as sink:
            for chunk in chunks_of(source, stop):
                notices.bad_rows(chunk, chunk.batch.faults)
                readable = chunk.batch.take(chunk.batch.valid_rows())
                batch = blank(readable, na_values)
                for message in encoder.messages(batch):
                    sink.send(message)
                sent += len(batch)
                unread += len(chunk.batch.faults)
    if unread and not sent:
        raise DataError(f"The source has no row that can be read. {notices.first_bad}")
    return sent, unread
