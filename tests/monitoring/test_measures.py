"""ROC AUC, average precision, precision and recall, against scikit-learn's."""

import tracemalloc
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn import metrics

from online_sqn.errors import OnlineSQNError
from online_sqn.monitoring.measures import CLASS_MEASURES
from online_sqn.pipeline.scoring import sorted_scores
from online_sqn.pipeline.scoring.sorted_scores import SortedScores
from online_sqn.store.history import History
from online_sqn.store.score_histogram import ranking_metrics
from tests.monitoring.scoring import board, feed, logistic_rows
from tests.support import tables
from tests.support.cli import inspect, learn, run


def reference(truth, probabilities, threshold=0.5, weights=None):
    flagged, weighted = probabilities >= threshold, {"sample_weight": weights}
    return {
        "accuracy": metrics.accuracy_score(truth, flagged, **weighted),
        "log_loss": metrics.log_loss(truth, probabilities, **weighted),
        "roc_auc": metrics.roc_auc_score(truth, probabilities, **weighted),
        "average_precision": metrics.average_precision_score(truth, probabilities, **weighted),
        "precision": metrics.precision_score(truth, flagged, zero_division=0, **weighted),
        "recall": metrics.recall_score(truth, flagged, **weighted),
    }


def assert_close(found, wanted):
    """Only the two that rank rows are approximate."""
    assert found.keys() == wanted.keys()
    tolerances = {"roc_auc": 1e-3, "average_precision": 6e-3}
    for name, value in wanted.items():
        assert found[name] == pytest.approx(value, abs=tolerances.get(name, 1e-9)), name


@pytest.mark.slow
@pytest.mark.parametrize(("bias", "slope"), [(0, 0.3), (0, 8), (-6, 2), (-7, 1), (4, 2)])
@pytest.mark.parametrize("classes", [(0, 1), ("fraud", "legit")])
def test_a_learners_measures_are_scikit_learns(bias, slope, classes):
    log_odds, truth = logistic_rows(60_000, bias, slope)
    log_odds = log_odds.clip(-30, 30)
    progress, scoreboard = board()
    feed(progress, scoreboard, log_odds, truth, classes)
    assert progress.positive_class in (1, "fraud")
    assert_close(CLASS_MEASURES.of(progress.overall), reference(truth, expit(log_odds)))


