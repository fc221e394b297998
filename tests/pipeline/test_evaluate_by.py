"""`evaluate --by` gives each segment the measures that its rows would have alone."""

import json
import tracemalloc
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from online_sqn.pipeline.evaluating import segments
from online_sqn.pipeline.scoring import sorted_scores
from online_sqn.pipeline.scoring.sorted_scores import SortedScores, SortingSpace
from tests.history.streams import sales
from tests.pipeline.test_weighted_quality import two_class_metrics
from tests.support import tables
from tests.support.cli import learn, run

ROWS = tables.regression(600)


@pytest.fixture(scope="module")
def linear(tmp_path_factory):
    folder = tmp_path_factory.mktemp("linear")
    learn(tables.saved(ROWS, folder / "rows.csv"), folder / "store", *tables.LINEAR)
    return folder / "store"


def by_value(store, source, column, *options):
    result = run("evaluate", store, source, "--by", column, "--json", *options).json
    return {segment["value"]: segment for segment in result["segments"]}


def rows_by_value(*arguments):
    return {value: segment["rows"] for value, segment in by_value(*arguments).items()}


def test_weighted_numbers_agree_with_scikit_learn_and_come_worst_first(store, tmp_path):
    table = ROWS.assign(w=np.arange(600) % 5)
    learn(tables.saved(table, tmp_path / "old.csv"), store, *tables.LINEAR, "--weight", "w")
    table = table.assign(y=table.y + table.city.map({"Ghent": 1, "Liège": 0, "Namur": 2}))
    source = tables.saved(table, tmp_path / "new.csv")
    table = table.join(tables.predictions(store, source, "--interval", 0.9))
    found = by_value(store, source, " CITY")
    assert list(found) == ["Namur", "Ghent", "Liège"]
    for city, rows in table.groupby("city"):
        pair = (rows.y, rows.prediction)
        covered = rows.y.between(rows.lower, rows.upper)
        wanted = {
            "mae": metrics.mean_absolute_error(*pair, sample_weight=rows.w),
            "rmse": metrics.root_mean_squared_error(*pair, sample_weight=rows.w),
            "r2": metrics.r2_score(*pair, sample_weight=rows.w),
            "interval_coverage": np.average(covered, weights=rows.w),
            "interval_width": np.average(rows.upper - rows.lower, weights=rows.w),
        }
        assert found[city]["metrics"] == pytest.approx(wanted)
        assert found[city]["rows"] == (rows.w > 0).sum()


def test_two_classes_agree_with_scikit_learn_when_scores_go_to_disk(store, tmp_path, monkeypatch):
    table = ROWS.assign(y=(ROWS.y + ROWS.c**2 > 2).astype(int), w=1 + np.arange(600) % 3)
    source = tables.saved(table, tmp_path / "rows.csv")
    learn(source, store, "--target", "y", "--hidden", 0, "--weight", "w")
    table["p"] = tables.predictions(store, source, "--probabilities").iloc[:, -1]
    monkeypatch.setattr(sorted_scores, "ROWS_IN_MEMORY", 100)
    monkeypatch.setattr(segments, "_WAITING_SCORES", 150)
    found = by_value(store, source, "city", "--batch-size", 37)
    lowered = by_value(store, source, "city", "--threshold", 0.2)
    for city, rows in table.groupby("city"):
        assert found[city]["metrics"] == pytest.approx(two_class_metrics(rows.y, rows.p, rows.w))
        recall = metrics.recall_score(rows.y, rows.p >= 0.2, sample_weight=rows.w)
        assert lowered[city]["metrics"]["recall"] == pytest.approx(recall)
    losses = [segment["metrics"]["log_loss"] for segment in found.values()]
    assert losses == sorted(losses, reverse=True)
    # Each of these segments has one class, and so no ROC AUC.
    assert " - " in run("evaluate", store, source, "--by", "y").out


@pytest.mark.parametrize("column", ["a", "city", "y"])
def test_the_whole_is_as_without_segments(column, linear, tmp_path):
    source = tables.saved(ROWS.round(), tmp_path / "rows.csv")
    alone = run("evaluate", linear, source, "--json").json
    split = run("evaluate", linear, source, "--json", "--by", column).json
    assert split.pop("by") == column
    assert sum(segment["rows"] for segment in split.pop("segments")) == 600
    assert split == alone


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_codes_keep_their_text_and_a_gap_is_a_segment(suffix, linear, tmp_path):
    codes = ["007", "7", "3.10", "3.1", "9007199254740993", "9007199254740992", "NA", None]
    table = ROWS.assign(code=codes * 75)
    source = tmp_path / f"rows.{suffix}"
    if suffix == "csv":
        tables.saved(table, source)
    elif suffix == "jsonl":
        table.to_json(source, orient="records", lines=True)
    else:
        table.to_parquet(source)
    assert rows_by_value(linear, source, "code") == dict.fromkeys(codes, 75)
    assert run("evaluate", linear, source, "--by", "code").err == ""


