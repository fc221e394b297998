"""Result tables to CSV, JSON Lines or Parquet."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import IO, Any, Protocol

import msgspec
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from online_sqn.batch import Texts
from online_sqn.errors import SourceError

_FORMULA = r"^(?:[\t\r\n]|\s*[-=+@＝＋－＠])"
_NUMBER = r"^[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?$"
# Semicolons and tabs too, since some spreadsheets split there and would start a new cell.
_NEEDS_QUOTES = r'[",;\t\r\n]'


class Output(Protocol):
    def write(self, table: Any) -> None:
        """Append a `pyarrow.Table`. Every table must have the columns of the first."""

    def close(self) -> None: ...


@contextmanager
def open_output(path: str | None) -> Iterator[Output]:
    """Write to standard output, or to a file in the format that its extension names."""
    if path is None or path == "-":
        sys.stdout.flush()
        yield _Csv(sys.stdout.buffer)
        return
    suffixes = [suffix.lower() for suffix in Path(path).suffixes]
    with ExitStack() as stack:
        try:
            file: Any = stack.enter_context(open(path, "wb"))
        except OSError as error:
            raise SourceError(
                f"Cannot write {path}: {os.strerror(error.errno or 0)}. Choose another --output."
            ) from None
        if suffixes[-1:] == [".gz"]:
            import gzip

            file = stack.enter_context(gzip.GzipFile(fileobj=file, mode="wb"))
            suffixes.pop()
        writer = _WRITERS.get(suffixes[-1] if suffixes else "", _Csv)
        yield stack.enter_context(closing(writer(file)))


class _Csv:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._has_header = False

    def write(self, table: Any) -> None:
        if not self._has_header:
            self._lines([pa.array([name]) for name in table.column_names])
            self._has_header = True
        for batch in table.to_batches():
            self._lines(batch.columns)
        self._file.flush()

    def _lines(self, columns: list[Any]) -> None:
        # A lone empty cell would make a blank line, which readers skip.
        empty = '""' if len(columns) == 1 else ""
        cells = [_csv_cells(column).fill_null("") for column in columns]
        lines = pc.binary_join_element_wise(*cells, ",").to_pylist()
        self._file.write("".join(f"{line or empty}\n" for line in lines).encode())

    def close(self) -> None:
        self._file.flush()


def _csv_cells(column: Any) -> Texts:
    cells = column.cast(pa.string())
    if types.is_integer(column.type) or types.is_floating(column.type):
        return cells
    is_formula = pc.and_not(
        pc.match_substring_regex(cells, _FORMULA), pc.match_substring_regex(cells, _NUMBER)
    )
    cells = pc.if_else(is_formula, pc.binary_join_element_wise("'", cells, ""), cells)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(cells, _NEEDS_QUOTES), quoted, cells)


class _JsonLines:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def write(self, table: Any) -> None:
        self._file.write(msgspec.json.Encoder().encode_lines(table.to_pylist()))
        self._file.flush()

    def close(self) -> None:
        self._file.flush()


class _Parquet:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._writer: Any = None

    def write(self, table: Any) -> None:
        import pyarrow.parquet as pq

        if self._writer is None:
            self._writer = pq.ParquetWriter(self._file, table.schema)
        self._writer.write_table(table.cast(self._writer.schema))

    def close(self) -> None:
        if self._writer is None:
            self.write(pa.table({}))
        self._writer.close()


_WRITERS: dict[str, type[_Csv | _JsonLines | _Parquet]] = {
    ".jsonl": _JsonLines,
    ".ndjson": _JsonLines,
    ".json": _JsonLines,
    ".parquet": _Parquet,
    ".pq": _Parquet,
}
