"""A linear model takes large batches from a file. That changes only how fast it learns."""

import numpy as np
import pandas as pd
import pytest

from online_sqn.pipeline.intake import Intake
from tests.support import tables
from tests.support.cli import inspect, learn, run

ROWS = 30_000
LINEAR = ("--target", "y", "--hidden", 0)


@pytest.fixture
def rows():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.normal(size=ROWS), "c": random.choice(["a", "b"], ROWS)})
    return frame.assign(y=frame.x + random.normal(size=ROWS))


def test_the_final_score_weighs_all_parts_of_the_file_alike(rows, tmp_path):
    rows.loc[:2000, "y"] *= 5
    design = np.column_stack([np.ones(ROWS), rows.x, rows.c == "a"])
    rmse = np.sqrt(np.linalg.lstsq(design, rows.y)[1][0] / ROWS)
    found = learn(tables.saved(rows, tmp_path / "rows.csv"), tmp_path / "store", *LINEAR).json
    assert found["metrics"]["rmse"] == pytest.approx(rmse, rel=0.01)


def test_later_good_rows_do_not_hide_a_run_of_bad_ones(rows, tmp_path):
    rows["x"] = rows.x.astype(object)
    rows.loc[3000:5000, "x"] = np.inf
    path = tables.saved(rows, tmp_path / "rows.csv")
    options = (*LINEAR, "--max-rejected", 0.2)
    stopped = run("learn", path, "--store", tmp_path / "store", *options, status=1)
    assert "1,096 of the last 4,096 rows were rejected" in stopped.err


def test_a_run_that_fails_keeps_nearly_all_the_rows_before_the_bad_one(rows, tmp_path):
    rows.loc[9000, "x"] = np.inf
    path = tables.saved(rows, tmp_path / "rows.csv")
    run("learn", path, "--store", tmp_path / "store", *LINEAR, "--on-error", "fail", status=1)
    assert inspect(tmp_path / "store")["rows"] == 8192


@pytest.mark.parametrize(("width", "is_large"), [(1, True), (5000, False)])
def test_a_batch_grows_only_if_its_dropped_columns_are_short(
    rows, width, is_large, tmp_path, monkeypatch
):
    sizes = []
    take = Intake.take

    def noting(self, chunk):
        sizes.append(len(chunk.batch))
        take(self, chunk)

    monkeypatch.setattr(Intake, "take", noting)
    rows[:6000].assign(body="w" * width).to_parquet(tmp_path / "rows.parquet")
    learn(tmp_path / "rows.parquet", tmp_path / "store", *LINEAR, "--drop", "body")
    assert (max(sizes) > 2048) == is_large