def test_numbers_keep_their_text_past_the_first_megabyte(linear, tmp_path):
    table = pd.concat([ROWS] * 50).assign(release=["3.10", "3.1"] * 15_000)
    source = tables.saved(table, tmp_path / "rows.csv")
    assert rows_by_value(linear, source, "Release") == {"3.10": 15_000, "3.1": 15_000}


def test_long_integers_absent_keys_and_bad_rows(linear, tmp_path):
    records = ROWS[:90].to_dict("records")
    for at, record in enumerate(records[:60]):
        record["user"] = 2**60 + at % 2
    records[0]["a"] = "broken"
    source = tmp_path / "rows.jsonl"
    source.write_text("\n".join(map(json.dumps, records)))
    wanted = {str(2**60): 29, str(2**60 + 1): 30, None: 30}
    assert rows_by_value(linear, source, "user", "--batch-size", 10) == wanted


def test_a_folders_partition_column(linear, tmp_path):
    tables.saved(ROWS[:200], tmp_path / "rows/shop=01/part-0.csv")
    tables.saved(ROWS[200:], tmp_path / "rows/shop=1/part-0.csv")
    assert rows_by_value(linear, tmp_path / "rows", "shop") == {"01": 200, "1": 400}


def test_a_small_segment_is_marked_and_comes_last(linear, tmp_path):
    table = ROWS.assign(shop=["tiny"] * 3 + ["big"] * 597)
    table.loc[:2, "y"] += 100
    source = tables.saved(table, tmp_path / "rows.csv")
    found = by_value(linear, source, "shop")
    assert [(value, each["few_rows"]) for value, each in found.items()] == [
        ("big", False),
        ("tiny", True),
    ]
    lines = run("evaluate", linear, source, "--by", "shop").out.splitlines()
    assert lines[-2].split()[:2] == ['"tiny"', "*3"]
    assert "too few to judge" in lines[-1]


def test_values_and_names_cannot_steer_a_terminal(linear, tmp_path):
    table = ROWS.assign(**{"n\x1b[2J": ["red\x1b[31m", "two\nlines", "\x9b0m"] * 200})
    source = tables.saved(table, tmp_path / "rows.csv")
    out = run("evaluate", linear, source, "--by", "n\x1b[2J", "--against", linear).out
    assert all(line.isprintable() for line in out.split("\n"))
    assert r'"two\nlines"' in out


def test_an_absent_column_and_too_many_values_are_refused(linear, tmp_path):
    table = pd.concat([ROWS] * 2).assign(order=np.arange(1200), note="x" * 2000)
    source = tables.saved(table, tmp_path / "rows.csv")

    def refusal(column):
        return run("evaluate", linear, source, "--by", column, status=2).err

    assert '--by: there is no column "citty". Did you mean "city"?' in refusal("citty")
    assert "more than 1,000 values" in refusal("order")
    assert "longer than the limit" in refusal("note")
    assert "empty" in refusal("")
    assert len(by_value(linear, tables.saved(table[:1000], source), "order")) == 1000


def test_a_history_key_is_split_without_changing_the_history(store, tmp_path):
    rows = sales()
    options = ("--target=units", "--hidden=0", "--l2=1", "--history-by=store")
    learn(tables.saved(rows[:1800], tmp_path / "old.csv"), store, *options)
    source = tables.saved(rows[1800:], tmp_path / "new.csv")
    whole = run("evaluate", store, source, "--json").json
    found = by_value(store, source, "store").values()
    assert len(found) == rows.store.nunique()
    errors = [segment["metrics"]["mae"] for segment in found]
    mean = np.average(errors, weights=[segment["rows"] for segment in found])
    assert mean == pytest.approx(whole["metrics"]["mae"])


def test_segments_share_one_budget_for_their_scores(monkeypatch):
    monkeypatch.setattr(sorted_scores, "ROWS_IN_MEMORY", 10_000)
    scores = np.random.default_rng(0).random(5000)
    tracemalloc.start()
    with closing(SortingSpace()) as space:
        for _ in range(100):
            SortedScores(space).add(scores, scores > 0.5)
        peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * 5000 * 24 / 5


def test_a_sparse_column_is_0_in_a_batch_that_does_not_list_it(store, tmp_path):
    lines = [f"{at % 2} {'1:1 ' * (at < 40)}{2 + at}:1\n" for at in range(600)]
    source = tmp_path / "rows.svm"
    source.write_text("".join(lines))
    learn(source, store, "--hidden", 0)
    assert rows_by_value(store, source, "column_1", "--batch-size", 64) == {"1": 40, "0": 560}
