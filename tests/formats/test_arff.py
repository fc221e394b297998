import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io.arff import loadarff

from online_sqn.errors import DataError
from online_sqn.formats.records import from_records
from tests.formats.reading import rows_of
from tests.formats.saving import arff
from tests.formats.test_properties import read_bytes
from tests.support import tables
from tests.support.cli import learn

BY_HAND = """% Stones
@RELATION stones

@ATTRIBUTE 'width (mm)' REAL % measured
@attribute grade {1, 2, 3}
@attribute found date "dd/MM/yyyy HH:mm"
@attribute class{big,'very small'}
@DATA
% the first
1.5,2,"01/02/2024 10:30",big
?, 3, '13/02/2024 00:00', 'very small'
"""


def test_values_are_those_that_scipy_reads(read):
    text = BY_HAND.replace(" % measured", "").replace("class{", "class {").replace(", ", ",")
    expected, _ = loadarff(io.StringIO(text.replace("'", '"').replace('"width (mm)"', "width")))
    batch = read(BY_HAND)
    np.testing.assert_array_equal(batch.numbers[:, 0], expected["width"])
    assert batch.numbers[:, 1].tolist() == expected["grade"].astype(float).tolist()
    assert batch.texts["found"].to_pylist() == [f"{moment}:00" for moment in expected["found"]]
    assert batch.texts["class"].to_pylist() == expected["class"].astype(str).tolist()
    assert (batch.names, batch.positions.tolist()) == (("width (mm)", "grade"), [10, 11])


def test_nominal_numbers_are_declared_to_be_categories(read):
    batch = read(arff({"a": [3, 1, 2], "b": "integer", "flag": [0, 1]}, [[1, 1, 1], [2, 2, 0]]))
    assert batch.categorical == batch.take(slice(1)).categorical == {"a"}


def test_each_nominal_number_gets_its_own_coefficient(tmp_path):
    rows = [[grade, {1: 5.5, 2: -3.25, 3: 9.0}[grade]] for grade in (1, 2, 3)] * 20
    (path := tmp_path / "a.arff").write_bytes(arff({"grade": [1, 2, 3], "y": "real"}, rows))
    learn(path, tmp_path / "store", *tables.LINEAR)
    found = tables.predictions(tmp_path / "store", path).prediction
    np.testing.assert_allclose(found, [y for _, y in rows], atol=1e-6)


def test_a_declared_value_is_not_missing(read):
    batch = read("@relation r\n@attribute a {NA,-,EU}\n@data\nNA\n-\n?\n")
    assert rows_of(batch) == [{"a": "NA"}, {"a": "-"}, {"a": None}]


def test_a_sparse_row_leaves_out_zeros_and_first_values(read):
    header = "@relation r\n@attribute x real\n@attribute c {low,high}\n@attribute s string\n@data\n"
    batch = read(header + "{}\n{0 2,1 high, 2 'a, b'}\n{0 ?}\n4\tlow\tz % tabs\n")
    assert [list(map(row.get, "xcs")) for row in rows_of(batch)] == [
        [0, "low", None],
        [2, "high", "a, b"],
        [None, "low", None],
        [4, "low", "z"],
    ]


@pytest.mark.parametrize("line", ["1", "1,2,3", "{2 1}", "{0}", "{0 1", "{-1 1}", "1,2,{5}"])
def test_a_bad_row_costs_only_itself(read, line):
    batch = read(f"@relation r\n@attribute a real\n@attribute b real\n@data\n{line}\n3,4\n")
    assert rows_of(batch) == ["malformed", {"a": 3, "b": 4}]
    assert batch.faults[0].raw == line.encode()


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("@attribute a real", "no @data line"),
        ("@attribute bag relational\n@data", "line 2: the type 'relational'"),
        ("@attribute a real\n1\n2", "line 3 is not @attribute"),
        ("@attribute a real\n@attribute a real\n@data", 'the column "a"'),
    ],
)
def test_a_bad_header_is_named(read, header, message):
    with pytest.raises(DataError, match=message):
        read(f"@relation r\n{header}\n")


TEXTS = st.none() | st.text("ab1 ,'\"\\%{}?\né", max_size=6)
ROWS = st.tuples(st.none() | st.floats(), TEXTS, st.sampled_from(["x", "y z", None]))


@given(st.lists(ROWS, min_size=1, max_size=6), st.booleans())
def test_any_rows_read_as_their_records_do(rows, sparse):
    batch = read_bytes(arff({"a": "real", "b": "string", "c": ["x", "y z"]}, rows, sparse))
    assert rows_of(batch) == rows_of(from_records([dict(zip("abc", r, strict=True)) for r in rows]))
