"""What the first rows decide, and where they would mislead."""

import numpy as np
import pandas as pd
import pytest

from online_sqn import ELMRegressor, SQNRegressor, load
from tests.support import tables
from tests.support.cli import inspect, learn
from tests.support.tables import LINEAR


def explained(predicted, y):
    return 1 - np.var(predicted - y) / np.var(y)


@pytest.mark.slow
@pytest.mark.parametrize("by", ["shop", "age"])
def test_a_sorted_file_learns_as_well_as_a_shuffled_one(by, store, tmp_path):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"shop": random.integers(4, size=6000), "age": random.random(6000)})
    table["y"] = (table.age - 0.5) * (table.shop - 1.5) + np.cos(6 * table.age)
    table["shop"] = "shop " + table.shop.map("ABCD".__getitem__)
    path = tables.saved(table.sort_values(by), tmp_path / "sorted.csv")
    assert learn(path, store, "--target", "y").json["rows"] == 6000
    assert explained(load(store).predict_many(table.drop(columns="y")), table.y) > 0.99


@pytest.mark.slow
def test_a_file_in_no_order_gets_the_layer_of_its_first_rows(store, tmp_path):
    table, model = tables.regression(5000), ELMRegressor(32)
    learn(tables.saved(table, tmp_path / "rows.csv"), store, "--target", "y", "--hidden", 32)
    model.learn_many(X := table.drop(columns="y"), table.y)
    np.testing.assert_allclose(load(store).predict_many(X), model.predict_many(X), atol=1e-8)


def test_a_file_that_is_sorted_by_an_amount_is_a_regression(store, tmp_path):
    table = tables.regression(3000).assign(y=lambda t: np.maximum(t.index - 1200, 0))
    learn(tables.saved(table, tmp_path / "rows.csv"), store, *LINEAR)
    assert inspect(store)["task"] == "regression"


@pytest.mark.slow
def test_a_wild_value_in_the_warm_up_does_not_flatten_its_column():
    X, model = np.random.default_rng(0).normal(size=(5000, 3)), ELMRegressor()
    y = X[:, 0] ** 2 + X[:, 1]
    X[5, 0] = -9999
    model.learn_many(X, y)
    assert explained(model.predict_many(X[10:]), y[10:]) > 0.98


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["02134", "01002", "10001", "00501"], [3, 9, 1, 4]),
        ([*"012" * 5, "3+"], [*[0, 1, 2] * 5, 9]),
        (["$5.00", " $ -   ", "$2.50"], [5, 0, 2.5]),
    ],
    ids=["codes", "bounds", "accounting"],
)
def test_codes_bounds_and_accounting_zeros_are_learned_in_full(cells, values, store, tmp_path):
    table = pd.DataFrame({"x": cells * 20, "y": values * 20})
    path = tables.saved(table, tmp_path / "rows.csv")
    assert learn(path, store, *LINEAR, "--task", "regression").json["rejected"] == 0
    np.testing.assert_allclose(tables.predictions(store, path).prediction, table.y, atol=1e-8)


def test_amounts_with_a_unit_are_reported(store, tmp_path):
    table = tables.regression(300).assign(mass=lambda t: (t.index % 50).map("{}.5 kg".format))
    done = learn(tables.saved(table, tmp_path / "rows.csv"), store, *LINEAR)
    assert 'Column "mass" holds texts such as "0.5 kg"' in done.err


def test_eighths_are_not_taken_for_thousands(store, tmp_path):
    rates = [10 + at / 8 for at in range(40) if at % 2 or at % 8 == 0]
    path = tmp_path / "rates.tsv"
    path.write_text("rate\ty\n" + "".join(f"{rate:g}\t{8 * rate:g}\n" for rate in rates))
    assert "--decimal" in learn(path, store, *LINEAR, status=1).err


def test_a_model_of_an_array_reads_that_array_from_a_file(tmp_path):
    X, model = np.random.default_rng(0).normal(size=(50, 3)), SQNRegressor()
    model.learn_many(X, X @ [1, 2, 3])
    model.save(tmp_path / "model")
    np.save(tmp_path / "rows.npy", X)
    found = tables.predictions(tmp_path / "model", tmp_path / "rows.npy").prediction
    np.testing.assert_allclose(found, model.predict_many(X), atol=1e-9)
