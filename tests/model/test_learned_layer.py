"""The learned layer: what it gains, when it is made, and what stays exact."""

import numpy as np
import pandas as pd
import pytest

from online_sqn import ELMClassifier, ELMRegressor, load
from online_sqn.features.layers import network
from online_sqn.features.layers.forward import forward
from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.losses.log_loss import LogLoss
from online_sqn.model.growth import budget
from tests.support import tables


def thresholds(rows, seed=0):
    """Two sharp edges among irrelevant columns, which random units draw badly."""
    random = np.random.default_rng(seed)
    X = random.uniform(-1, 1, (rows, 12))
    return X, 3.0 * ((X[:, 0] > 0.3) & (X[:, 1] < 0)) + X[:, 2] + 0.2 * random.normal(size=rows)


def fitted(model, X, y, size=None):
    for start in range(0, len(X), size or len(X)):
        rows = slice(start, start + (size or len(X)))
        model.learn_many(X[rows], y[rows])
    return model


def spec_of(model):
    return model._path.current().spec


def rmse(model, X, y):
    return np.sqrt(np.mean((model.predict_many(X) - y) ** 2))


@pytest.fixture(scope="module")
def learned():
    return fitted(ELMRegressor(64), *thresholds(3000))


@pytest.fixture
def small_cap(monkeypatch):
    monkeypatch.setattr(budget, "MOST_TRAINING_ROWS", 1024)


@pytest.mark.slow
def test_it_beats_a_sampled_layer_on_new_rows(learned):
    sampled, new = fitted(ELMRegressor(64, layer="sampled"), *thresholds(3000)), thresholds(2000, 1)
    assert rmse(learned, *new) < 0.6 * rmse(sampled, *new)


@pytest.mark.slow
def test_intervals_allow_for_the_rows_that_the_layer_has_fitted(learned):
    X, y = thresholds(2000, 1)
    spreads = [learned.predict_dist_one(dict(enumerate(row))).sigma for row in X[:200]]
    assert np.mean(spreads) == pytest.approx(rmse(learned, X, y), rel=0.25)


@pytest.mark.parametrize("activation", ["relu", "tanh", "sigmoid"])
def test_backpropagation_matches_finite_differences(activation):
    random = np.random.default_rng(0)
    net = network.Network((5, 7, 6, 3), activation, LogLoss("log"), seed=0)
    targets = np.eye(3, dtype="f4")[random.integers(3, size=256)]
    rows = network.TrainingRows(
        random.normal(size=(256, 5)).astype("f4"), targets, random.uniform(0, 2, 256).astype("f4")
    )
    masks = [net._dropout_masks(units)[:256] for units in (7, 6)]

    def loss():
        logits = forward(net._dense, rows.features, network._activate, masks)[-1].astype(float)
        return np.mean(rows.weights * (np.log(np.exp(logits).sum(1)) - (logits * targets).sum(1)))

    gradients = [np.zeros_like(layer) for layer in net.layers]
    net._backward(rows, masks, gradients)
    for layer, gradient in zip(net.layers, gradients, strict=True):
        for at in ((0, 0), (-1, 1), (2, 2)):
            layer[at] += 1e-3
            above = loss()
            layer[at] -= 2e-3
            assert gradient[at] == pytest.approx((above - loss()) / 2e-3, abs=3e-4)
            layer[at] += 1e-3


def test_the_output_layer_is_the_ridge_fit_of_every_row_past_the_cap_too(small_cap):
    X, y = thresholds(3000)
    model = fitted(ELMRegressor(32, l2=3.0, layer="learned"), X, y, size=700)
    spec = spec_of(model)
    state = spec.layer_state
    assert (type(spec.layer), state.rows, state.is_final) == (LearnedLayer, 1024, True)
    assert model._path.current().retained is None
    order = [int(item.column[1:]) for item in spec.inputs.items]
    A = np.hstack([spec.layer.activate(X[:, order]), X])
    A -= A.mean(axis=0)
    stacked = np.vstack([A, np.sqrt(3.0) * np.eye(A.shape[1])])
    x = np.linalg.lstsq(stacked, np.pad(y - y.mean(), (0, A.shape[1])))[0]
    np.testing.assert_allclose(model.predict_many(X), A @ x + y.mean(), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [700, 1300])