def test_snapshots_add_up_and_the_recent_measures_decay():
    log_odds, truth = logistic_rows(12_000, 0, 2)
    log_odds[9_000:] *= -1
    progress, scoreboard = board(rows_before=0)
    history = History()
    for rows in np.split(np.arange(12_000), 4):
        feed(progress, scoreboard, log_odds[rows], truth[rows], batch=500)
        history = history.plus(scoreboard.history())
        scoreboard.start_over()
    # The batches that began within the warm-up are left out.
    assert_close(CLASS_MEASURES.of(history.total), reference(truth[1500:], expit(log_odds[1500:])))
    weights = 0.5 ** ((23 - np.arange(12_000) // 500) * 500 / 2000)
    wanted = reference(truth, expit(log_odds), weights=weights)
    assert_close(CLASS_MEASURES.of(progress.recent), wanted)
    assert CLASS_MEASURES.of(history.recent)["roc_auc"] == pytest.approx(
        wanted["roc_auc"], abs=5e-4
    )


@pytest.mark.parametrize("batch", [100, 50_000])
def test_a_long_stretch_keeps_its_latest_rows_apart(batch):
    log_odds, truth = logistic_rows(100_000, 0, 4)
    log_odds[:-4000] *= -1
    progress, scoreboard = board()
    progress.rows_learned = 10**7
    feed(progress, scoreboard, log_odds, truth, batch=batch)
    history = scoreboard.history()
    assert history.recent.rows == 2000
    assert CLASS_MEASURES.of(history.recent)["accuracy"] > 0.8
    assert sum(point.learned for point in history.points) == 100_000
    assert sum(point.tally.rows for point in history.points) == 100_000


def test_recent_rows_hold_enough_of_a_rare_class():
    progress, scoreboard = board()
    feed(progress, scoreboard, *logistic_rows(300_000, -7, 1))
    assert 100 < progress.recent.baseline_error < 200
    assert 80 < scoreboard.history().recent.baseline_error < 130


def test_a_third_class_ends_the_two_class_measures(tmp_path):
    table = tables.classification(6000)
    two = tables.saved(table[table.y != "flat"], tmp_path / "two.csv")
    store = tmp_path / "store"
    assert "roc_auc" in learn(two, store, *tables.LINEAR).json["metrics"]
    three = learn(tables.saved(table, tmp_path / "three.csv"), store, "--batch-size", 500).json
    for result in (three, inspect(store)):
        assert result["metrics"].keys() == {"accuracy", "log_loss"}
        assert "positive_class" not in result


@pytest.mark.slow
@pytest.mark.parametrize("decimals", [0, 2, 12])
@pytest.mark.parametrize("rows_in_memory", [50, 999, 10**6])
def test_sorted_scores_are_exact_with_ties_and_on_disk(decimals, rows_in_memory, monkeypatch):
    monkeypatch.setattr(sorted_scores, "ROWS_IN_MEMORY", rows_in_memory)
    log_odds, truth = logistic_rows(3000, -2, 1)
    scores = log_odds.round(decimals)
    with closing(SortedScores()) as ordered:
        for rows in np.array_split(np.arange(3000), 23):
            ordered.add(scores[rows], truth[rows])
        found = ranking_metrics(ordered.blocks())
    assert found["roc_auc"] == pytest.approx(metrics.roc_auc_score(truth, scores), abs=1e-12)
    wanted = metrics.average_precision_score(truth, scores)
    assert found["average_precision"] == pytest.approx(wanted, abs=1e-12)


@pytest.mark.slow
def test_sorting_ten_times_the_scores_takes_no_more_memory(monkeypatch):
    monkeypatch.setattr(sorted_scores, "ROWS_IN_MEMORY", 10_000)

    def peak(batches):
        tracemalloc.start()
        with closing(SortedScores()) as ordered:
            for seed in range(batches):
                ordered.add(*logistic_rows(5000, 0, 1, seed))
            ranking_metrics(ordered.blocks())
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(80) < 1.3 * peak(8)


def test_no_room_to_sort_names_the_remedy(monkeypatch, tmp_path):
    monkeypatch.setattr(sorted_scores, "ROWS_IN_MEMORY", 10)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    with pytest.raises(OnlineSQNError, match="TMPDIR"):
        SortedScores().add(*logistic_rows(10, 0, 1))


@pytest.fixture(scope="module")
def payments(tmp_path_factory):
    """A store in which "fraud" is rare and sorts first, its result, and other rows."""
    folder, paths = tmp_path_factory.mktemp("payments"), []
    for seed in (0, 1):
        x, truth = logistic_rows(8000, -5, 2, seed)
        table = pd.DataFrame({"x": x.round(1), "y": np.where(truth, "fraud", "legit")})
        paths.append(tables.saved(table, folder / f"{seed}.csv"))
    return (
        folder / "store",
        run("learn", paths[0], "--store", folder / "store", *tables.LINEAR),
        paths[1],
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("positive", "threshold", "options"),
    [
        ("fraud", 0.5, ()),
        ("fraud", 0.1, ("--threshold", 0.1)),
        ("fraud", 0, ("--threshold", 0)),
        ("fraud", 1, ("--threshold", 1)),
        ("legit", 0.97, ("--threshold", 0.97, "--positive", "LEGIT")),
    ],
)
def test_evaluate_and_predict_agree_with_scikit_learn(payments, positive, threshold, options):
    store, _, path = payments
    said = tables.predictions(store, path, "--probabilities", *options)
    truth, probabilities = pd.read_csv(path).y == positive, said[f"probability.{positive}"]
    assert ((said.prediction == positive) == (probabilities >= threshold)).all()
    result = run("evaluate", store, path, "--json", "--batch-size", 777, *options).json
    assert result["metrics"] == pytest.approx(reference(truth, probabilities, threshold), abs=1e-9)
    assert (result["positive_class"], result["threshold"]) == (positive, threshold)
    assert result["positive_share"] == pytest.approx(truth.mean())


def test_accuracy_comes_last_when_one_class_dominates(payments):
    store, learned, path = payments
    for text in (learned.out, run("evaluate", store, path).out):
        assert ": ROC AUC " in text
        assert text.index("log loss") < text.index("accuracy")
        assert 'The positive class is "fraud"' in text
        assert "Always predicting one class has accuracy 9" in text
    facts = inspect(store)
    assert (facts["positive_class"], next(iter(facts["metrics"]))) == ("fraud", "roc_auc")
    assert 'Predicting "fraud"' in run("predict", store, path, "--threshold", 0.2).err
    assert "lower --threshold" in run("evaluate", store, path, "--threshold", 1).out


@pytest.mark.parametrize(
    ("label", "defined"),
    [("legit", set()), ("fraud", {"average_precision", "precision", "recall"})],
)
def test_a_measure_that_one_class_does_not_define_is_left_out(payments, label, defined, tmp_path):
    (path := tmp_path / "one.csv").write_text(f"x,y\n-9,{label}\n3,{label}\n")
    found = run("evaluate", payments[0], path, "--json").json["metrics"]
    assert found.keys() == {"accuracy", "log_loss"} | defined


@pytest.mark.parametrize("command", ["predict", "evaluate"])
def test_a_threshold_that_cannot_apply_is_refused(payments, command, tmp_path):
    store, _, path = payments
    for value in ("1.5", "-0.1", "nan"):
        run(command, store, path, "--threshold", value, status=2)
    wrong = run(command, store, path, "--threshold", 0.2, "--positive", "spam", status=2)
    assert '"fraud", "legit"' in wrong.err
    for task, said in (("regression", "is a regression"), ("classification", "has 3")):
        rows = tables.saved(getattr(tables, task)(100), tmp_path / f"{task}.csv")
        learn(rows, tmp_path / task, *tables.LINEAR)
        assert said in run(command, tmp_path / task, rows, "--threshold", 0.2, status=2).err
