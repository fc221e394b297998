import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from online_sqn.errors import OptionError
from online_sqn.formats.arrow.tables import from_arrow
from online_sqn.formats.options import ReadOptions
from online_sqn.formats.records import from_records
from tests.formats.reading import rows_of

MEANINGS = {
    " 12 ": 12,
    "+1.5e3": 1500,
    ".5": 0.5,
    "5.": 5,
    "−3": -3,
    "１２": 12,
    "12-": -12,
    "1,234.5": 1234.5,
    "1 234": 1234,
    "12,34,567": 1234567,
    "(1,200)": -1200,
    "$-5": -5,
    "3 €": 3,
    "12.5%": 0.125,
    "-Infinity": -np.inf,
    **dict.fromkeys(["", " ", "NA", "n/a", "NULL", "NaN", "?", "-", "#DIV/0!", "\\N"]),
    "TRUE": "true",
    " False": "false",
    **{text: text for text in ["Na", "Nan", "none", "007", "1,5", "1_000", "1.2.3", "12 EUR"]},
}


@pytest.mark.parametrize("copies", [1, 100])
def test_a_string_means_the_same_in_records_and_in_arrow(copies):
    for text, meant in MEANINGS.items():
        records = [{"x": text}] * copies
        for batch in (from_records(records), from_arrow(pa.Table.from_pylist(records))):
            assert batch.row(0) == {"x": meant}, text


def test_literal_strings_are_not_interpreted():
    records = [{"a": " 1", "b": True, "c": "NA"}] * 2
    table = pa.Table.from_pylist(records)
    for batch in (from_records(records, literal=True), from_arrow(table, literal=True)):
        assert batch.row(1) == {"a": " 1", "b": 1, "c": "NA"}


def test_python_objects_become_numbers_or_text():
    record = {"d": Decimal("0.1"), "n": np.float32(2), "v": np.arange(2), "na": pd.NA}
    record |= {"day": dt.date(2024, 3, 1), "span": dt.timedelta(minutes=1), "huge": 10**400}
    expected = {"d": 0.1, "n": 2, "v.0": 0, "v.1": 1, "na": None}
    assert from_records([record]).row(0) == expected | {
        "day": "2024-03-01",
        "span": 60,
        "huge": np.inf,
    }


def test_a_missing_cell_differs_from_an_absent_one():
    records = [{"a": None, "b": "x"}, {"b": None}, {"a": 1}]
    assert rows_of(from_records(records)) == records


def test_a_bad_record_costs_only_itself():
    batch = from_records([{"a": object()}, {"a.b": 1, "a": {"b": 2}}, [1], {"a": 1}])
    assert rows_of(batch) == ["bad_value", "malformed", "malformed", {"a": 1}]


@pytest.mark.parametrize(
    "column",
    [
        pa.array([[1, 2], [3], []]),
        pa.array([[1.5, 2], [3, None]], pa.list_(pa.float32(), 2)),
        pa.array([{"a": {"b": "1"}}, {"a": {"b": "x"}}]),
        pa.array(["a", None, "2"]).dictionary_encode(),
        pa.array(["a", None, "2"], pa.string_view()),
        pa.array([b"a", b"\xff"]),
        pa.array([Decimal("1.10"), None]),
        pa.array([0, 1_500], pa.timestamp("ms")),
        pa.array([0, 1_500], pa.timestamp("s", "Asia/Tokyo")),
        pa.array([0, 1_500], pa.time32("ms")),
        pa.array([90, None], pa.duration("ms")),
        pa.array([True, None]),
    ],
    ids=lambda column: str(column.type),
)
def test_an_arrow_column_reads_as_its_python_values_do(column):
    table = pa.table({"x": column})
    assert rows_of(from_arrow(table)) == rows_of(from_records(table.to_pylist()))


@pytest.mark.parametrize(
    ("option", "value", "flag"),
    [
        ("format", "xlsx", "--input-format"),
        ("encoding", "klingon", "--encoding"),
        ("encoding", "base64", "--encoding"),
        ("delimiter", "||", "--delimiter"),
        ("decimal", "'", "--decimal"),
        ("skip_lines", -1, "--skip-lines"),
    ],
)
def test_a_bad_option_is_named(option, value, flag):
    with pytest.raises(OptionError, match=flag):
        ReadOptions(**{option: value})
