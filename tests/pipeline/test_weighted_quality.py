"""Measures go by the rows' weights, and counts go by rows."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn import metrics

from online_sqn.batch import Batch
from online_sqn.features.columns.cells import Cells
from online_sqn.monitoring.join_stats import JoinStats
from online_sqn.monitoring.measures import CLASS_MEASURES
from online_sqn.pipeline.join.served import ServedQuality
from online_sqn.store.score_histogram import ScoreHistogram, combined
from tests.support import tables
from tests.support.cli import inspect, learn, run

WEIGHTED = ("--target", "y", "--weight", "w", "--hidden", 0)


def clicks(rows, seed=0):
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"x": random.standard_normal(rows)})
    return table.assign(y=(random.random(rows) < 1 / (1 + np.exp(4 - table.x))).astype(int))


def downsampled(table):
    kept = table[(table.y == 1) | (table.index % 10 == 0)]
    return kept.assign(w=np.where(kept.y, 1, 10))


def two_class_metrics(truth, probabilities, weights):
    choices = probabilities >= 0.5
    by_weight = {"sample_weight": weights}
    return {
        "accuracy": metrics.accuracy_score(truth, choices, **by_weight),
        "log_loss": metrics.log_loss(truth, probabilities, **by_weight),
        "roc_auc": metrics.roc_auc_score(truth, probabilities, **by_weight),
        "average_precision": metrics.average_precision_score(truth, probabilities, **by_weight),
        "precision": metrics.precision_score(truth, choices, zero_division=0, **by_weight),
        "recall": metrics.recall_score(truth, choices, **by_weight),
    }


def test_downsampled_rows_report_the_quality_on_all_rows(store, tmp_path):
    table = downsampled(clicks(40_000))
    result = learn(tables.saved(table, tmp_path / "rows.csv"), store, *WEIGHTED).json
    new = tables.saved(clicks(20_000, seed=1), tmp_path / "new.csv")
    real = run("evaluate", store, new, "--json").json
    assert result["rows"] == len(table)
    assert result["metrics_rows"] <= len(table)
    for reported in (result, inspect(store)):
        assert reported["metrics"]["log_loss"] == pytest.approx(real["metrics"]["log_loss"], 0.2)
        assert reported["positive_share"] == pytest.approx(real["positive_share"], 0.2)


def test_evaluate_weighs_classes_as_scikit_learn_does(store, tmp_path):
    table = tables.regression(400)
    table = table.assign(y=(table.y + table.c**2 > 2).astype(int), w=np.arange(400) % 5 / 1000)
    source = tables.saved(table, tmp_path / "rows.csv")
    learn(source, store, *WEIGHTED)
    probabilities = tables.predictions(store, source, "--probabilities").iloc[:, -1]
    result = run("evaluate", store, source, "--json").json
    assert result["rows"] == 400
    assert result["metrics"] == pytest.approx(two_class_metrics(table.y, probabilities, table.w))


def test_evaluate_weighs_numbers_as_scikit_learn_does(store, tmp_path):
    table = tables.regression(400).assign(w=np.arange(400) % 5)
    source = tables.saved(table, tmp_path / "rows.csv")
    learn(source, store, *WEIGHTED)
    found = tables.predictions(store, source, "--interval", 0.9)
    pair = (table.y, found.prediction)
    wanted = {
        "mae": metrics.mean_absolute_error(*pair, sample_weight=table.w),
        "rmse": metrics.mean_squared_error(*pair, sample_weight=table.w) ** 0.5,
        "r2": metrics.r2_score(*pair, sample_weight=table.w),
        "interval_coverage": np.average(table.y.between(found.lower, found.upper), weights=table.w),
        "interval_width": np.average(found.upper - found.lower, weights=table.w),
    }
    assert run("evaluate", store, source, "--json").json["metrics"] == pytest.approx(wanted)
    weightless = tables.saved(table.assign(w=0), tmp_path / "weightless.csv")
    assert "weight is 0" in run("evaluate", store, weightless, status=1).err


def test_served_answers_are_weighted():
    probabilities = np.array([0.9, 0.7, 0.6, 0.3, 0.2, 0.1])
    truth = np.array([1, 0, 1, 1, 0, 1])
    weights = np.array([1, 5, 2, 1, 7, 0]) / 100
    answers = [
        json.dumps({"prediction": round(p), "probabilities": {"0": 1 - p, "1": p}})
        for p in probabilities.tolist()
    ]
    stats = JoinStats(label_wait=1, memory_limit=1)
    targets = Cells.of(Batch(("y",), truth[:, None].astype(float)), "y")
    ServedQuality(stats, "classification").score(pa.array(answers), targets, weights)
    assert stats.served.rows == 5
    wanted = two_class_metrics(truth, probabilities, weights)
    assert CLASS_MEASURES.of(stats.served) == pytest.approx(wanted)


def test_a_histogram_ages_by_rows():
    histogram = ScoreHistogram.of(np.array([1.0, -1]), np.array([True, False]), np.array([1.0, 99]))
    assert combined(histogram, histogram, 0.5).rows == 3
    assert histogram.positive_share == 0.01
