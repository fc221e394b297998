"""`learn` on files, against least squares by other means."""

import json

import numpy as np
import pandas as pd
import pytest

from online_sqn import ELMClassifier, SQNClassifier, SQNRegressor, load
from online_sqn.store.reading import load_snapshot
from tests.support import needs, nist, tables
from tests.support.cli import inspect, learn, run
from tests.support.tables import LINEAR


@pytest.mark.slow
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("size", [1, 7, 1000])
def test_no_penalty_matches_lstsq_with_a_timestamp(size, shuffled, store, tmp_path):
    table = tables.regression(1200).assign(time=1_700_000_000 + 60 * np.arange(1200))
    table["y"] += 1e-5 * (table.time - 1_700_000_000)
    table = table.sample(frac=1, random_state=0) if shuffled else table
    path = tables.saved(table, tmp_path / "rows.csv")
    assert learn(path, store, *LINEAR, "--batch-size", size).json["rows"] == 1200
    found = tables.predictions(store, path).prediction
    np.testing.assert_allclose(found, tables.lstsq_predictions(table), atol=1e-8, rtol=0)


def test_housing_matches_lstsq_on_one_hot_columns_and_a_missing_indicator(store):
    path = needs.shared_data("housing.csv")
    result = learn(path, store, *LINEAR[2:], "--target", "median_house_value").json
    assert (result["rows"], result["rejected"]) == (20_640, 0)
    expected = tables.lstsq_predictions(
        pd.read_csv(path).rename(columns={"median_house_value": "y"})
    )
    np.testing.assert_allclose(
        tables.predictions(store, path).prediction, expected, atol=1e-6, rtol=0
    )


def test_weights_and_coefficients_are_in_the_datas_units(store, tmp_path):
    table = tables.regression(500).drop(columns="city").assign(w=np.linspace(0, 3, 500))
    table.loc[::5, "b"] = np.nan
    learn(tables.saved(table, tmp_path / "rows.csv"), store, *LINEAR, "--weight", "w")
    facts, X = inspect(store), table[["a", "b", "c"]]
    coefficients = pd.Series(facts["coefficients"])
    X = X.fillna(0).assign(**{"b is missing": X.b.isna() * 1.0})
    expected = tables.lstsq_predictions(table.drop(columns="w"), weights=table.w)
    np.testing.assert_allclose(X @ coefficients + facts["intercept"], expected, atol=1e-8)


@pytest.mark.slow
def test_the_pipeline_and_the_estimator_learn_one_model(store, tmp_path):
    table = tables.classification(3000)
    result = learn(tables.saved(table, tmp_path / "rows.csv"), store, "--target", "y").json
    model, X = ELMClassifier(), table.drop(columns="y")
    model.learn_many(X, table.y)
    np.testing.assert_allclose(
        load(store).predict_proba_many(X), model.predict_proba_many(X), atol=1e-6
    )
    assert 0.85 < result["metrics"]["accuracy"] < (model.predict_many(X) == table.y).mean()


@pytest.mark.slow
def test_rows_are_scored_before_they_are_learned(store, tmp_path):
    random = np.random.default_rng(0)
    noise = pd.DataFrame(random.standard_normal((600, 100))).add_prefix("x")
    path = tables.saved(noise.assign(y=random.choice(["a", "b"], 600)), tmp_path / "noise.csv")
    assert learn(path, store, *LINEAR).json["metrics"]["accuracy"] < 0.57
    assert run("evaluate", store, path, "--json").json["metrics"]["accuracy"] > 0.62


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        ("--method", "newton"),
        ("--method", "gradient"),
        ("--lambda2", "1e-4", "--cap", "50", "--step", "0.9"),
        ("--half-life", "500"),
        ("--adapt",),
        ("--precision", "qr"),
        ("--hidden", "30", "--layer", "paper", "--activation", "sigmoid", "--method", "newton"),
    ],
    ids=" ".join,
)
def test_every_method_learns_and_resumes_exactly(options, tmp_path):
    options = ("--hidden", "0", "--batch-size", "128", *options)
    learn("generator:linear?rows=2560&features=3", tmp_path / "whole", *options)
    for rows in (1280, 1920, 2560):
        learn(f"generator:linear?rows={rows}&features=3", tmp_path / "resumed", *options)
    fresh = "generator:linear?rows=500&features=3&seed=1"
    found, expected = (tables.predictions(tmp_path / s, fresh) for s in ("resumed", "whole"))
    np.testing.assert_allclose(found, expected, atol=1e-8)
    # The noise alone leaves an R² of 0.75.
    assert run("evaluate", tmp_path / "resumed", fresh, "--json").json["metrics"]["r2"] > 0.65


