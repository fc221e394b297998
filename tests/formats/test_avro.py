import datetime as dt
from decimal import Decimal

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from online_sqn import limits
from online_sqn.formats.records import from_records
from tests.formats.reading import rows_of
from tests.formats.saving import RECORDS, ROWS, avro, saved, zstandard_avro
from tests.formats.test_properties import CELLS, read_bytes

FIELDS = {
    "n": ["null", "long", "double"],
    "text": ["null", "string"],
    "list": {"type": "array", "items": "boolean"},
    "map": {"type": "map", "values": "double"},
}
ANY_RECORD = st.fixed_dictionaries(
    {
        "n": st.none() | st.integers(-(2**63), 2**63 - 1) | st.floats(),
        "text": st.none() | CELLS,
        "list": st.lists(st.booleans(), max_size=2),
        "map": st.dictionaries(st.sampled_from("ab"), st.floats()),
    }
)
CODECS = st.sampled_from(["null", "deflate", "snappy", "bzip2", "xz"])


@settings(max_examples=50)
@given(st.lists(ANY_RECORD, max_size=8), CODECS, st.integers(1, 100))
def test_any_records_in_any_codec_and_blocks(records, codec, block_bytes):
    batch = read_bytes(avro(FIELDS, records, codec=codec, sync_interval=block_bytes))
    assert rows_of(batch) == rows_of(from_records(records))


@pytest.mark.parametrize("codec", ["uncompressed", "snappy", "deflate"])
def test_another_writers_block_is_read_through_a_small_window(read, monkeypatch, codec):
    monkeypatch.setattr(limits, "AVRO_RECORD_BYTES", 101)
    batch = read(saved(lambda file: pl.DataFrame(RECORDS).write_avro(file, codec, "Row")))
    assert rows_of(batch) == ROWS
    assert batch.positions.tolist() == list(range(1, len(ROWS) + 1))


def test_zstandard_blocks(read):
    assert rows_of(read(zstandard_avro({"x": "long"}, 2, b"\x02\x03"))) == [{"x": 1}, {"x": -2}]


def test_logical_types_have_their_values(read):
    fields = {
        "price": {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2},
        "at": {"type": "long", "logicalType": "timestamp-millis"},
    }
    record = {"price": Decimal("12.50"), "at": dt.datetime(2024, 3, 5, 14, tzinfo=dt.UTC)}
    assert read(avro(fields, [record])).row(0) == {"price": 12.5, "at": "2024-03-05T14:00:00+00:00"}
