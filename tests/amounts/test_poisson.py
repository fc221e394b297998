"""The loss "poisson": against scikit-learn, and beside the model's other features."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance

from online_sqn import ELMRegressor, SQNRegressor, load
from online_sqn import sklearn as wrapped
from online_sqn.errors import MergeError
from online_sqn.store.reading import load_snapshot
from tests.support import tables
from tests.support.amounts import amounts, counts, fitted, row_by_row, spec_of, true_means
from tests.support.changes import CAPACITY
from tests.support.cli import inspect, learn, run

NEW_X, NEW_Y = counts(3000, seed=1)
POISSON = ("--target", "y", "--task", "regression", "--loss", "poisson")


def numbers(X):
    return pd.get_dummies(X, drop_first=True, dtype=float)


def peer(X, y, weights=None, alpha=0):
    return PoissonRegressor(alpha=alpha, solver="newton-cholesky", tol=1e-10).fit(
        numbers(X), y, weights
    )


def newton_step(model, X, y):
    """The coefficients and the intercept that one step from the model's offset gives."""
    spec = spec_of(model)
    offsets = spec.offset.of(X[[item.column for item in spec.inputs.items]].to_numpy())
    root = np.exp(offsets / 2)
    design = np.column_stack([X, np.ones(len(X))]) * root[:, None]
    return np.linalg.lstsq(design, (offsets + y / np.exp(offsets) - 1) * root)[0]


def excess_deviance(predictions):
    """Over that of the true means, on new rows."""
    best = mean_poisson_deviance(NEW_Y, true_means(NEW_X))
    return mean_poisson_deviance(NEW_Y, predictions) / best - 1


@pytest.mark.parametrize("precision", ["gram", "qr"])
def test_a_linear_model_is_scikit_learns_with_weights_and_a_penalty(precision):
    X, y = counts(2048)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(y))
    model = SQNRegressor(loss="poisson", l2=50, precision=precision)
    model.learn_many(numbers(X), y, weights)
    reference = peer(X, y, weights, alpha=50 / weights.sum())
    found = model.predict_many(numbers(NEW_X))
    np.testing.assert_allclose(list(model.coefficients.values()), reference.coef_, atol=1e-4)
    assert model.intercept == pytest.approx(reference.intercept_, abs=1e-4)
    assert np.median(np.abs(found / reference.predict(numbers(NEW_X)) - 1)) < 1e-4


def test_coefficients_are_on_the_log_scale_before_any_prediction():
    model = fitted(SQNRegressor(loss="poisson"), *counts(2000))
    assert model.coefficients["a"] == pytest.approx(0.8, abs=0.05)
    with_one_row = model.debug_one({"a": 1.0, "b": 0.0, "shop": "q"})
    assert "log" in with_one_row


@pytest.mark.usefixtures("small_sample")
def test_later_rows_take_one_exact_newton_step_in_any_order():
    X, y = counts(4 * CAPACITY)
    X = numbers(X)
    model = fitted(SQNRegressor(loss="poisson", l2=0), X, y)
    assert model._path.current().retained is None

    found = [*(model.coefficients[name] for name in X), model.intercept]
    np.testing.assert_allclose(found, newton_step(model, X, y), atol=1e-9)

    order = np.r_[np.arange(CAPACITY), np.arange(len(y) - 1, CAPACITY - 1, -1)]
    other = fitted(SQNRegressor(loss="poisson", l2=0), X.iloc[order], y[order], size=777)
    np.testing.assert_allclose(other.predict_many(X), model.predict_many(X), rtol=1e-9)
    assert model.predict_many(X).sum() == pytest.approx(y.sum(), rel=1e-6)
    own = mean_poisson_deviance(y, model.predict_many(X))
    assert own == pytest.approx(mean_poisson_deviance(y, peer(X, y).predict(X)), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"layer": "sampled"}, {"layer": "learned"}, {"half_life": 5000}], ids=str
)
def test_a_hidden_layer_comes_near_the_true_means(options):
    model = fitted(ELMRegressor(16, loss="poisson", **options), *counts(2048))
    found = model.predict_many(NEW_X)
    assert found.min() > 0
    assert excess_deviance(found) < 0.04


def test_an_id_that_the_offset_does_not_know_gets_its_own_mean():
    random = np.random.default_rng(0)
    ids = random.integers(600, size=12_000)
    levels = np.where(np.arange(600) < 6, 100.0, 1.0)
    X = pd.DataFrame({"id": [f"id{at}" for at in ids], "a": random.normal(size=len(ids))})
    y = random.poisson(levels[ids]).astype(float)
    model = fitted(SQNRegressor(loss="poisson"), X, y)
    found = model.predict_many(X)
    # exp of the step would be about e^50 here.
    assert found[ids < 6].mean() == pytest.approx(100, rel=0.05)
    assert found.min() > 0
    assert found.sum() == pytest.approx(y.sum(), rel=0.02)
    row = {"id": "id0", "a": 0.0}
    lines = model.debug_one(row).splitlines()[1:]
    explained = sum(float(line.split()[-1]) for line in lines)
    assert explained == pytest.approx(np.log(model.predict_one(row)), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"adapt": True}, {"half_life": 2000}], ids=str)
