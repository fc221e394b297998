"""Where `predict` writes: a file, or a topic."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import msgspec
import numpy as np
import pyarrow as pa

from online_sqn.batch import Fault
from online_sqn.errors import OptionError
from online_sqn.formats.output import Output, open_output
from online_sqn.monitoring.control_codes import printable
from online_sqn.sources.base import Chunk
from online_sqn.sources.opening import SourceOptions, is_topic

if TYPE_CHECKING:
    from online_sqn.sources.kafka import KafkaSink


class ResultWriter(Protocol):
    """A destination for the tables that `answer` makes."""

    def write(self, table: Any, chunk: Chunk, faults: Mapping[int, Fault], version: int) -> None:
        """Write a chunk's results. A tombstone or a change event is not a row, and is skipped."""

    def flush(self) -> None:
        """Return once all results have been delivered."""


@contextmanager
def open_writer(output: str | None, reading: SourceOptions) -> Iterator[ResultWriter]:
    """Open what `--output` names: a topic, a file, or by default standard output."""
    if output is not None and is_topic(output):
        with reading.sink("--output", output) as sink:
            yield _ToTopic(sink)
        return
    if _is_same_file(output, reading.address):
        raise OptionError("--output is the file that is being read. Choose another.")
    with open_output(output) as file:
        yield _ToFile(file, _is_terminal(output))


def _is_same_file(first: str | None, second: str | None) -> bool:
    if not first or not second:
        return False
    return os.path.isfile(first) and os.path.isfile(second) and os.path.samefile(first, second)


def _is_terminal(output: str | None) -> bool:
    if output is None or output == "-":
        return sys.stdout.isatty()
    if not Path(output).is_char_device():
        return False
    with open(output, "ab") as device:
        return device.isatty()


def _for_a_terminal(table: Any) -> Any:
    """The table with its control codes escaped. A file or a pipe gets the data as it is."""
    columns = [_printable_column(column) for column in table.columns]
    names = [printable(name) for name in table.column_names]
    return pa.table(columns, names=names)


def _printable_column(column: Any) -> Any:
    if column.type not in (pa.string(), pa.large_string()):
        return column
    texts = [None if text is None else printable(text) for text in column.to_pylist()]
    return pa.array(texts, pa.string())


class _ToFile:
    """Writes results as the rows of a file or of standard output."""

    def __init__(self, file: Output, is_terminal: bool) -> None:
        self._file = file
        self._is_terminal = is_terminal

    def write(self, table: Any, chunk: Chunk, faults: Mapping[int, Fault], version: int) -> None:
        skipped = [row for row, fault in faults.items() if not fault.reason.is_error]
        if skipped:
            table = table.take(np.delete(np.arange(len(table)), skipped))
        if self._is_terminal:
            table = _for_a_terminal(table)
        self._file.write(table)

    def flush(self) -> None:
        """Do nothing, since every write is flushed."""


class _ToTopic:
    """Sends each result as a JSON message, with the key of the message that it answers."""

    def __init__(self, sink: KafkaSink) -> None:
        self._sink = sink

    def write(self, table: Any, chunk: Chunk, faults: Mapping[int, Fault], version: int) -> None:
        headers = [("online-sqn-version", b"%d" % version)]
        for row, result in enumerate(table.to_pylist()):
            result["version"] = version
            fault = faults.get(row)
            if fault is not None:
                if not fault.reason.is_error:
                    continue
                result["error"] = fault.message
            key = chunk.keys[row] if chunk.keys else None
            self._sink.send(msgspec.json.encode(result), key, headers)

    def flush(self) -> None:
        self._sink.flush()
