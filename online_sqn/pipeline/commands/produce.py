"""`produce`: send a source's rows to a topic."""

from __future__ import annotations

from dataclasses import dataclass, replace
from threading import Event
from typing import Literal

from online_sqn.errors import DataError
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
    address: str
    format: Literal["json", "arrow"] = "json"
    rows_per_message: int | None = None
    """By default one for JSON, and for Arrow as many as fit a message."""
    partitions: int | None = None


def produce(
    reading: SourceOptions, to: Destination, na_values: tuple[str, ...], stop: Event
) -> tuple[int, int]:
    """Returns how many rows were sent, and how many could not be read."""
    per_message = to.rows_per_message or (1 if to.format == "json" else _ARROW_ROWS)
    whole_messages = -(-reading.batch_size // per_message) * per_message
    reading = replace(reading, batch_size=whole_messages, until_end=True)
    sent = unread = 0
    with open_source(reading) as source:
        notices = Notices(source)
        # Before the topic is made, so that an unreadable source leaves none behind.
        source.head(1, lambda rows: stop.is_set())
        with reading.sink("The destination", to.address, to.partitions) as sink:
            for chunk in chunks_of(source, stop):
                notices.bad_rows(chunk, chunk.batch.faults)
                batch = blank(chunk.batch.take(chunk.batch.valid_rows()), na_values)
                messages = list(encode_messages(batch, to.format, per_message))
                while (
                    to.rows_per_message is None
                    and per_message > 1
                    and max(map(len, messages), default=0) > _MESSAGE_BYTES
                ):
                    per_message //= 2
                    messages = list(encode_messages(batch, to.format, per_message))
                for message in messages:
                    sink.send(message)
                sent, unread = sent + len(batch), unread + len(chunk.batch.faults)
    if unread and not sent:
        raise DataError(f"The source has no row that can be read. {notices.first_bad}")
    return sent, unread
