"""`predict --quantile`."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from tests.support import tables
from tests.support.cli import learn, run
from tests.support.tables import LINEAR

READERS = {
    "csv": pd.read_csv,
    "jsonl": partial(pd.read_json, lines=True),
    "parquet": pd.read_parquet,
}


@pytest.fixture
def path(store, tmp_path):
    learn(tables.saved(tables.regression(1000, seed=1), tmp_path / "train.csv"), store, *LINEAR)
    return tables.saved(tables.regression(2000), tmp_path / "test.csv")


def flags(*levels):
    return [f"--quantile={level}" for level in levels]


@pytest.mark.slow
@pytest.mark.parametrize("form", READERS)
def test_targets_are_below_each_quantile_as_often_as_it_says(form, path, store, tmp_path):
    output = tmp_path / f"out.{form}"
    run("predict", store, path, *flags("0.90", ".05", 0.5), "--output", output)
    found = READERS[form](output)
    assert list(found) == ["prediction", "quantile.0.9", "quantile.0.05", "quantile.0.5"]
    below = found.iloc[:, 1:].ge(pd.read_csv(path).y, axis=0).mean()
    assert below.tolist() == pytest.approx([0.9, 0.05, 0.5], abs=0.04)


def test_quantiles_go_with_an_interval_and_are_empty_in_a_bad_row(path, store):
    path.write_text("a,b,c,city\n1,0,0,Ghent\noops,0,0,Ghent\n2,0,0,Namur\n")
    found = tables.predictions(store, path, "--interval", 0.8, *flags(0.1, 0.9))
    np.testing.assert_allclose(found[["quantile.0.1", "quantile.0.9"]], found[["lower", "upper"]])
    assert found["quantile.0.1"].isna().tolist() == [False, True, False]


def test_a_file_of_no_rows_gets_the_header(path, store):
    path.write_text("a,b,c,city\n")
    assert run("predict", store, path, *flags(0.5)).out == "prediction,quantile.0.5\n"


def test_levels_can_come_from_a_file_or_a_variable(path, store, tmp_path, monkeypatch):
    config = tmp_path / "options.toml"
    config.write_text("quantile = [0.1, 0.9]")
    found = tables.predictions(store, path, "--config", config)
    monkeypatch.setenv("ONLINE_SQN_QUANTILE", "0.1\n0.9")
    assert list(found) == ["prediction", "quantile.0.1", "quantile.0.9"]
    assert tables.predictions(store, path).equals(found)


def test_bad_levels_are_a_usage_error_before_anything_is_written(path, store, tmp_path):
    output = tmp_path / "out.csv"
    for options, said in [
        *((flags(level), "between 0 and 1") for level in (0, 1, "nan", "median")),
        (flags(0.5, "0.50"), "twice"),
        (flags(*np.linspace(0.1, 0.9, 101)), "at most 100"),
        ([*flags(0.5), "--id", "quantile.0.5"], "is the name of a result"),
    ]:
        assert said in run("predict", store, path, *options, "--output", output, status=2).err
    assert not output.exists()


def test_a_classifier_has_no_quantiles(store, tmp_path):
    path = tables.saved(tables.classification(100), tmp_path / "rows.csv")
    learn(path, store, *LINEAR)
    assert (
        "--quantile is for a regression" in run("predict", store, path, *flags(0.5), status=2).err
    )
