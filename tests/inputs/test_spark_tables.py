"""Nulls that are left out, parts with other columns, and ML vectors."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from online_sqn import SQNRegressor
from online_sqn.formats.arrow.tables import from_arrow
from online_sqn.formats.options import DEFAULTS
from tests.inputs.doors import predicted, write
from tests.support.cli import learn

LINEAR = ("--target", "y", "--hidden", 0, "--l2", 1e-6)
VECTOR = pa.struct(
    {
        "type": pa.int8(),
        "size": pa.int32(),
        "indices": pa.list_(pa.int32()),
        "values": pa.list_(pa.float64()),
    }
)


def people(count, seed=0):
    ages, xs = np.random.default_rng(seed).uniform([20, 0], [70, 1], (count, 2)).T.tolist()
    return [{"age": age, "x": x, "y": 2 * age + x} for age, x in zip(ages, xs, strict=True)]


def slope(store, folder):
    asked = write(folder / "asked", "rows.json", [{"age": age, "x": 0.5} for age in (30, 31)])
    return np.diff(predicted(store, asked)).item()


def test_a_number_that_a_row_leaves_out_is_missing(store, tmp_path):
    rows = [row | {"age": None} if at % 5 == 0 else row for at, row in enumerate(people(500))]
    learn(write(tmp_path, "spark.jsonl", rows), store, *LINEAR)
    assert slope(store, tmp_path) == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("lacking", [0, 1, 2])
@pytest.mark.parametrize("size", [700, 1500])
def test_a_number_that_a_part_lacks_is_missing(store, tmp_path, lacking, size):
    for part in range(3):
        rows = people(size, part)
        rows = [{"x": row["x"], "y": row["y"]} for row in rows] if part == lacking else rows
        write(tmp_path / "table" / str(part), "rows.parquet", rows)
    learn(tmp_path / "table", store, *LINEAR)
    assert slope(store, tmp_path) == pytest.approx(2, abs=0.01)
    mean = predicted(store, write(tmp_path, "rows.json", [{"x": 0.5}]))
    assert mean == pytest.approx([90], abs=3)


def test_a_number_that_few_rows_have_is_0_in_the_others(store, tmp_path):
    rows = [{"x": row["x"], "y": row["x"]} if at % 5 else row for at, row in enumerate(people(99))]
    learn(write(tmp_path, "rows.jsonl", rows), store, *LINEAR)
    asked = write(tmp_path, "rows.json", [{"x": 0.5}, {"x": 0.5, "age": 0}])
    assert predicted(store, asked) == pytest.approx([0.5, 0.5], abs=1e-3)


def test_an_estimators_dict_keeps_rivers_rule():
    table = pa.Table.from_pylist(people(99))
    model = SQNRegressor(l2=0)
    model.learn_many(table.drop_columns("y"), table["y"])
    assert model.predict_one({"x": 0.5}) == pytest.approx(0.5)


def vectors(*rows):
    fields = ("type", "size", "indices", "values")
    cells = [row and dict(zip(fields, row, strict=True)) for row in rows]
    return pa.table({"v": pa.array(cells, VECTOR)})


def test_sparse_and_dense_vectors_give_the_same_columns():
    table = vectors((0, 3, [1], [9]), (0, 3, [0, 2], [5, 6]), (1, None, None, [1, 2, 3]), None)
    batch = from_arrow(table.slice(1))
    assert batch.names == ("v.0", "v.1", "v.2")
    np.testing.assert_array_equal(batch.numbers, [[5, 0, 6], [1, 2, 3], [np.nan] * 3])
    assert "v.values.0" in from_arrow(table, replace(DEFAULTS, as_format_2=True)).columns


def test_a_wide_vector_stays_sparse_and_a_bad_one_costs_its_row():
    size = 2**18
    batch = from_arrow(vectors((0, size, [7, 9], [5, 6]), (0, size, [size], [1]), (0, 9, [1], [])))
    assert (batch.sparse.row(0), set(batch.faults)) == ({"v.7": 5, "v.9": 6}, {1, 2})
