"""Kafka messages and HTTP bodies to a batch, and back."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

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
from online_sqn.formats.columns import fault_from, interleave, placed
from online_sqn.formats.json.rows import RowCollector
from online_sqn.formats.json.values import parse_json
from online_sqn.formats.messages.encoder import arrow_messages, json_messages
from online_sqn.formats.messages.envelopes import TOMBSTONE, check_operation, with_operation
from online_sqn.formats.messages.registry.cache import SchemaCache
from online_sqn.formats.messages.registry.client import DecoderUnavailableError
from online_sqn.formats.messages.registry.framing import ID_HEADER, Headers, SchemaKey, unframe
from online_sqn.formats.messages.registry.readers import SchemaReader, read_without_registry
from online_sqn.formats.messages.uniform_json import uniform_message, uniform_rows
from online_sqn.formats.options import DEFAULTS, ReadOptions

__all__ = ["DecoderUnavailableError", "MessageDecoder", "decode_request", "encode_messages"]

_ARROW = (STREAM_MAGIC, FILE_MAGIC)
_OPERATION_HEADER = "__op"


class MessageDecoder:
    """Decodes the values of a topic, whose formats may be mixed."""

    def __init__(self, options: ReadOptions = DEFAULTS) -> None:
        self._options = options
        self._arrow = ArrowMessages(options)
        self._schemas = SchemaCache(options.schema_registry) if options.schema_registry else None

    def decode(
        self,
        values: Sequence[bytes | None],
        headers: Sequence[Headers | None],
        topic: str | None = None,
    ) -> Batch:
        """The rows, with the index of each one's message as its position.

        A message that cannot be read becomes one row with a fault. If one cannot be read *yet*,
        this raises `DecoderUnavailableError` within half a second, and can be called again.
        Without `topic`, schema ids are looked up in the registry's default context only.
        """
        marked = _marked_by_headers(headers)
        unmarked = (
            [None if at in marked else v for at, v in enumerate(values)] if marked else values
        )
        uniform, others = uniform_rows(unmarked, self._options)
        framed = {
            at: found
            for at in others
            if (value := values[at]) is not None and (found := unframe(value, headers[at]))
        }
        readers = self._readers({prefix for prefix, _ in framed.values()}, topic)
        rows, arrow, parts = RowCollector(self._options), {}, [uniform]
        for at in others:
            if (value := values[at]) is None:
                rows.reject(at, TOMBSTONE)
                continue
            try:
                _check_size(value)
                operation = _operation(headers[at]) if at in marked else None
                if at in framed:
                    prefix, payload = framed[at]
                    rows.add_value(at, _read(readers[prefix], payload, operation), value)
                elif operation:
                    rows.add_value(at, with_operation(parse_json(value), operation), value)
                elif value.startswith(_ARROW):
                    arrow[at] = value
                elif (batch := uniform_message(value, self._options)) is not None:
                    parts.append(placed(batch, np.full(len(batch), at)))
                else:
                    rows.add_message(at, value)
            except DataError as error:
                rows.reject(at, fault_from(error, value))
        return interleave([*parts, rows.batch(), *self._arrow.decode(arrow)])

    def _readers(self, prefixes: set[bytes], topic: str | None) -> dict[bytes, SchemaReader]:
        if self._schemas is None:
            return dict.fromkeys(prefixes, SchemaReader(read_without_registry))
        readers = self._schemas.readers([SchemaKey(prefix, topic) for prefix in sorted(prefixes)])
        return {key.prefix: reader for key, reader in readers.items()}


def _read(reader: SchemaReader, payload: bytes, operation: str | None) -> object:
    value = reader.read(payload)
    if operation:
        return with_operation(value, operation)
    if reader.is_flattened:
        check_operation(value)
    return value


def _marked_by_headers(headers: Sequence[Headers | None]) -> set[int]:
    """The messages whose headers change what their value means."""
    if not any(headers):
        return set()
    names = (ID_HEADER, _OPERATION_HEADER)
    return {at for at, pairs in enumerate(headers) if pairs for key, _ in pairs if key in names}


def _operation(headers: Headers | None) -> str | None:
    """Connect's default header converter writes `u`, and its JSON converter `"u"`."""
    value = dict(headers or ()).get(_OPERATION_HEADER)
    return value.strip(b'"').decode(errors="replace") if value else None


def decode_request(body: bytes, options: ReadOptions = DEFAULTS) -> Batch:
    """The rows of an HTTP body. Raises if it cannot be read; a bad row among others has a fault."""
    _check_size(body)
    if body.startswith(_ARROW):
        with arrow_errors():
            return from_arrow(read_message(body), options)
    if (batch := uniform_message(body, options)) is not None:
        return placed(batch, np.zeros(len(batch)))
    rows = RowCollector(options)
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
