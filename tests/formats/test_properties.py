"""Whatever comes in, the outcome is a well-formed batch or one of our errors."""

import csv
import io
import json
import re
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_sqn.batch import concatenate
from online_sqn.errors import DataError
from online_sqn.formats.cells import rules_for
from online_sqn.formats.file_formats import FORMATS
from online_sqn.formats.messages.decoder import decode_request, encode_messages
from online_sqn.formats.options import DEFAULTS
from online_sqn.formats.records import from_records
from tests.formats.reading import decode, read_path, rows_of
from tests.formats.saving import FORMS, TABLE, arrow_stream

KEYS = st.sampled_from(
    re.split("/", "a/b/ a/a.0//0/op/after/source/__op/schema/payload/type/name/fields/columns/data")
)
CELLS = st.text('0123456789.,-+e%$ "\n\\;xé', max_size=6) | st.sampled_from(["NA", "c", "True"])
SCALARS = st.none() | st.booleans() | st.floats() | st.integers() | CELLS | st.text(max_size=3)
JSON = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner), max_leaves=12
)
TEXT = st.text('ab12,;\t|." \n\r#\\:{}[]é', max_size=60).map(str.encode)


@st.composite
def damaged(draw, contents):
    content = bytearray(draw(st.sampled_from(contents)))
    for _ in range(draw(st.integers(1, 3))):
        content[draw(st.integers(0, len(content) - 1))] = draw(st.integers(0, 255))
    return bytes(content)


def read_bytes(content, **options):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data")).write_bytes(content)
        return read_path(path, **options)


def assert_well_formed(batch):
    assert batch.numbers.shape == (len(batch), len(set(batch.names)))
    assert all(0 <= row < len(batch) for row in batch.faults)
    for column in batch.texts.values():
        column.validate(full=True)
        assert (len(column), column.type) == (len(batch), pa.string())
    if len(batch):
        assert len(batch.positions) == len(batch)
        assert (np.diff(batch.positions) >= 0).all()


@given(st.binary(max_size=80) | TEXT, st.sampled_from([None, *FORMATS]))
def test_any_bytes_as_a_file(content, format):
    with suppress(DataError):
        assert_well_formed(read_bytes(content, format=format))


@pytest.mark.slow
@given(TEXT | JSON.map(json.dumps).map(str.encode))
def test_any_text_as_a_file(content):
    with suppress(DataError):
        assert_well_formed(read_bytes(content))


@pytest.mark.slow
@given(damaged([save() for save in FORMS.values()]))
def test_any_damage_to_a_file(content):
    with suppress(DataError):
        assert_well_formed(read_bytes(content))


MESSAGES = (
    st.binary(max_size=30)
    | JSON.map(json.dumps).map(str.encode)
    | damaged([arrow_stream(TABLE[:3]), arrow_stream(TABLE[:3].select([0]), compression="zstd")])
)


@pytest.mark.slow
@given(st.lists(MESSAGES, max_size=4))
def test_any_messages_cost_only_themselves(values):
    batch = decode(b'{"a": 1}', *values, b'{"a": 2}')
    assert_well_formed(batch)
    alone = [row for value in values for row in rows_of(decode(value))]
    assert rows_of(batch) == [{"a": 1}, *alone, {"a": 2}]


@given(MESSAGES)
def test_any_request(body):
    with suppress(DataError):
        assert rows_of(decode_request(body)) == rows_of(decode(body))


@pytest.mark.parametrize("format", ["json", "arrow"])
@given(st.lists(st.dictionaries(st.sampled_from("abc"), SCALARS), min_size=1, max_size=5))
def test_any_rows_survive_encoding(format, records):
    batch = from_records(records)
    assert rows_of(decode(*encode_messages(batch, format, 3))) == rows_of(batch)


@pytest.mark.slow
@given(st.lists(st.dictionaries(KEYS, JSON, max_size=3), min_size=2, max_size=4))
def test_a_record_reads_the_same_alone_and_among_others(records):
    alone = concatenate([from_records([record]) for record in records])
    assert rows_of(from_records(records)) == rows_of(alone)


@given(st.lists(CELLS, min_size=1, max_size=8), st.sampled_from([".", ",", ".,", ",."]))
def test_cells_read_the_same_in_bulk_and_singly(cells, marks):
    rules = rules_for(DEFAULTS, marks=marks)
    numbers, texts = rules.read_many(pa.array(cells * 64))
    bulk = [
        text or number for number, text in zip(numbers.tolist(), texts.to_pylist(), strict=True)
    ]
    assert list(map(repr, bulk[: len(cells)])) == [repr(rules.read(cell)) for cell in cells]


@given(st.lists(st.tuples(CELLS, CELLS), max_size=8), st.integers(1, 80), st.sampled_from(",;\t"))
def test_csv_cells_are_those_written_wherever_chunks_are_cut(rows, chunk, delimiter):
    rows = [(str(at), *row) for at, row in enumerate([("1.5", "2.5")] * 12 + rows)]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([("n", "a", "b"), *rows])
    with patch("online_sqn.formats.files.stream.CHUNK_BYTES", chunk):
        batch = read_bytes(text.getvalue().encode(), decimal=".")
    assert rows_of(batch) == rows_of(from_records([dict(zip("nab", r, strict=True)) for r in rows]))
