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
    def write(self, table: Any, chunk: Chunk, faults: Mapping[int, Fault], version: int) -> None:
        """A tombstone or a change event is no row, and gets no result."""

    def flush(self) -> None: ...


@contextmanager
def open_writer(output: str | None, reading: SourceOptions) -> Iterator[ResultWriter]:
    if output is not None and is_topic(output):
        with reading.sink("--output", output) as sink:
            yield _ToTopic(sink)
        return
    both = [path for path in (output, reading.address) if path and os.path.isfile(path)]
    if len(both) == 2 and os.path.samefile(*both):
        raise OptionError("--output is the file that is being read. Choose another.")
    with open_output(output) as file:
        yield _ToFile(file, _is_terminal(output))


def _is_terminal(output: str | None) -> bool:
    if output is None or output == "-":
        return sys.stdout.isatty()
    if not Path(output).is_char_device():
        return False
    with open(output, "ab") as device:
        return device.isatty()


def _for_a_terminal(table: Any) -> Any:
    """Control codes are spelled out. A file or a pipe gets the data as it is."""
    columns = [
        pa.array([text and printable(text) for text in column.to_pylist()], pa.string())
        if column.type in (pa.string(), pa.large_string())
        else column
        for column in table.columns
    ]
    return pa.table(columns, names=list(map(printable, table.column_names)))


class _ToFile:
    def __init__(self, file: Output, is_terminal: bool) -> None:
        self._file, self._is_terminal = file, is_terminal

    def write(self, table: Any, chunk: Chunk, faults: Mapping[int, Fault], version: int) -> None:
        if passed := [row for row, fault in faults.items() if not fault.reason.is_error]:
            table = table.take(np.delete(np.arange(len(table)), passed))
        self._file.write(_for_a_terminal(table) if self._is_terminal else table)

    def flush(self) -> None:
        """Every write is flushed."""


class _ToTopic:
    def __init__(self, sink: KafkaSink) -> None:
        self._sink = sink

    def write(self, table: Any, chunk: Chunk, faults: Mapping[int, Fault], version: int) -> None:
        headers = [("online-sqn-version", b"%d" % version)]
        for row, result in enumerate(table.to_pylist()):
            result["version"] = version
            if (fault := faults.get(row)) is not None:
                if not fault.reason.is_error:
                    continue
                result["error"] = fault.message
            key = chunk.keys[row] if chunk.keys else None
            self._sink.send(msgspec.json.encode(result), key, headers)

    def flush(self) -> None:
        self._sink.flush()
