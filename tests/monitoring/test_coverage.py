"""The coverage and the width of a regression's 90% interval."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from online_sqn.batch import Batch
from online_sqn.features.examples import Examples
from online_sqn.features.losses.squared import SquaredLoss
from online_sqn.model.predictions import Predictions
from online_sqn.monitoring.learner import export_metrics
from online_sqn.monitoring.measures import NUMBER_MEASURES
from online_sqn.monitoring.page.render import render_page
from online_sqn.monitoring.page.state import StoreState
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.scoring.interval_sampler import IntervalSampler
from online_sqn.store.history import History, Point, Tally
from online_sqn.store.interval_sums import IntervalSums, summed
from online_sqn.store.reading import load_snapshot
from tests.serving.running import client_of, samples
from tests.store.test_released import STATEFUL
from tests.support import tables
from tests.support.cli import inspect, learn, run
from tests.support.tables import LINEAR

KEYS = {"interval_coverage", "interval_width"}
NORMAL_WIDTH = 2 * norm.ppf(0.95)


def about_zero(deviations):
    scores = np.zeros((len(deviations), 1))
    return Predictions(SquaredLoss("squared"), scores, (), np.asarray(deviations, float))


class Spreads:
    """A predictor of 0, with a row's one feature as its deviation. It notes what it is asked."""

    classes = ()

    def __init__(self):
        self.asked = []

    def predict(self, features, *, deviations, prepared):
        self.asked.append(features.numbers[:, 0])
        return about_zero(features.numbers[:, 0])


def measured(deviations, targets, weights, sizes):
    """The sums and the predictor, after a sampler has seen these rows in batches of those sizes."""
    examples = Examples(Batch(("x",), deviations[:, None]), targets, (), weights)
    sampler = IntervalSampler()
    predictor = Spreads()
    sums = None
    for end, size in zip(np.cumsum(sizes), sizes, strict=True):
        sums = summed(sums, sampler.measure(predictor, examples.take(slice(end - size, end))))
    return sums, predictor


def test_a_target_on_a_bound_is_covered_and_rows_count_by_weight():
    predictions = about_zero([1, 1, 1, 3])
    lower, upper = predictions.interval(0.9)
    targets = np.array([lower[0], upper[1], np.nextafter(upper[2], 9), -9])
    sums = IntervalSums.of(predictions, targets, np.array([1.0, 2, 3, 4]))
    wanted = {"interval_coverage": 0.3, "interval_width": 1.8 * NORMAL_WIDTH}
    assert sums.metrics() == pytest.approx(wanted)


