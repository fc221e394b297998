"""What a release stored opens whole, and learning goes on from it.

Each store in format-1/ learned the first 150 rows of rows.csv. expected.csv has its predictions
as that release gave them, then and after all the rows. The stores in format-1-wide/ and format-2/
learned 800 of 900 rows. None of these files may be made again.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from online_sqn import load
from online_sqn.batch import Batch
from online_sqn.features.columns.schema import Column, Schema
from tests.support import tables
from tests.support.cli import inspect, learn

RELEASED = Path(__file__).with_name("format-1")
ROWS = RELEASED / "rows.csv"


def assert_predicts_as_released(location, column, folder=RELEASED, *options, rtol=1e-7):
    found = tables.predictions(location, folder / "rows.csv", *options).iloc[:, -1]
    expected = pd.read_csv(folder / "expected.csv")[column]
    pd.testing.assert_series_equal(found, expected, check_names=False, rtol=rtol, atol=rtol)


@pytest.mark.parametrize("name", ["classifier", "elm", "adaptive", "qr", "gradient"])
def test_a_store_predicts_as_it_did_and_resumes_its_file(name, tmp_path):
    store = shutil.copytree(RELEASED / name, tmp_path / name)
    assert inspect(store)["rows"] == load(store).n_rows == 150
    assert_predicts_as_released(store, name)
    start = tmp_path / "start.csv"
    start.write_bytes(b"".join(ROWS.read_bytes().splitlines(keepends=True)[:151]))
    assert [learn(path, store).json["rows"] for path in (start, ROWS)] == [0, 50]
    assert_predicts_as_released(store, f"{name} after")


def test_a_saved_estimator_predicts_as_it_did_and_goes_on():
    assert_predicts_as_released(RELEASED / "saved.safetensors", "saved")
    model, table = load(RELEASED / "saved.safetensors"), pd.read_csv(ROWS)
    X = table[["a", "b", "city"]]
    model.learn_many(X[150:], table.y[150:])
    expected = pd.read_csv(RELEASED / "expected.csv")["saved after"]
    np.testing.assert_allclose(model.predict_many(X), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        *(("format-1-wide", name) for name in ("buckets", "adaptive")),
        *(("format-2", name) for name in ("learned", "classifier", "sparse", "adaptive")),
    ],
)
def test_a_store_with_ids_and_dates_predicts_as_it_did_and_resumes(folder, name, tmp_path):
    folder = RELEASED.with_name(folder)
    store = shutil.copytree(folder / name, tmp_path / name)
    options = ["--probabilities"] * (name == "classifier")
    # A learned layer is computed in float32, whose rounding depends on the machine.
    assert_predicts_as_released(store, name, folder, *options, rtol=1e-4)
    assert learn(folder / "rows.csv", store).json["rows"] == 100
    assert inspect(store)["rows"] == 900
    if name in ("buckets", "sparse"):
        assert_predicts_as_released(store, f"{name} after", folder, rtol=1e-6)


def test_a_saved_estimator_with_a_learned_layer_predicts_as_it_did_and_goes_on():
    folder = RELEASED.with_name("format-2")
    assert_predicts_as_released(folder / "saved.safetensors", "saved", folder, rtol=1e-4)
    model, table = load(folder / "saved.safetensors"), pd.read_csv(folder / "rows.csv")
    model.learn_many(table[["a", "b", "user"]][800:], table.y[800:])
    assert model.n_rows == 900


def test_a_saved_estimator_of_format_1_still_takes_a_quoted_number_for_a_category():
    model = load(RELEASED / "saved.safetensors")
    quoted, other = ({"a": a, "b": 1.0, "city": "Namur"} for a in ("10.5", "never seen"))
    assert model.predict_one(quoted) == model.predict_one(other)


def test_a_column_that_was_learned_inside_mongodbs_wrapper_is_still_read():
    schema = Schema({"qty.$numberLong": Column("number")})
    features = schema.conform(Batch(("qty",), np.array([[3.0]])))
    assert (features.row(0), features.faults) == ({"qty.$numberLong": 3.0}, {})