def test_row_by_row_it_follows_the_batch_fit(options):
    X, y = counts(900)
    model = SQNRegressor(loss="poisson", l2=1, **options)
    assert row_by_row(model, X, y).min() >= 0
    some = NEW_X[:20]
    singly = [model.predict_one(x) for x in some.to_dict("records")]
    if not options:
        np.testing.assert_allclose(singly, model.predict_many(some), rtol=1e-6)
    assert excess_deviance(model.predict_many(NEW_X).clip(1e-3)) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SQNRegressor, lambda **options: ELMRegressor(16, **options)])
def test_refunds_are_learned(kind):
    X, y = amounts(3000)
    is_refund = (np.arange(len(y)) >= 2048) & (np.arange(len(y)) % 4 == 0)
    X = X.assign(refund=is_refund * 1.0)
    model = fitted(kind(loss="poisson"), X[:2048], y[:2048])
    assert model.predict_many(X).min() > 0
    model.learn_many(X[2048:], np.where(is_refund, -y, y)[2048:])
    assert model.n_rows == 3000
    found = model.predict_many(X)
    assert found[is_refund].sum() == pytest.approx(-y[is_refund].sum(), rel=0.15)
    assert found[~is_refund].sum() == pytest.approx(y[~is_refund].sum(), rel=0.05)


@pytest.mark.parametrize("y", [[0.0] * 40, [3.0] * 40, [0.0] * 39 + [1e9], [1e-30, 1e30] * 20])
def test_degenerate_targets_give_their_mean(y):
    X = np.ones((40, 1))
    model = fitted(SQNRegressor(loss="poisson"), X, np.array(y))
    assert model.predict_many(X[:1])[0] == pytest.approx(np.mean(y), rel=1e-6, abs=0.05)
    assert np.isfinite(model.predict_quantiles_many(X[:1], [0.1, 0.9])).all()


def test_a_prediction_keeps_falling_as_its_coefficients_say():
    random = np.random.default_rng(0)
    prices = random.uniform(1, 3, (3000, 1))
    model = fitted(
        SQNRegressor(loss="poisson"), prices, random.poisson(1000 * np.exp(-prices[:, 0]))
    )
    higher = np.array([3.5, 4.5, 6.0])
    assert model.predict_many(higher[:, None]) == pytest.approx(1000 * np.exp(-higher), rel=0.05)


def test_means_of_very_different_sizes_are_all_right():
    random = np.random.default_rng(0)
    x = random.normal(size=(5000, 1))
    model = fitted(SQNRegressor(loss="poisson"), x, random.poisson(np.exp(3 + 3 * x[:, 0])))
    asked = np.array([-2.0, -1, 0, 2])
    assert model.predict_many(asked[:, None]) == pytest.approx(np.exp(3 + 3 * asked), rel=0.05)


