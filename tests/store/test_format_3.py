"""What was stored in format 3 opens whole, and learning goes on from it.

Each store in format-3/ read the first 800 of the 900 rows of rows.csv. expected.csv has its
predictions for the other 100, then and after all the rows. "renewed" was made with a sample of 512
rows in place of 65,536. None of these files may be made again.
"""

import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from online_sqn import load
from online_sqn.store.reading import load_snapshot
from tests.serving import running
from tests.support import tables
from tests.support.cli import inspect, learn, run

RELEASED = Path(__file__).with_name("format-3")
OPTIONS = {
    "history": ["--probabilities"],
    "saved": ["--probabilities"],
    "poisson": ["--quantile", 0.9],
}


@pytest.fixture
def rows():
    return pd.read_csv(RELEASED / "rows.csv", dtype={"code": str})


def assert_predicts_as_released(location, column, rows, folder):
    later = tables.saved(rows[800:], folder / "later.csv")
    found = tables.predictions(location, later, *OPTIONS.get(column.split()[0], ())).iloc[:, -1]
    # A learned layer is computed in float32, whose rounding depends on the machine.
    expected = pd.read_csv(RELEASED / "expected.csv")[column]
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["poisson", "history", "adaptive", "renewed"])
def test_a_store_predicts_as_it_did_and_resumes_its_file(name, rows, tmp_path):
    store = shutil.copytree(RELEASED / name, tmp_path / name)
    assert_predicts_as_released(store, name, rows, tmp_path)
    assert "a" in inspect(store)["importance"]
    assert learn(RELEASED / "rows.csv", store).json["rows"] == 100
    assert inspect(store)["rows"] == 900
    if name in ("history", "adaptive"):
        in_april = rows.assign(when="2026-04-01T00:00:00+01:00")
        assert_predicts_as_released(store, f"{name} after", in_april, tmp_path)


def test_a_store_keeps_its_pin_its_exclusion_its_ids_and_its_profile(rows, tmp_path):
    store = shutil.copytree(RELEASED / "linear", tmp_path / "store")
    assert learn(RELEASED / "rows.csv", store).json["rows"] == (rows.city[800:] != "Liège").sum()
    assert_predicts_as_released(store, "linear", rows, tmp_path)
    assert set(load_snapshot(store).predictor.profile.features["code"].values.common) == {
        "3.1",
        "3.10",
        "007",
    }
    run("snapshots", "unpin", store)
    assert_predicts_as_released(store, "linear after", rows, tmp_path)


def test_a_saved_estimator_predicts_as_it_did_and_goes_on(rows, tmp_path):
    assert_predicts_as_released(RELEASED / "saved.safetensors", "saved", rows, tmp_path)
    model = load(RELEASED / "saved.safetensors")
    model.learn_many(rows[["a", "b", "city"]][800:], rows.kind[800:])
    assert model.n_rows == 900


def test_rows_that_waited_in_a_servers_join_still_get_their_labels(rows, tmp_path, monkeypatch):
    """The log has 300 rows, with 0 for a gap, and the labels of the first 200."""
    store = shutil.copytree(RELEASED / "joined-log", tmp_path / "store")
    table = rows[["a", "b", "city", "y"]][:300].fillna(0)
    a_day_after_the_log = 1_790_000_000 + 86_400
    started = time.monotonic()
    monkeypatch.setattr(time, "time", lambda: a_day_after_the_log + time.monotonic() - started)
    with running.learning(store, "--learn") as client:
        labels = [{"id": f"r{at}", "y": y} for at, y in table.y[200:].items()]
        client.post("/learn", json=labels).raise_for_status()
    found = tables.predictions(store, tables.saved(table, tmp_path / "rows.csv")).prediction
    np.testing.assert_allclose(found, tables.lstsq_predictions(table), atol=1e-8)