def test_neither_batches_nor_predictions_between_them_change_the_model(rows, small_cap):
    X, y = thresholds(rows)
    whole, asked, by_row = fitted(ELMRegressor(32), X, y), ELMRegressor(32), ELMRegressor(32)
    for start in range(0, rows, 300):
        asked.learn_many(X[start : start + 300], y[start : start + 300])
        asked.predict_many(X[:1])
    for row, target in zip(X.tolist(), y.tolist(), strict=True):
        by_row.learn_one(dict(enumerate(row)), target)
    for model in (asked, by_row):
        np.testing.assert_allclose(model.predict_many(X), whole.predict_many(X), atol=1e-8)


def test_a_worse_layer_is_not_kept(monkeypatch):
    monkeypatch.setattr(network.Network, "train", lambda net, *_: net.layers[1].fill(0))
    table = tables.classification(600)
    model = fitted(ELMClassifier(), table.drop(columns="y"), table.y)
    assert not isinstance(spec_of(model).layer, LearnedLayer)


@pytest.mark.parametrize("drifts", [False, True])
def test_only_a_drifting_stream_cuts_short_a_network_that_trails(drifts, monkeypatch):
    done, train = [], network.Network.train
    monkeypatch.setattr(
        network.Network, "train", lambda net, a, b, _, limit: train(net, a, b, done.append, limit)
    )
    random = np.random.default_rng(0)
    X = random.normal(size=(257, 4))
    y = X[:, 0] + np.linspace(0, 6, len(X))
    model = ELMRegressor(32)
    for at in range(len(X)) if drifts else random.permutation(len(X)):
        model.predict_one(row := dict(enumerate(X[at].tolist())))
        model.learn_one(row, float(y[at]))
    assert (done[-1] < 1) == drifts


def test_a_training_that_diverges_keeps_the_old_layer_and_says_so(monkeypatch, caplog):
    X, y = thresholds(1100)
    model = fitted(ELMRegressor(32), X[:700], y[:700])
    before = spec_of(model).layer
    assert isinstance(before, LearnedLayer)
    monkeypatch.setattr(network, "_rate_share", lambda step, steps: float("inf"))
    model.learn_many(X[700:], y[700:])
    assert (spec_of(model).layer is before, model.n_rows) == (True, 1100)
    assert "diverged" in caplog.text


def test_a_start_with_one_class_and_a_constant_column_recovers():
    table = tables.classification(2600)
    start = table[table.y == "up"][:40].assign(a=0.0)
    model = ELMClassifier(64)
    for part in (start, table[:2000]):
        model.learn_many(part.drop(columns="y"), part.y)
        model.predict_many(part.drop(columns="y"))
    assert (model.predict_many(table[2000:].drop(columns="y")) == table.y[2000:]).mean() > 0.93


def test_a_class_that_comes_after_the_last_layer_is_learned(small_cap):
    random = np.random.default_rng(0)
    y = np.r_[random.integers(2, size=1500), random.integers(3, size=1500)]
    X = 3 * np.eye(3)[y] + random.normal(size=(3000, 3))
    model = fitted(ELMClassifier(32, layer="learned"), X, y)
    assert (model.predict_many(X[y == 2]) == 2).mean() > 0.9


@pytest.mark.slow
def test_warm_up_gives_a_layer_that_other_models_share():
    X, y = thresholds(1200)
    for layer, is_learned in (("auto", False), ("learned", True)):
        whole, one, other = models = [ELMRegressor(32, layer=layer) for _ in range(3)]
        for model in models:
            model.warm_up(X, y)
        fitted(one, X[:600], y[:600]).merge(fitted(other, X[600:], y[600:]))
        assert isinstance(spec_of(one).layer, LearnedLayer) == is_learned
        np.testing.assert_allclose(
            one.predict_many(X), fitted(whole, X, y).predict_many(X), atol=1e-8
        )


def test_a_new_model_merges_into_one_of_format_1():
    from tests.store.test_released import RELEASED, ROWS

    old, table = load(RELEASED / "saved.safetensors"), pd.read_csv(ROWS)
    X, new = table[["a", "b", "city"]], type(old)(**old._get_params() | {"layer": "auto"})
    new.learn_many(X[150:], table.y[150:])
    old.merge(new)
    expected = pd.read_csv(RELEASED / "expected.csv")["saved after"]
    np.testing.assert_allclose(old.predict_many(X), expected, rtol=1e-7)
