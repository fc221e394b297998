"""What the loss "auto" chooses, and that it keeps a target's sign."""

import logging

import numpy as np
import pandas as pd
import pytest

from online_sqn import ELMRegressor, SQNRegressor, load
from tests.support import tables
from tests.support.amounts import amounts, fitted, rmse, row_by_row, signed, spec_of, true_means
from tests.support.changes import CAPACITY
from tests.support.cli import inspect, learn

NEW_X, _ = amounts(2000, seed=1)


@pytest.mark.slow
def test_amounts_get_the_log_link_and_the_log_says_so(caplog):
    with caplog.at_level(logging.INFO):
        model = fitted(ELMRegressor(16), *amounts(2048))
        error = rmse(model, NEW_X, true_means(NEW_X))
    assert 'The loss is "poisson"' in caplog.text
    assert model.loss == "auto"
    squared = fitted(ELMRegressor(16, loss="squared"), *amounts(2048))
    assert error < rmse(squared, NEW_X, true_means(NEW_X))
    assert squared.predict_many(NEW_X).min() < 0 < model.predict_many(NEW_X).min()


@pytest.mark.parametrize("shift", [0, 100], ids=["signed", "positive with even noise"])
def test_other_targets_get_the_squared_loss_as_if_it_had_been_asked_for(shift):
    X, y = signed(1024)
    auto, squared = (
        fitted(ELMRegressor(16, loss=loss), X, y + shift) for loss in ("auto", "squared")
    )
    np.testing.assert_array_equal(auto.predict_many(X), squared.predict_many(X))
    assert spec_of(auto).chosen_loss == "squared"


def test_a_linear_model_stays_least_squares():
    X, y = amounts(500)
    found = fitted(SQNRegressor(l2=0), X, y).predict_many(X)
    np.testing.assert_allclose(found, tables.lstsq_predictions(X.assign(y=y)), atol=1e-9)
    assert found.min() < 0


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"layer": "sampled"}, {"adapt": True}], ids=str)
def test_nothing_is_negative_until_a_target_has_been(options):
    X, _ = signed(200)
    y = X.a.clip(0).to_numpy()
    model = ELMRegressor(4, **options)
    far = {"a": -30.0, "b": 0.0, "shop": "p"}
    assert row_by_row(model, X, y).min() == 0
    assert model.predict_one(far) >= 0
    assert min(model.predict_quantiles_one(far, [1e-6, 0.5]).values()) >= 0
    assert model.predict_quantiles_many(X, [0.01]).to_numpy().min() >= 0
    assert model.predict_many(X).min() >= 0
    row_by_row(model, X, X.a.to_numpy())
    assert model.predict_one(far | {"a": -2.0}) < 0
    assert model.predict_many(X).min() < 0


def test_young_models_that_chose_differently_still_merge():
    first = fitted(ELMRegressor(8), *amounts(1024))
    second = fitted(ELMRegressor(8), *signed(512))
    assert (spec_of(first).loss.name, spec_of(second).loss.name) == ("poisson", "squared")
    first.merge(second)
    assert (first.n_rows, spec_of(first).loss.name) == (1536, "squared")


@pytest.mark.slow
def test_inspect_names_the_choice_and_the_option_cannot_fix_it(tmp_path):
    X, y = amounts(1024)
    source = tables.saved(X.assign(y=y), tmp_path / "amounts.csv")
    done = learn(source, tmp_path / "store", "--target", "y", "--hidden", 8)
    assert 'The loss is "poisson"' in done.err
    assert inspect(tmp_path / "store")["loss"] == "poisson"
    assert (
        "--loss poisson contradicts"
        in learn(source, tmp_path / "store", "--loss", "poisson", status=2).err
    )


def with_ids(X):
    return X.assign(id=[f"id{at % 600}" for at in range(len(X))])


@pytest.mark.slow
@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("extra", [lambda X: X, with_ids], ids=["dense", "ids"])
def test_a_renewed_model_follows_a_new_level_and_then_a_signed_target(extra, tmp_path):
    X, y = amounts(3 * CAPACITY)
    new = extra(NEW_X)
    model = fitted(ELMRegressor(16), extra(X), np.where(np.arange(len(y)) < 3000, y, y / 20))
    assert spec_of(model).loss.name == "poisson"
    assert np.median(model.predict_many(new) / true_means(new)) == pytest.approx(1 / 20, rel=0.2)

    model.save(tmp_path / "model")
    X, y = signed(2 * CAPACITY)
    model = fitted(load(tmp_path / "model"), extra(X), y)
    assert (spec_of(model).loss.name, model.n_rows) == ("squared", 5 * CAPACITY)
    X, y = signed(1000, seed=1)
    assert rmse(model, extra(X), y) < 0.5


@pytest.mark.slow
def test_it_works_beside_history():
    random = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=150)
    X = pd.DataFrame(
        [(day, f"s{shop}") for day in days for shop in range(20)], columns=["t", "shop"]
    )
    means = np.exp(np.tile(np.linspace(0, 5, 20), len(days)))
    y = random.poisson(means).astype(float)
    model = fitted(ELMRegressor(64, loss="poisson", history_by="shop"), X[:-20], y[:-20])
    assert np.abs(np.log(model.predict_many(X[-20:]) / means[-20:])).mean() < 0.2
