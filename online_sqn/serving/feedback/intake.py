"""From a request's body to the lines that go into the log."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from online_sqn import limits
from online_sqn.batch import Batch, Fault, Reason
from online_sqn.errors import DataError, LimitError
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import clip, fault_extremes
from online_sqn.features.columns.schema import find_column, loosely
from online_sqn.features.examples import Examples
from online_sqn.features.history.reading import read_rows
from online_sqn.features.spec import Spec
from online_sqn.formats.arrow.messages import FILE_MAGIC, STREAM_MAGIC
from online_sqn.formats.flatten import flatten
from online_sqn.formats.json.values import parse_json
from online_sqn.formats.messages.decoder import MessageDecoder
from online_sqn.formats.messages.encoder import json_messages
from online_sqn.formats.messages.envelopes import unwrap
from online_sqn.model.predictor import Predictor
from online_sqn.pipeline.join.served import SERVED
from online_sqn.pipeline.join.shard.records import LABEL, RecordReader
from online_sqn.pipeline.rejects.too_wide import fault_excess_width, most_inputs
from online_sqn.serving.feedback.options import Feedback
from online_sqn.serving.served import Answer, Served, raise_first_fault
from online_sqn.sources.base import Chunk
from online_sqn.store.cursor import Cursor

Record = dict[str, Any]


class Intake:
    """Checks rows with the learner's own code, so that what is acknowledged can be learned."""

    def __init__(self, feedback: Feedback) -> None:
        self._rules, self._row_bytes = feedback.rules, feedback.row_bytes
        self._writes_a_topic = not feedback.remembers_keys

    def labelled(self, body: bytes, served: Served | None, id_prefix: str | None) -> list[bytes]:
        """The rows of a /learn request. Raises for the first that cannot be learned.

        With `id_prefix`, a row that has no id gets one, by which the join can tell a retry.
        """
        rules, batch = self._rules, self._decode(body)
        spec = served.predictor.spec if served and served.predictor.spec.target else rules.spec
        # Only the target: a label has no features, and its weight may be with its row.
        bare = replace(rules.spec, settings=spec.settings, weight=None)
        targets = bare.examples(batch)
        examples = spec.examples(batch)
        faults = self._feature_faults(batch, spec, examples) | dict(targets.features.faults)
        raise_first_fault(faults)
        if served and len({*served.predictor.classes, *targets.labels}) > limits.CLASSES:
            raise LimitError(f"These labels would take the model past {limits.CLASSES:,} classes.")
        if served:
            _check_width(served.predictor, examples)
        records = self._records(body)
        if id_prefix is not None and rules.id_column is not None:
            for row, record in enumerate(records):
                if not self._has_id(record):
                    name = find_column(rules.id_column, record) or rules.id_column
                    record[name] = f"{id_prefix}-{row}"
        lines = list(map(_line, records))
        for row, line in enumerate(lines):
            if len(line) > self._row_bytes:
                raise LimitError(f"Row {row}: it is past the limit of {self._row_bytes:,} bytes.")
        return lines

    def predicted(self, body: bytes, answer: Answer | None) -> tuple[list[bytes], int]:
        """The rows of a /predict request that have an id, and how many of those are too large.

        Each is given its part of the answer. Without one, the rows have yet to be checked.
        """
        if answer is None:
            raise_first_fault(_overflows(self._decode(body)))
        histories = None if answer is None or answer.history is None else answer.history()
        lines, target = [], loosely(self._rules.target)
        for row, record in enumerate(self._records(body)):
            if not self._has_id(record):
                continue
            # A target here is a placeholder, which must not be learned as the outcome.
            for name in [n for n in record if n == SERVED or n.strip().casefold() == target]:
                del record[name]
            served = {} if answer is None else _part_of(answer.content, row)
            if histories is not None:
                served["history"] = histories[row]
            # On a topic, even an empty answer tells the learners that servers record its rows.
            if served or self._writes_a_topic:
                record[SERVED] = msgspec.json.encode(served).decode()
            lines.append(_line(record))
        fitting = [line for line in lines if len(line) <= self._row_bytes]
        return fitting, len(lines) - len(fitting)

    def _decode(self, body: bytes) -> Batch:
        batch = MessageDecoder(self._rules.read).decode([body], [None])
        raise_first_fault(batch.faults)
        return batch

    def _feature_faults(self, batch: Batch, spec: Spec, examples: Examples) -> dict[int, Fault]:
        rules = self._rules
        faults = dict(examples.features.faults)
        if not spec.schema.used:
            faults |= _overflows(batch)
        if spec.history is not None:
            stamps = np.zeros(len(batch))
            faults = (
                read_rows(spec.history, spec.schema, batch, stamps, labelled=True).faults | faults
            )
        if rules.id_column is None:
            return faults if spec.schema.used else self._featureless(batch) | faults
        reader = RecordReader(rules.id_column, rules.target, spec.weight, spec.schema.missing, ())
        features = spec.schema.used or reader.features_in(batch)
        records = replace(reader, features=features).read(Chunk("", batch, Cursor(0)))
        return {k: v for k, v in faults.items() if records.roles[k] != LABEL} | records.faults

    def _featureless(self, batch: Batch) -> dict[int, Fault]:
        """For the time before there is a model, whose schema refuses such rows by itself."""
        spec = self._rules.spec
        reserved = {find_column(name, batch.columns) for name in spec.schema.columns}
        bare = np.full(len(batch), batch.sparse is None)
        for name in set(batch.dense_columns) - reserved:
            bare &= Cells.of(batch, name).absent
        cause = (
            f'it has only the target "{clip(self._rules.target)}". Send its features with it, '
            "since this server does not join labels to rows."
        )
        return dict.fromkeys(np.flatnonzero(bare).tolist(), Fault(Reason.NO_COLUMNS, cause))

    def _records(self, body: bytes) -> list[Record]:
        """The rows of a body that is known to be valid, with their cells as they were sent."""
        if body.startswith((STREAM_MAGIC, FILE_MAGIC)):
            batch = self._decode(body)
            if len(batch) * len(batch.columns) > limits.JSON_VALUES:
                raise LimitError(
                    f"The body holds more than {limits.JSON_VALUES:,} values, which is too many "
                    "to record. Send its rows in several requests."
                )
            return list(map(parse_json, json_messages(batch, 1)))
        try:
            value = parse_json(body)
        except DataError:
            value = [parse_json(line) for line in body.splitlines() if line.strip()]
        rows = map(unwrap, value if type(value) is list else [value])
        records = [row for row in rows if isinstance(row, dict)]
        # A nested target or id can be removed or added only by its flat name.
        is_nested = "." in f"{self._rules.target}{self._rules.id_column}"
        return list(map(_flat, records)) if is_nested else records

    def _has_id(self, record: Record) -> bool:
        value = record.get(find_column(self._rules.id_column or "", record) or "")
        return isinstance(value, str | int | float) and value == value and value != ""


def _check_width(predictor: Predictor, examples: Examples) -> None:
    within = fault_excess_width(examples, [predictor.inputs], most_inputs(predictor.spec))
    before = examples.features.faults
    raise_first_fault({row: f for row, f in within.features.faults.items() if row not in before})


def _part_of(reply: dict[str, Any], row: int) -> Record:
    part = {"version": reply["version"], "prediction": reply["predictions"][row]}
    if "probabilities" in reply:
        part["probabilities"] = reply["probabilities"][row]
    return part


def _overflows(batch: Batch) -> dict[int, Fault]:
    """All that can be wrong with a feature while its column's kind is unknown."""
    faults: dict[int, Fault] = {}
    fault_extremes(batch.names, batch.numbers, faults)
    return faults


def _flat(record: Record) -> Record:
    return dict(zip(*flatten(record, literal=False), strict=True))


def _line(record: Record) -> bytes:
    try:
        return msgspec.json.encode(record)
    except (UnicodeError, OverflowError):  # Half of a surrogate pair, or a vast integer.
        return json.dumps(record, default=str).encode()
