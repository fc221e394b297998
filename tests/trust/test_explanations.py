"""Contributions, against coefficients, Shapley's formula and functions that are known."""

import io
import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

from online_sqn import ELMClassifier, ELMRegressor, SQNClassifier, SQNRegressor, limits
from tests.serving.running import serving
from tests.support.cli import inspect, learn, run


def table(rows=3000, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(3, 1, (rows, 4)), columns=["a", "b", "c", "noise"])
    frame["colour"] = random.choice(["red", "green", "blue"], rows)
    frame["shape"] = random.choice(["round", "square"], rows)
    return frame


def known_function(frame):
    return 2 * np.sin(frame.a) + (frame.b - 3) * (frame.c - 3) + 1.5 * (frame.colour == "red")


def total(explanation):
    return explanation.base + sum(explanation.values())


def test_a_linear_regression_gives_coefficient_times_deviation():
    X = table()[["a", "b", "c"]]
    y = X @ [2, -1, 0.5] + np.random.default_rng(1).normal(size=len(X))
    model = SQNRegressor(l2=0)
    model.learn_many(X, y)
    slopes = np.linalg.lstsq(np.column_stack([X, np.ones(len(X))]), y)[0][:3]
    row = {"a": 5.0, "b": -2.0, "c": 3.5}
    found = model.explain_one(row)
    assert found == pytest.approx(dict(slopes * (pd.Series(row) - X.mean())), abs=1e-9)
    assert found.base == pytest.approx(y.mean())
    assert list(found) == ["b", "a", "c"]


@pytest.fixture(scope="module")
def network():
    X = table(6000)
    model = ELMRegressor()
    model.learn_many(X, known_function(X) + np.random.default_rng(1).normal(0, 0.1, len(X)))
    return model, X


@pytest.mark.slow
def test_a_network_finds_the_columns_that_matter(network):
    model, _ = network
    rows = table(50, seed=2)
    found = pd.DataFrame([model.explain_one(row) for row in rows.to_dict("records")])
    sizes = found.abs().mean()
    assert sizes[["a", "b", "c", "colour"]].min() > 0.2
    assert sizes[["noise", "shape"]].max() < 0.05
    np.testing.assert_allclose(found.a, 2 * (np.sin(rows.a) - np.sin(3)), atol=0.25)
    np.testing.assert_allclose(found.b, (rows.b - 3) * (rows.c - 3) / 2, atol=0.25)


def test_a_network_is_close_to_shapleys_formula():
    X = table()[["a", "b", "c", "noise"]]
    model = ELMRegressor(hidden=64, layer="sampled")
    model.learn_many(X, X.a * X.b + np.sin(X.c))
    row = {"a": 4.5, "b": 2.0, "c": 1.0, "noise": 3.3}
    wanted = dict.fromkeys(row, 0.0)
    for order in itertools.permutations(row):
        mixed = dict(X.mean())
        for name in order:
            before = model.predict_one(mixed)
            mixed[name] = row[name]
            wanted[name] += (model.predict_one(mixed) - before) / math.factorial(len(row))
    assert model.explain_one(row) == pytest.approx(wanted, abs=0.05 * max(wanted.values()))


def varied(rows=1500):
    """Every kind of column, with gaps."""
    random = np.random.default_rng(0)
    X = table(rows)[["a", "b", "colour"]]
    X["when"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(rows), "h")
    X["user"] = [f"u{n}" for n in random.integers(700, size=rows)]
    X["note"] = [f"the parcel came {n} days late" for n in random.integers(5, size=rows)]
    amount = np.exp(0.3 * X.a) + (X.colour == "red") + random.random(rows)
    X.loc[::7, "b"] = np.nan
    return X, amount


