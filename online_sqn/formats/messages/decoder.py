"""Kafka messages and HTTP bodies to a batch, and back."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from online_sqn import limits
from online_sqn.batch import Batch, Fault, Reason
from online_sqn.errors import DataError, LimitError, OptionError
from online_sqn.formats.arrow.messages import (
    FILE_MAGIC,
    STREAM_MAGIC,
    ArrowMessages,
    arrow_errors,
    read_message,
)
from online_sqn.formats.arrow.tables import from_arrow
from online_sqn.formats.columns import fault_from, interleave
from online_sqn.formats.json.rows import RowCollector, numeric_rows
from online_sqn.formats.messages.encoder import arrow_messages, json_messages
from online_sqn.formats.messages.envelopes import TOMBSTONE
from online_sqn.formats.messages.registry import Headers, Registry, read_without_registry, unframe
from online_sqn.formats.options import DEFAULTS, ReadOptions

_ARROW = (STREAM_MAGIC, FILE_MAGIC)


class MessageDecoder:
    """Decodes the values of a topic, whose formats may be mixed."""

    def __init__(self, options: ReadOptions = DEFAULTS) -> None:
        self._options = options
        self._arrow = ArrowMessages(options)
        self._registry = Registry(options.schema_registry) if options.schema_registry else None

    def decode(self, values: Sequence[bytes | None], headers: Sequence[Headers | None]) -> Batch:
        """The rows, with the index of each one's message as its position.

        A message that cannot be read becomes one row with a fault.
        """
        numeric, others = numeric_rows(values, self._options)
        rows, arrow = RowCollector(self._options), {}
        for at in others:
            if (value := values[at]) is None:
                rows.reject(at, TOMBSTONE)
                continue
            try:
                _check_size(value)
                if framed := unframe(value, headers[at]):
                    rows.add_value(at, self._read_framed(*framed), value)
                elif value.startswith(_ARROW):
                    arrow[at] = value
                else:
                    rows.add_message(at, value)
            except DataError as error:
                rows.reject(at, fault_from(error, value))
        return interleave([numeric, rows.batch(), *self._arrow.decode(arrow)])

    def _read_framed(self, schema_id: bytes, payload: bytes) -> object:
        if self._registry is None:
            return read_without_registry(payload)
        return self._registry.read(schema_id, payload)


def decode_request(body: bytes) -> Batch:
    """The rows of an HTTP body. Raises if it cannot be read; a bad row among others has a fault."""
    _check_size(body)
    if body.startswith(_ARROW):
        with arrow_errors():
            return from_arrow(read_message(body))
    rows = RowCollector(DEFAULTS)
    rows.add_message(0, body)
    batch = rows.batch()
    if len(batch) == 1 and batch.faults:
        raise _error_from(batch.faults[0])
    return batch


def encode_messages(batch: Batch, format: str, rows_per_message: int) -> Iterator[bytes]:
    """Messages of at most `rows_per_message` rows, from a batch that has no faults."""
    encoders = {"json": json_messages, "arrow": arrow_messages}
    if format not in encoders:
        raise OptionError(f'--format must be json or arrow, not "{format}".')
    if rows_per_message < 1:
        raise OptionError(f"--rows-per-message must be 1 or more, not {rows_per_message}.")
    return encoders[format](batch, rows_per_message)


def _check_size(value: bytes) -> None:
    if len(value) > limits.MESSAGE_BYTES:
        raise LimitError(
            f"it is larger than the limit of {limits.MESSAGE_BYTES // 2**20} MiB. "
            "Send fewer rows at a time."
        )


def _error_from(fault: Fault) -> DataError:
    return (LimitError if fault.reason == Reason.TOO_LARGE else DataError)(fault.message)