def test_a_falling_trend_is_forecast():
    days = np.repeat(np.arange(220), 10)
    X = pd.DataFrame({"day": pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")})
    X["a"] = np.random.default_rng(0).normal(size=len(X))
    means = 1000 * np.exp(-0.02 * days)
    y = np.random.default_rng(1).poisson(means)
    model = fitted(ELMRegressor(8, loss="poisson"), X[:1600], y[:1600])
    assert model.predict_many(X[-10:]).mean() == pytest.approx(means[-1], rel=0.15)


@pytest.mark.slow
def test_a_store_that_starts_from_a_few_rows_fits_its_start_again(tmp_path):
    X, y = counts(3000)
    fitted(SQNRegressor(loss="poisson"), X[:5], y[:5]).save(tmp_path / "few")
    source = tables.saved(X.assign(y=y)[5:], tmp_path / "counts.csv")
    for _ in range(2):
        learn(source, tmp_path / "store", "--init", tmp_path / "few", "--target", "y")
    model = load(tmp_path / "store")
    assert model.n_rows == 3000
    assert excess_deviance(model.predict_many(NEW_X)) < 0.01


def test_a_young_model_takes_the_loss_of_the_layer_that_it_merges_under():
    X, y = counts(600)
    other = ELMRegressor(8, loss="poisson")
    other.warm_up(X, y)
    model = fitted(ELMRegressor(8), X[:100], y[:100])
    model.merge(fitted(other, X[100:], y[100:]))
    assert spec_of(model).loss.name == "poisson"


def test_an_input_far_outside_its_range_does_not_overflow():
    model = fitted(SQNRegressor(loss="poisson"), *counts(1000))
    assert 0 < model.predict_one({"a": 1e6, "b": 0.0, "shop": "p"}) < 1e9
    assert 0 <= model.predict_one({"a": -1e6, "b": None, "shop": "new"}) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [0, 8])
def test_the_command_scores_serves_resumes_and_refits(hidden, tmp_path):
    X, y = counts(2500)
    source = tables.saved(X[:1500].assign(y=y[:1500]), tmp_path / "counts.csv")
    store = tmp_path / "store"
    learn(source, store, *POISSON, "--hidden", hidden)
    tables.saved(X.assign(y=y), source)
    assert learn(source, store).json["rows"] == 1000
    new = tables.saved(NEW_X.assign(y=NEW_Y), tmp_path / "new.csv")
    for _ in range(2):
        found = tables.predictions(store, new).prediction
        assert excess_deviance(found) < (0.08 if hidden else 0.01)
        np.testing.assert_allclose(load(store).predict_many(NEW_X), found, rtol=1e-6)
        facts = inspect(store)
        assert (facts["rows"], facts["loss"]) == (2500, "poisson")
        # The baseline is the mean count, and not that of the Newton step's targets.
        tally = load_snapshot(store).history.total
        baseline = tally.baseline_error / tally.total_weight
        assert baseline == pytest.approx(np.abs(y - y.mean()).mean(), rel=0.2)
        learn(source, store, "--refit")
    assert run("evaluate", store, new, "--json").json["metrics"]["r2"] > 0.7


def test_the_papers_recurrence_refuses_it(tmp_path):
    X, y = counts(50)
    source = tables.saved(X.assign(y=y), tmp_path / "counts.csv")
    done = learn(source, tmp_path / "store", *POISSON, "--method", "newton", status=2)
    assert 'not the loss "poisson"' in done.err


@pytest.mark.usefixtures("small_sample")
def test_models_merge_until_each_has_its_own_start():
    X, y = counts(2 * CAPACITY + 200)
    first = fitted(SQNRegressor(loss="poisson"), X[:CAPACITY], y[:CAPACITY])
    second = fitted(SQNRegressor(loss="poisson"), X[CAPACITY:-200], y[CAPACITY:-200])
    with pytest.raises(MergeError, match="its own first rows"):
        first.merge(second)
    young = fitted(SQNRegressor(loss="poisson"), X[-200:], y[-200:])
    with pytest.raises(MergeError, match="loss differs"):
        SQNRegressor().merge(young)
    young.merge(first)
    assert young.n_rows == CAPACITY + 200
    assert excess_deviance(young.predict_many(NEW_X)) < 0.01


def test_elms_that_were_warmed_up_together_merge_exactly():
    X, y = counts(1200)
    first, second, whole = (ELMRegressor(8, loss="poisson") for _ in range(3))
    for model, rows in ((first, slice(600)), (second, slice(600, None)), (whole, slice(None))):
        model.warm_up(X, y)
        model.learn_many(X[rows], y[rows])
    first.merge(second)
    np.testing.assert_allclose(first.predict_many(X), whole.predict_many(X), rtol=1e-8)
    merged, single = (model.predict_quantiles_many(X, [0.9]) for model in (first, whole))
    np.testing.assert_allclose(merged, single, rtol=1e-6)


def test_the_scikit_learn_wrapper_takes_it():
    model = wrapped.SQNRegressor(loss="poisson").fit(*counts(2000))
    assert excess_deviance(model.predict(NEW_X)) < 0.01


@pytest.mark.slow
@pytest.mark.usefixtures("small_sample")
def test_shards_share_one_start_through_every_new_one_and_a_rewind(tmp_path):
    X, y = counts(2 * CAPACITY)
    X = numbers(X)
    store = tmp_path / "store"
    ends = [0, 100, 600, 1500, 3000, len(y)]
    sources = [
        tables.saved(X.assign(y=y)[start:stop], tmp_path / f"{start}.csv")
        for start, stop in pairwise(ends)
    ]
    versions = [
        learn(each, store, *POISSON, "--hidden=0", "--l2=0").json["version"] for each in sources
    ]
    run("snapshots", "rewind", store, versions[2])
    assert [learn(each, store).json["rows"] for each in sources] == [0, 0, 0, 1500, len(y) - 3000]
    model = load(store)
    assert len(load_snapshot(store).shards) == len(sources)
    found = [*(model.coefficients[name] for name in X), model.intercept]
    np.testing.assert_allclose(found, newton_step(model, X, y), atol=1e-9)