@pytest.mark.slow
def test_drift_raises_an_alarm_and_a_half_life_recovers(tmp_path):
    def alarms_and_accuracy(name, source, *options):
        accuracy = learn(source, tmp_path / name, "--hidden", 0, "--batch-size", 256, *options)
        return load_snapshot(tmp_path / name).history.drift_alarms, accuracy.json["metrics"][
            "accuracy"
        ]

    assert alarms_and_accuracy("steady", "generator:drift?rows=20000")[0] == 0
    alarms, stale = alarms_and_accuracy("stale", "generator:drift?rows=60000")
    brief, forgetful = alarms_and_accuracy("new", "generator:drift?rows=60000", "--half-life", 2000)
    assert min(alarms, brief) >= 2
    assert forgetful > stale + 0.05


@pytest.mark.slow
def test_columns_get_their_kinds_from_the_warm_up(store, tmp_path):
    table = tables.regression(300).assign(
        order=[f"A-{n:05}" for n in range(300)],
        day=pd.date_range("2026-01-01", periods=300, freq="7h"),
        zip=np.resize([1000, 2000, 9000], 300),
    )
    path = tables.saved(table.rename(columns={"y": " price"}), tmp_path / "rows.csv")
    done = learn(path, store, "--target", "Price", "--categorical", "ZIP", "--drop", "c")
    assert 'Leaving out column "order"' in done.err
    kinds = {
        "c": "ignored",
        "order": "ignored",
        "day": "time",
        "zip": "category",
        "city": "category",
    }
    assert inspect(store)["columns"] == {"a": "number", "b": "number", **kinds}


def test_a_missing_value_code_holds_for_later_runs_and_for_predictions(store, tmp_path):
    table = tables.regression(400)
    table.loc[::4, "a"] = np.nan
    coded = table.fillna({"a": -200})
    learn(tables.saved(coded[:200], tmp_path / "1.csv"), store, *LINEAR, "--na-value", "-200")
    learn(tables.saved(coded[200:], tmp_path / "2.csv"), store)
    expected = tables.lstsq_predictions(table)
    found = tables.predictions(store, tables.saved(coded, tmp_path / "all.csv")).prediction
    np.testing.assert_allclose(found, expected, atol=1e-8)
    assert load(store).predict_one(coded.iloc[0].to_dict()) == pytest.approx(expected[0])


