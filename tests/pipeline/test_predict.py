"""`predict` and `evaluate`."""

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from online_sqn import SQNClassifier, load
from online_sqn.pipeline.commands.predict import ServedModel
from online_sqn.pipeline.commands.result_table import Wanted
from tests.support import tables
from tests.support.cli import learn, run
from tests.support.tables import LINEAR


@pytest.fixture
def path(store, tmp_path):
    learn(tables.saved(tables.regression(500, seed=1), tmp_path / "train.csv"), store, *LINEAR)
    return tables.saved(tables.regression(2000), tmp_path / "test.csv")


def test_every_input_row_has_an_output_row_with_its_id_as_written(path, store):
    path.write_text("id,a,b,c,city\n007,1,0,0,Mons\n1.50,oops,0,0,Ghent\n=1+1,2,0,0,Mons\n")
    done = run("predict", store, path, "--id", "id")
    rows = [line.split(",") for line in done.out.splitlines()]
    assert [row[0] for row in rows] == ["id", "007", "1.50", "'=1+1"]
    assert (rows[0][1], rows[2][1]) == ("prediction", "")
    assert float(rows[3][1]) - float(rows[1][1]) == pytest.approx(2, abs=0.02)
    assert "line 3" in done.err
    assert "does not know" not in done.err


def test_intervals_cover_and_regression_metrics_are_scikit_learns(path, store):
    y, found = pd.read_csv(path).y, tables.predictions(store, path, "--interval", 0.9)
    assert y.between(found.lower, found.upper).mean() == pytest.approx(0.9, abs=0.03)
    assert run("evaluate", store, path, "--json", "--batch-size", 77).json[
        "metrics"
    ] == pytest.approx(
        {
            "mae": metrics.mean_absolute_error(y, found.prediction),
            "rmse": metrics.root_mean_squared_error(y, found.prediction),
            "r2": metrics.r2_score(y, found.prediction),
            "interval_coverage": y.between(found.lower, found.upper).mean(),
            "interval_width": (found.upper - found.lower).mean(),
        }
    )


def test_a_saved_classifier_is_scored_as_scikit_learn_does(tmp_path):
    table, model = tables.classification(400).replace({"y": {"up": "1"}}), SQNClassifier()
    model.learn_many(X := table.drop(columns="y"), table.y)
    model.save(saved := tmp_path / "model")
    path = tables.saved(table, tmp_path / "rows.csv")
    shares = tables.predictions(saved, path, "--probabilities").drop(columns="prediction")
    np.testing.assert_allclose(shares, model.predict_proba_many(X), atol=1e-12)
    assert run("evaluate", saved, path, "--target", "y", "--json").json["metrics"] == pytest.approx(
        {
            "accuracy": metrics.accuracy_score(table.y, model.predict_many(X)),
            "log_loss": metrics.log_loss(table.y, shares),
        }
    )


@pytest.mark.parametrize("name", ["out.csv", "out.jsonl", "out.parquet"])
def test_the_output_format_follows_the_extension(name, path, store, tmp_path):
    run("predict", store, path, "--output", output := tmp_path / name)
    read = {".csv": pd.read_csv, ".parquet": pd.read_parquet}.get(output.suffix)
    found = read(output) if read else pd.read_json(output, lines=True)
    np.testing.assert_allclose(
        found.prediction, load(store).predict_many(pd.read_csv(path)), atol=1e-9
    )


def test_missing_columns_are_never_passed_over_in_silence(path, store):
    path.write_text("a,b,city\n1,2,Ghent\n")
    assert 'lacks "c"' in run("predict", store, path).err
    assert 'no column "y"' in run("evaluate", store, path, status=2).err
    path.write_text("p,q\n1,2\n")
    assert "none of the model's columns" in run("predict", store, path, status=1).err


def test_the_input_is_never_overwritten(path, store):
    before = path.read_bytes()
    run("predict", store, path, "--output", path, status=2)
    assert path.read_bytes() == before


def test_a_scorer_follows_a_store_that_takes_the_place_of_its_own(store, tmp_path):
    for place, rows in ((store, 50), (tmp_path / "next", 80)):
        learn(f"generator:linear?rows={rows}", place, "--hidden", 0)
    model = ServedModel(str(store), None, Wanted())
    store.rename(tmp_path / "old")
    (tmp_path / "next").rename(store)
    model.follow()
    assert model.predictor.coefficients()[0] == pytest.approx(load(store).coefficients)
