"""When layers are made, and that a rule which is only listed applies wherever a model learns."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_sqn import ELMRegressor
from online_sqn.features.columns.schema import Schema
from online_sqn.features.settings import Settings
from online_sqn.features.spec import Spec
from online_sqn.model.growth import policy
from online_sqn.model.growth.situation import Occasion
from online_sqn.model.model import Model
from tests.support.cli import inspect, learn


def model_tried_at(rows, layer="learned"):
    spec = Spec.new(Settings("regression", hidden=4, layer=layer), Schema(open=True))
    return Model.empty(replace(spec, layer_state=spec.layer_state.tried_at(rows)))


@pytest.mark.parametrize(
    ("occasion", "tried", "rows", "due"),
    [
        (Occasion.LEARNING, 0, 65_535, 0),
        (Occasion.LEARNING, 60_000, 70_000, 65_536),
        (Occasion.ASKED, 0, 100, 64),
        (Occasion.ASKED, 0, 1000, 896),
        (Occasion.ASKED, 896, 1000, 0),
        (Occasion.ALTERNATING, 256, 1000, 512),
        (Occasion.ALTERNATING, 512, 1000, 0),
        (Occasion.BUSY, 1024, 4095, 0),
        (Occasion.BUSY, 1024, 9000, 4096),
        (Occasion.CAUGHT_UP, 1000, 1249, 0),
        (Occasion.CAUGHT_UP, 1000, 1250, 1250),
    ],
)
def test_the_rows_that_are_due(occasion, tried, rows, due):
    assert policy.rows_due(model_tried_at(tried), occasion, rows) == due


@given(st.sampled_from(Occasion), st.integers(0, 1023), st.integers(0, 1023))
def test_the_next_turn_is_the_first_count_that_asks_for_more(occasion, tried, rows):
    model = model_tried_at(tried, "sampled")
    now = policy.rows_due(model, occasion, rows)
    first = next(n for n in range(rows, 1025) if policy.rows_due(model, occasion, n) > now)
    assert policy.next_turn(model, occasion, rows) == first


def test_a_final_layer_has_no_turn():
    model = Model.empty(model_tried_at(0).spec.with_final_layer())
    assert policy.rows_due(model, Occasion.CAUGHT_UP, 10**6) == 0
    assert policy.next_turn(model, Occasion.CAUGHT_UP, 10**6) is None


def every_150_rows(now):
    count = now.rows // 150 * 150
    return count if count > now.state.tried_rows else 0


@pytest.fixture
def tries(monkeypatch):
    """With that rule alone: the number of rows behind each layer that a model takes on."""
    found = []
    become = Model.become

    def watched(model, spec):
        found.append(spec.layer_state.tried_rows)
        become(model, spec)

    monkeypatch.setattr(policy, "RULES", [every_150_rows])
    monkeypatch.setattr(Model, "become", watched)
    return found


@pytest.mark.parametrize("predicts", [False, True])
def test_a_new_rule_applies_row_by_row(predicts, tries):
    model = ELMRegressor(4, layer="sampled")
    for x in np.random.default_rng(0).normal(size=460).tolist():
        if predicts:
            model.predict_one({"x": x})
        model.learn_one({"x": x}, x * x)
    assert tries == [150, 300, 450]


@pytest.mark.slow
def test_a_new_rule_applies_within_a_batch(tries):
    model = ELMRegressor(4)
    X = np.random.default_rng(0).normal(size=(1400, 1))
    model.learn_many(X, X[:, 0] ** 2)
    assert (tries[-2:], model.n_rows) == ([1200, 1350], 1400)


def test_a_new_rule_applies_in_a_store(tries, tmp_path):
    learn("generator:linear?rows=100", tmp_path, "--hidden", 4, "--batch-size", 50)
    learn("generator:linear?rows=350", tmp_path, "--batch-size", 50)
    assert (sorted(set(tries)), inspect(tmp_path)["rows"]) == ([150, 300], 350)
