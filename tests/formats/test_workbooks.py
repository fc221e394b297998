import csv
import datetime as dt
import io

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from online_sqn.errors import DataError, OptionError
from tests.formats.reading import rows_of
from tests.formats.saving import saved, workbook, zipped
from tests.formats.test_properties import CELLS, read_bytes
from tests.support import tables
from tests.support.cli import learn

TABLE = [["a", "b"], [1, 2], [3, 4]]
ROWS = [{"a": 1, "b": 2}, {"a": 3, "b": 4}]


def test_titles_and_blank_rows_are_skipped_and_positions_are_the_sheets(read):
    rows = [[], ["Report"], ["Made on", dt.date(2024, 1, 2)], [], ["a", "b", "note\nfor you"]]
    rows += [[1, 2, "two\nlines"], [], [3, 4, "x"]]
    batch = read(workbook(merged=["A2:C2"], Sheet=rows))
    assert rows_of(batch) == [
        ROWS[0] | {"note\nfor you": "two\nlines"},
        ROWS[1] | {"note\nfor you": "x"},
    ]
    assert batch.positions.tolist() == [6, 8]
    assert rows_of(read(workbook(Sheet=[[7, 8], *TABLE]), skip_lines=1)) == ROWS


def test_cells_merged_down_a_column_share_their_value(read):
    rows = [[None, "city", "Sales"], [None, None, "q1", "q2"]]
    rows += [[None, "Oslo", 1, 2], [None, None, 3, 4], [None, None, 5, 6]]
    batch = read(workbook(merged=["B1:B2", "C1:D1", "B3:B4"], Sheet=rows))
    assert batch.texts["city"].to_pylist() == ["Oslo", "Oslo", None]
    assert batch.row(1) == {"city": "Oslo", "q1": 3, "q2": 4}


def test_cells_have_their_values_however_they_are_shown(read):
    cells = {
        "day": (dt.date(2024, 3, 5), "2024-03-05"),
        "moment": (dt.datetime(2024, 3, 5, 14, 7, 9), "2024-03-05T14:07:09"),
        "clock": (dt.time(14, 7), "14:07:00"),
        "duration": (dt.timedelta(hours=30), 108_000),
        "flag": (True, "true"),
        "error": ("#DIV/0!", None),
        "code": ("007", "007"),
        "thousandths": (1.234, 1.234),
        "large": (1e20, 1e20),
    }
    content = workbook(Sheet=[list(cells), [cell for cell, _ in cells.values()]])
    expected = [{name: value for name, (_, value) in cells.items()}]
    assert rows_of(read(content)) == rows_of(read(content, decimal=",")) == expected


def test_a_sheet_is_chosen_by_name_or_number(read, caplog):
    content = workbook(Empty=[], Data=TABLE, Notes=[["c"], [5]])
    assert rows_of(read(content)) == ROWS
    assert 'Reading the sheet "Data", and not "Empty", "Notes". --sheet' in caplog.text
    assert rows_of(read(content, sheet="notes")) == rows_of(read(content, sheet="3")) == [{"c": 5}]
    with pytest.raises(OptionError, match=r'no sheet "Dta"\. The sheets are "Empty", "Data"'):
        read(content, sheet="Dta")
    with pytest.raises(OptionError, match="--sheet goes with a workbook"):
        read("a,b\n1,2\n", sheet="1")


def test_a_cover_sheet_is_passed_over(read):
    assert rows_of(read(workbook(Cover=[["Exported by"], ["us"]], Data=TABLE))) == ROWS


NOTES = [["Y"], [], ["column", "meaning"], *([name, "a measure"] for name in "abcdefghxzy")]
DATA = [["Report"], [], ["x", "z", " Y "], *([n, n * n % 7, 2 * n] for n in range(30))]
LOOKUP = [["x", "name"], *([n, "a name"] for n in range(40))]


@pytest.mark.parametrize("expected", [("y",), ("x", "z"), ("X", "z", "derived")])
def test_the_sheet_with_the_most_expected_columns_is_chosen(read, expected):
    content = workbook(Notes=NOTES, Lookup=LOOKUP, Data=DATA, Copy=DATA[:20])
    batch = read(content, expected=expected)
    assert (batch.names, len(batch)) == (("x", "z", "Y"), 30)


@pytest.mark.slow
def test_expected_columns_decide_only_where_nothing_else_does(read):
    content = workbook(Notes=NOTES, Lookup=LOOKUP, Data=DATA[:6])
    assert read(content, expected=("y",)).columns == ("x", "z", "Y")
    assert read(content, expected=("other",)).columns == ("column", "meaning")
    assert read(content, expected=("y",), sheet="Lookup").columns == ("x", "name")
    assert read(content, expected=("x", "z"), as_format_2=True).columns == ("x", "name")


@pytest.mark.slow
def test_learn_and_predict_choose_the_same_sheet(tmp_path):
    path = tmp_path / "book.xlsx"
    path.write_bytes(workbook(Notes=NOTES, Lookup=LOOKUP, Data=DATA))
    assert learn(path, tmp_path / "store", *tables.LINEAR).json["rows"] == 30
    found = tables.predictions(tmp_path / "store", path).prediction
    assert list(found) == pytest.approx(range(0, 60, 2), abs=1e-6)


def test_numbers_stored_as_text_have_their_own_decimal_mark(read):
    rows = [["a", "b"], ["1.613,91", 1.234], ["0,5", 6], ["2,125", 7], [5.678, 8]]
    batch = read(workbook(Sheet=rows))
    assert batch.numbers.tolist() == [[1613.91, 1.234], [0.5, 6], [2.125, 7], [5.678, 8]]


def test_a_hidden_sheet_is_read_only_by_name(read):
    book = openpyxl.load_workbook(io.BytesIO(workbook(Lookup=[["c"], [5]], Data=TABLE)))
    book["Lookup"].sheet_state, book.active = "hidden", 1
    assert rows_of(read(saved(book.save))) == ROWS
    assert rows_of(read(saved(book.save), sheet="Lookup")) == [{"c": 5}]


def test_a_workbook_may_be_zipped_and_damage_is_named(read):
    assert rows_of(read(zipped(workbook(Sheet=TABLE), "a.xlsx"))) == ROWS
    for content in (workbook(Sheet=TABLE)[:-100], b"\xd0\xcf\x11\xe0" + bytes(600)):
        with pytest.raises(DataError, match="damaged"):
            read(content)


# openpyxl writes 16 digits.
VALUES = CELLS | st.none() | st.booleans() | st.floats(-1e14, 1e14).map(lambda x: float(f"{x:.9g}"))


@pytest.mark.slow
@settings(max_examples=15)
@given(st.lists(st.tuples(VALUES, VALUES), max_size=20))
def test_any_cells_read_as_their_csv_does(rows):
    rows = [(at, *row) for at, row in enumerate([(1.5, 2.5)] * 3 + rows)]
    content = workbook(Sheet=[["n", "a", "b"], *rows])
    batch = read_bytes(content, skip_lines=0, header=True, decimal=".")
    as_text = io.StringIO()
    csv.writer(as_text, delimiter=";").writerows([("n", "a", "b"), *rows])
    expected = read_bytes(as_text.getvalue().encode(), skip_lines=0, header=True, decimal=".")
    assert rows_of(batch) == rows_of(expected)