def test_rows_without_finite_bounds_are_left_out():
    sums = IntervalSums.of(about_zero([1, np.inf, np.nan]), np.zeros(3), np.ones(3))
    assert sums.metrics() == pytest.approx({"interval_coverage": 1, "interval_width": NORMAL_WIDTH})
    assert IntervalSums.of(about_zero([np.inf]), np.zeros(1), np.ones(1)) is None
    assert (
        IntervalSums.of(replace(about_zero([1]), deviations=None), np.zeros(1), np.ones(1)) is None
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [4, 256, 2048, 32_768])
def test_the_sample_is_small_and_fair_to_early_rows_and_to_a_cycle(size):
    rows = 2**17
    at = np.arange(rows)
    # The first rows, which are sampled most, are never covered. Nor is every fourth row.
    targets = np.where((at < rows / 8) | (at % 4 == 0), 100.0, 0.0)
    deviations = 1.0 + at % 2
    weights = 1.0 + at % 3
    sums, predictor = measured(deviations, targets, weights, [size] * (rows // size))
    found = sums.metrics()
    coverage = np.average(targets == 0, weights=weights)
    assert found["interval_coverage"] == pytest.approx(coverage, abs=0.04)
    assert found["interval_width"] == pytest.approx(1.5 * NORMAL_WIDTH, rel=0.03)
    assert sum(map(len, predictor.asked)) < rows / 16
    assert max(map(len, predictor.asked)) <= 1024


def test_the_sample_is_the_same_each_time_and_has_all_the_first_rows():
    rows = np.arange(1.0, 20_001)
    asked = [measured(rows, rows, rows, [100] * 200)[1].asked for _ in range(2)]
    first, second = map(np.concatenate, asked)
    np.testing.assert_array_equal(first, second)
    np.testing.assert_array_equal(np.sort(first[:1000]), rows[:1000])


def test_evaluate_measures_the_interval_that_predict_gives(tmp_path):
    store = tmp_path / "store"
    learn(tables.saved(tables.regression(300), tmp_path / "past.csv"), store, *LINEAR)
    table = tables.regression(3000, seed=1)
    table["y"] += 0.1 * table.c
    source = tables.saved(table, tmp_path / "new.csv")
    found = tables.predictions(store, source, "--interval", 0.9)
    coverage = table.y.between(found.lower, found.upper).mean()
    width = (found.upper - found.lower).mean()
    assert coverage < 0.85
    said = f"90% interval coverage {coverage:.2%}, mean interval width {width:.4g}."
    assert said in run("evaluate", store, source).out


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        ("--hidden", 0),
        ("--hidden", 16, "--layer", "sampled"),
        ("--hidden", 0, "--adapt"),
        ("--hidden", 0, "--predictions", "backtest.csv"),
    ],
    ids=["linear", "layer", "adaptive", "backtest"],
)
def test_learn_and_the_store_report_the_coverage_before_learning(options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = learn("generator:linear?rows=3000&features=2", "store", *options).json
    assert result["metrics_method"] == "test-then-train"
    # The generator's noise is standard normal.
    for metrics in (result["metrics"], inspect("store")["metrics"]):
        assert metrics["interval_coverage"] == pytest.approx(0.9, abs=0.04)
        assert metrics["interval_width"] == pytest.approx(NORMAL_WIDTH, rel=0.1)


def test_there_is_no_coverage_without_intervals(tmp_path):
    store = tmp_path / "store"
    held_out = learn(tables.saved(tables.regression(200), tmp_path / "a.csv"), store, *LINEAR).json
    assert held_out["metrics_method"] == "held-out"
    assert held_out["metrics"].keys() == {"mae", "rmse", "r2"}
    classes = learn("generator:classification?rows=200", tmp_path / "classes", "--hidden", 0).json
    assert classes["metrics"].keys() == {"accuracy", "log_loss"}


def test_a_released_store_has_no_coverage_until_it_learns_more(tmp_path):
    store = shutil.copytree(STATEFUL / "half-life", tmp_path / "store")
    assert inspect(store)["metrics"].keys() == {"mae", "rmse", "r2"}
    page = render_page(str(store), StoreState(load_snapshot(store)))
    assert b"interval coverage" not in page
    source = STATEFUL / "rows.csv"
    assert run("evaluate", store, source, "--json").json["metrics"].keys() >= KEYS
    result = learn(source, store).json
    assert result["rows"] < len(pd.read_csv(source))
    # The earlier rows must not count as not covered.
    coverage = result["metrics"]["interval_coverage"]
    assert inspect(store)["metrics"]["interval_coverage"] == pytest.approx(coverage)


def test_recent_coverage_goes_back_until_it_has_enough_intervals():
    sampled = [IntervalSums(300, 3000, covered, 3000) for covered in (0, 3000, 1500)]
    points = [Point(0, 1, 3000, Tally(3000, intervals=sums)) for sums in (*sampled, None)]
    recent = History(tuple(points)).recent
    assert recent.rows == 3000
    assert NUMBER_MEASURES.of(recent)["interval_coverage"] == 0.75


def test_the_metrics_favour_recent_rows_and_have_no_baseline():
    older = Tally(100, intervals=IntervalSums(100, 100, 100, 100))
    newer = Tally(100, intervals=IntervalSums(100, 100, 70, 400))
    progress = Progress(measures=NUMBER_MEASURES, recent=Tally(100))
    with export_metrics(progress, "127.0.0.1", 0) as url, client_of(url) as client:
        assert "interval" not in client.get("/metrics").text
        progress.recent = older.plus(newer, decay=0.5)
        found = {key: value for key, value in samples(client).items() if "interval" in key[0]}
    assert found == pytest.approx(
        {("recent_interval_coverage", "model"): 0.8, ("recent_interval_width", "model"): 3}
    )