@pytest.mark.parametrize(
    "model",
    [
        SQNRegressor(),
        SQNRegressor(loss="poisson"),
        SQNRegressor(half_life=500),
        pytest.param(SQNRegressor(adapt=True), marks=pytest.mark.slow),
        ELMRegressor(hidden=16, layer="paper"),
        pytest.param(ELMRegressor(hidden=16), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_contributions_add_up_to_a_regressions_prediction(model):
    X, y = varied()
    model.learn_many(X, y)
    for row in X[:8].to_dict("records"):
        found = model.explain_one(row)
        assert found.keys() == row.keys()
        assert total(found) == pytest.approx(model.predict_one(row), rel=1e-5)


@pytest.mark.parametrize("names", [["no", "yes"], ["small", "medium", "large"]])
@pytest.mark.parametrize("model", [SQNClassifier(), ELMClassifier(hidden=16, layer="sampled")])
def test_contributions_add_up_to_the_log_odds_of_the_class_named(model, names):
    X, y = varied()
    model = model.clone()
    model.learn_many(X, pd.qcut(y, len(names), names).astype(str))
    for row in X[:8].to_dict("records"):
        found = model.explain_one(row)
        assert found.label == ("yes" if len(names) == 2 else model.predict_one(row))
        assert total(found) == pytest.approx(logit(model.predict_proba_one(row)[found.label]))


def test_ids_are_measured_against_their_mean_too():
    random = np.random.default_rng(0)
    user = random.integers(700, size=5000)
    X = pd.DataFrame({"a": random.normal(size=len(user)), "user": [f"u{n}" for n in user]})
    y = X.a + 10 * (user < 300) + random.normal(size=len(user))
    model = SQNRegressor(l2=0)
    model.learn_many(X, y)
    assert model.explain_one({"a": 0.0, "user": "u1"}).base == pytest.approx(y.mean())


def test_sparse_numbers_are_explained_under_the_rows_own_keys():
    random = np.random.default_rng(0)
    model = SQNRegressor(l2=1e-9)
    for _ in range(3000):
        row = dict.fromkeys(random.choice(300, 3, replace=False).tolist(), 1.0)
        model.learn_one(row, sum(row))
    found = model.explain_one({7: 1.0, 250: 2.0})
    assert found.keys() == {7, 250}
    assert found[250] / 2 - found[7] == pytest.approx(243, abs=0.01)


@pytest.mark.parametrize("model", [SQNRegressor(), ELMClassifier()])
def test_a_model_of_no_rows_or_one_explains_nothing(model):
    assert model.explain_one({"a": 1.0}) == {}
    model.learn_one({"a": 2.0}, 1)
    found = pickle.loads(pickle.dumps(model.explain_one({"a": 1.0})))
    assert found == {"a": 0}
    assert math.isfinite(found.base)


@pytest.fixture(scope="module")
def shops(tmp_path_factory):
    """A model with history, where only that tells the shops apart."""
    folder = tmp_path_factory.mktemp("shops")
    random = np.random.default_rng(0)
    rows = table(6000)[["a", "noise"]]
    rows["when"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(len(rows)), "min")
    shop = random.integers(100, size=len(rows))
    rows["shop"] = [f"s{n}" for n in shop]
    rows["y"] = rows.a + shop / 10 + random.normal(0, 0.1, len(rows))
    rows.to_csv(folder / "rows.csv", index=False)
    options = ["--target", "y", "--hidden", 0, "--history-by", "shop"]
    learn(folder / "rows.csv", folder / "store", *options)
    return folder / "store"


ASKED = [
    {"a": 3.0, "noise": 1.0, "when": "2024-01-05 04:00:00", "shop": "s99"},
    {"a": 5.0, "noise": 3.0, "when": "2024-01-05 04:00:00", "shop": "s0"},
]


def test_a_reply_has_a_keys_history_under_that_key(shops):
    with serving(shops) as client:
        reply = client.post("/predict?explain=true", json=ASKED).json()
        alone = client.post("/predict?explain=true", json=ASKED[1]).json()
        assert "contributions" not in client.post("/predict?explain=false", json=ASKED).json()
        assert client.post("/predict?explain=please", json=ASKED).status_code == 400
    first, second = reply["contributions"]
    assert first.keys() == {"a", "noise", "when", "shop", "history of all rows"}
    assert first["shop"] - second["shop"] == pytest.approx(9.9, abs=0.5)
    sums = [sum(row.values()) for row in (first, second)]
    np.testing.assert_allclose(np.add(reply["base"], sums), reply["predictions"])
    assert alone["contributions"] == [pytest.approx(second)]


def test_predict_writes_the_same_contributions_and_none_for_a_bad_row(shops, tmp_path):
    pd.DataFrame([*ASKED, ASKED[0] | {"a": "far"}]).to_csv(tmp_path / "new.csv", index=False)
    written = pd.read_csv(io.StringIO(run("predict", shops, tmp_path / "new.csv", "--explain").out))
    with serving(shops) as client:
        reply = client.post("/predict?explain=true", json=ASKED).json()
    wanted = pd.DataFrame(reply["contributions"]).add_prefix("contribution.")
    np.testing.assert_allclose(written[wanted.columns][:2], wanted, atol=1e-9)
    assert written.iloc[2].isna().all()


def test_inspect_ranks_the_columns(shops):
    ranking = inspect(shops)["importance"]
    assert list(ranking)[:2] == ["shop", "a"]
    assert ranking["a"] == pytest.approx(math.sqrt(2 / math.pi), rel=0.25)
    assert ranking["noise"] < 0.02


def test_too_many_rows_to_explain_are_refused(shops, monkeypatch):
    monkeypatch.setattr(limits, "EXPLAINED_ROWS", 1)
    with serving(shops) as client:
        reply = client.post("/predict?explain=true", json=ASKED)
    assert reply.status_code == 413
    assert "limit for explaining this model is 1" in reply.text