def test_one_spelled_three_ways_is_one_class(store, tmp_path):
    rows = [{"x": n % 2, "y": [[0, 0.0, "0"], [1, 1.0, "1"]][n % 2][n % 3]} for n in range(30)]
    (path := tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    learn(path, store, "--target", "y")
    assert inspect(store)["classes"] == [0, 1]


def test_an_unknown_column_is_reported_once(store, tmp_path):
    learn(tables.saved(tables.regression(50), tmp_path / "1.csv"), store, *LINEAR)
    wider = tables.saved(tables.regression(50, seed=1).assign(extra=1), tmp_path / "2.csv")
    done = learn(wider, store, "--batch-size", 5)
    assert (done.json["rows"], done.err.count('"extra"')) == (50, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "option",
    [
        ("--hidden", "5"),
        ("--l2", "1"),
        ("--task", "classification"),
        ("--target", "a"),
        ("--weight", "a"),
        ("--half-life", "100"),
        ("--adapt",),
        ("--method", "newton"),
        ("--seed", "3"),
        ("--drop", "a"),
        ("--categorical", "b"),
        ("--na-value", "-1"),
    ],
    ids=" ".join,
)
def test_an_option_that_contradicts_the_store_is_refused_by_name(option, store, tmp_path):
    learn(tables.saved(tables.regression(50), tmp_path / "1.csv"), store, *LINEAR)
    other = tables.saved(tables.regression(50, seed=1), tmp_path / "2.csv")
    assert f"{' '.join(option)} contradicts" in learn(other, store, *option, status=2).err
    assert inspect(store)["rows"] == 50


def test_init_counts_the_model_once_and_reads_its_labels_as_files_do(store, tmp_path):
    table = tables.classification(600).replace({"y": {"up": "10", "flat": "9", "down": "x"}})
    X, initial, whole = table.drop(columns="y"), SQNClassifier(), SQNClassifier()
    initial.learn_many(X[:300], table.y[:300])
    initial.save(tmp_path / "model")
    whole.learn_many(X, table.y)
    path, options = tables.saved(table[300:], tmp_path / "new.csv"), ("--init", tmp_path / "model")
    assert [learn(path, store, *options, "--target", "y").json["rows"] for _ in "12"] == [300, 0]
    assert (inspect(store)["rows"], inspect(store)["classes"]) == (600, [9, 10, "x"])
    assert list(map(str, load(store).predict_many(X))) == list(whole.predict_many(X))

    whole.save(tmp_path / "model")
    assert "did not start from that model" in learn(path, store, *options, status=2).err


def test_init_carries_on_a_model_that_depends_on_order(store, tmp_path):
    table = tables.regression(400)
    X, model = table.drop(columns="y"), SQNRegressor(half_life=50, l2=1)
    model.learn_many(X[:200], table.y[:200])
    model.save(tmp_path / "model")
    model.learn_many(X[200:], table.y[200:])
    path = tables.saved(table[200:], tmp_path / "new.csv")
    learn(path, store, "--init", tmp_path / "model", "--target", "y")
    np.testing.assert_allclose(load(store).predict_many(X), model.predict_many(X), atol=1e-9)


@pytest.mark.parametrize(("name", "digits"), [("Filip", 7), ("Longley", 11)])
def test_qr_reaches_nists_certified_values(name, digits, store, tmp_path):
    X, y, certified, _ = nist.load(name)
    path = tables.saved(pd.DataFrame(X).add_prefix("x").assign(y=y), tmp_path / "rows.csv")
    learn(path, store, *LINEAR, "--precision", "qr", "--batch-size", 5)
    facts = inspect(store)
    assert nist.digits([facts["intercept"], *facts["coefficients"].values()], certified) >= digits


@pytest.mark.slow
def test_amounts_that_are_mostly_zero_are_a_regression(store, tmp_path):
    table = tables.regression(1000)
    table["y"] = np.where(table.index % 100, 0, 7 * table.index)
    learn(tables.saved(table, tmp_path / "claims.csv"), store, "--target", "y")
    assert inspect(store)["task"] == "regression"


@pytest.mark.slow
@pytest.mark.parametrize(("last", "warned"), [(2.5, True), (3, False)])
def test_a_target_that_turns_into_an_amount_is_reported(last, warned, store, tmp_path):
    table = tables.regression(1500)
    table["y"] = np.where(table.index < 1400, table.index // 700, last)
    learn(tables.saved(table[:1400], tmp_path / "sorted.csv"), store, *LINEAR)
    done = learn(tables.saved(table, tmp_path / "sorted.csv"), store)
    assert ("looks continuous" in done.err) == warned
