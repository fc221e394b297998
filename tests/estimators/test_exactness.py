"""One pass gives the batch solution, however the rows come."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import Ridge, RidgeClassifier

from online_sqn import ELMClassifier, ELMRegressor, SQNClassifier, SQNRegressor, limits
from tests.support import tables


def learn_in_batches(model, table, size):
    for start in range(0, len(table), size):
        part = table[start : start + size]
        model.learn_many(part.drop(columns="y"), part.y)
    return model


def learn_by_row(model, table):
    for x in table.to_dict("records"):
        y = x.pop("y")
        model.predict_one(x)
        model.learn_one(x, y)
    return model


@pytest.mark.parametrize("precision", ["gram", "qr"])
@pytest.mark.parametrize("size", [pytest.param(1, marks=pytest.mark.slow), 7, 1000])
def test_singular_columns_gaps_and_late_values_match_lstsq(size, precision):
    table = tables.regression(300).assign(constant=7.0, twice=lambda t: 2 * t.a)
    table["time"] = 1.7e9 + 60.0 * np.arange(300)
    table.loc[::9, ["b", "time"]] = np.nan
    table.loc[:20, "c"] = np.nan
    table.loc[250:, "city"] = "Mons"
    model = learn_in_batches(SQNRegressor(l2=0, precision=precision), table, size)
    found = model.predict_many(table.drop(columns="y"))
    np.testing.assert_allclose(found, tables.lstsq_predictions(table), atol=1e-8)


def test_a_penalty_is_scikit_learns_alpha():
    table = tables.regression(60).drop(columns="city")
    reference = Ridge(alpha=25).fit(table.drop(columns="y"), table.y)
    model = learn_by_row(SQNRegressor(l2=25), table)
    assert list(model.coefficients.values()) == pytest.approx(reference.coef_, abs=1e-10)
    assert model.intercept == pytest.approx(reference.intercept_, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SQNClassifier, ELMClassifier])
def test_row_by_row_gives_the_batch_model_with_everything_automatic(kind):
    table, model = tables.classification(1300), kind()
    for at, x in enumerate(table.to_dict("records")):
        y = x.pop("y")
        if at < 1000:
            model.predict_one(x)
        model.learn_one(x, y)
    whole = learn_in_batches(kind(), table, 1300)
    assert model.predict_proba_one(x) == pytest.approx(whole.predict_proba_one(x), abs=1e-8)


def test_a_late_class_was_not_that_class_all_along():
    table = tables.classification(400).drop(columns="city").sort_values("y", ascending=False)
    X = table.drop(columns="y")
    model = learn_in_batches(SQNClassifier(l2=2), table, 25)
    # The scores before calibration. Ours are for targets of 0 and 1, and theirs of ±1.
    scores = model._path.current().predictor().evaluate(X.to_numpy())[0]
    expected = RidgeClassifier(alpha=2).fit(X, table.y).decision_function(X)
    np.testing.assert_allclose(2 * scores - 1, expected, atol=1e-10)


@pytest.mark.parametrize("half_life", [None, 40])
def test_each_row_is_predicted_by_the_batch_fit_to_the_rows_before(half_life):
    table = tables.regression(400).drop(columns="city")
    X, y = table.drop(columns="y").to_numpy(), table.y.to_numpy()
    model = SQNRegressor(l2=0.5, half_life=half_life)
    for at in range(400):
        predicted = model.predict_one(dict(enumerate(X[at])))
        if at > 5 and at % 13 == 0:
            weights = 0.5 ** (np.arange(at)[::-1] / (half_life or np.inf))
            reference = Ridge(alpha=0.5).fit(X[:at], y[:at], sample_weight=weights)
            assert predicted == pytest.approx(reference.predict(X[[at]])[0], abs=1e-7)
        model.learn_one(dict(enumerate(X[at])), y[at])


@pytest.mark.slow
def test_the_row_path_stays_accurate_on_a_long_ill_scaled_stream():
    random = np.random.default_rng(0)
    rows = 100_000
    X = np.column_stack([1.7e9 + np.arange(rows), random.normal(0, 1e-4, rows)])
    y = 1e-4 * np.arange(rows) + 1e4 * X[:, 1] + random.standard_normal(rows)
    model = SQNRegressor(l2=0)
    for (time, small), target in zip(X.tolist(), y.tolist(), strict=True):
        model.predict_one(x := {"time": time, "small": small})
        model.learn_one(x, target)
    expected = tables.lstsq_predictions(pd.DataFrame(X).assign(y=y))[-1]
    assert model.predict_one(x) == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@settings(max_examples=10)
@given(size=st.integers(100, 1500), seed=st.integers(0, 99))
def test_an_elm_does_not_depend_on_batch_size_or_column_order(size, seed):
    table = tables.classification(1500, seed)
    X = table.drop(columns="y")
    whole = learn_in_batches(ELMClassifier(20), table, 1500)
    cut = learn_in_batches(ELMClassifier(20), table[table.columns[::-1]], size)
    np.testing.assert_allclose(cut.predict_proba_many(X), whole.predict_proba_many(X), atol=1e-7)


def test_a_column_that_is_constant_in_the_warm_up_is_still_learned():
    table = tables.regression(3000).assign(late=0.0)
    table.loc[1500:, "late"] = np.random.default_rng(1).standard_normal(1500)
    table["y"] += 5 * table.late
    model = learn_in_batches(ELMRegressor(20), table, 500)
    x = {"a": 0, "b": 0, "c": 0, "city": "Ghent"}
    slope = model.predict_one({**x, "late": 1}) - model.predict_one({**x, "late": 0})
    assert slope == pytest.approx(5, abs=0.05)


@pytest.mark.slow
def test_without_a_sparse_block_too_many_values_are_hashed_the_same_in_any_order():
    random = np.random.default_rng(0)
    table = tables.regression(3000).assign(city=[f"v{n}" for n in random.integers(0, 1500, 3000)])
    forward = learn_in_batches(SQNRegressor(l2=1, precision="qr"), table, 1000)
    backward = learn_in_batches(SQNRegressor(l2=1, precision="qr"), table[::-1], 1500)
    assert len(forward.coefficients) <= 3 + limits.CATEGORIES + limits.HASH_BUCKETS
    assert forward.coefficients == pytest.approx(backward.coefficients, abs=1e-9)


def test_changing_the_penalty_later_is_as_if_it_had_always_been():
    table = tables.regression(80)
    changed = learn_in_batches(SQNRegressor(l2=1), table, 10)
    changed.mutate({"l2": 50})
    always = learn_in_batches(SQNRegressor(l2=50), table, 10)
    assert changed.coefficients == pytest.approx(always.coefficients)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"half_life": 200}, {"activation": "tanh"}], ids=str)
def test_the_row_path_answers_as_a_fresh_solve_does(options):
    table = tables.regression(3000).assign(late=0.0)
    table.loc[2600:, "late"] = table.c**2
    table.loc[::50, "a"], table.loc[::170, "b"] = np.nan, 40.0
    model = ELMRegressor(20, **options)
    for at, x in enumerate(table.to_dict("records")):
        y = x.pop("y")
        predicted = model.predict_one(x)
        if at % 25 == 0:
            assert predicted == pytest.approx(model.predict_many(pd.DataFrame([x]))[0], abs=1e-6)
        model.learn_one(x, y)
