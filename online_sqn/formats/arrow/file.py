"""Parquet files, Arrow files and Arrow streams to batches."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from online_sqn.batch import Batch
from online_sqn.formats.arrow.messages import FILE_MAGIC, ONE_THREAD, arrow_errors
from online_sqn.formats.arrow.sizes import cells_in, expanded_size, file_blocks
from online_sqn.formats.arrow.tables import ArrowConverter
from online_sqn.formats.columns import batch_rows, check_width, placed
from online_sqn.formats.files.stream import Stream, check_expansion
from online_sqn.formats.options import ReadOptions

_PANDAS_INDEX = re.compile(r"__index_level_\d+__")
_BUFFER = 2**16


def read_parquet(stream: Stream, options: ReadOptions) -> Iterator[Batch]:
    import pyarrow.parquet as pq

    with stream.seekable_file() as file, arrow_errors("Parquet"):
        metadata = pq.read_metadata(file)
        check_width(metadata.num_columns)
        # Texts stay in their dictionaries until their full size has been checked.
        texts = [c.path for c in metadata.schema if c.physical_type == "BYTE_ARRAY"]
        parquet = pq.ParquetFile(
            file,
            metadata=metadata,
            read_dictionary=texts,
            buffer_size=_BUFFER,
            pre_buffer=False,
            # As nanoseconds, Spark's and Hive's dates past 2262 wrap around.
            coerce_int96_timestamp_unit="ns" if options.as_format_2 else "us",
        )

        def tables() -> Iterator[Any]:
            for at in range(parquet.num_row_groups):
                group = parquet.metadata.row_group(at)
                columns = [group.column(column) for column in range(group.num_columns)]
                check_expansion(
                    sum(column.total_uncompressed_size for column in columns),
                    sum(column.total_compressed_size for column in columns),
                )
                width = sum(column.num_values for column in columns) // max(group.num_rows, 1)
                check_width(width)
                yield from parquet.iter_batches(batch_rows(width), [at], use_threads=False)

        yield from _batches(tables(), parquet.schema_arrow, options)


def read_arrow(stream: Stream, options: ReadOptions) -> Iterator[Batch]:
    with arrow_errors():
        if not stream.peek(len(FILE_MAGIC)).startswith(FILE_MAGIC):
            messages = pa.ipc.MessageReader.open_stream(pa.PythonFile(stream, "r"))
            checked = Stream(_checked(message).serialize().to_pybytes() for message in messages)
            reader = pa.ipc.open_stream(pa.PythonFile(checked, "r"), options=ONE_THREAD)
            yield from _batches(reader, reader.schema, options)
            return
        with stream.seekable_file() as file:
            reader = pa.ipc.open_file(pa.PythonFile(file, "r"), options=ONE_THREAD)
            for start, length in file_blocks(file):
                file.seek(start)
                _checked(pa.ipc.read_message(pa.py_buffer(file.read(length))))
            tables = map(reader.get_batch, range(reader.num_record_batches))
            yield from _batches(tables, reader.schema, options)


def _checked(message: Any) -> Any:
    check_expansion(expanded_size(message), len(message.body or b""))
    return message


def _batches(tables: Iterable[Any], schema: Any, options: ReadOptions) -> Iterator[Batch]:
    wanted = [
        at
        for at, field in enumerate(schema)
        if not (_PANDAS_INDEX.fullmatch(field.name) and pa.types.is_integer(field.type))
    ]
    converter = ArrowConverter(pa.schema([schema.field(at) for at in wanted]), options)
    first = 1
    for whole in tables:
        whole.validate(full=True)
        table = whole if len(wanted) == len(schema) else whole.select(wanted)
        cells = cells_in(pa.Table.from_batches([table]))
        check_expansion(cells, table.get_total_buffer_size())
        step = batch_rows(cells // max(table.num_rows, 1))
        for start in range(0, table.num_rows, step):
            batch = converter.convert(table.slice(start, min(step, table.num_rows - start)))
            yield placed(batch, np.arange(first, first + len(batch)))
            first += len(batch)
