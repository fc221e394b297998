"""With a half-life and no penalty, what has faded is forgotten."""

import numpy as np
import pandas as pd
import pytest

from online_sqn import SQNClassifier, SQNRegressor
from online_sqn.model.row_by_row.rank_one_fit import RankOneFit

HALF_LIFE = 10


def fading(half_lives):
    """Only the first 150 rows have the category "c", or a z other than 0."""
    rows = 150 + half_lives * HALF_LIFE
    random = np.random.default_rng(half_lives)
    is_early = np.arange(rows) < 150
    codes = random.integers(2 + is_early)
    table = pd.DataFrame({"x": random.normal(size=rows), "z": random.normal(size=rows) * is_early})
    y = 2 * table.x + table.z + codes + 0.1 * random.normal(size=rows)
    return table.assign(g=np.array(["a", "b", "c"])[codes]), y


@pytest.mark.parametrize("precision", ["gram", "qr"])
@pytest.mark.parametrize("half_lives", [30, 58, 64, 70, 80, 120, 300, 600, 1100])
def test_a_faded_column_is_remembered_or_forgotten(half_lives, precision):
    model = SQNRegressor(l2=0, half_life=HALF_LIFE, precision=precision)
    model.learn_many(*fading(half_lives))
    for row in ({"x": 0, "z": 0, "g": "c"}, {"x": 0, "z": 2, "g": "a"}):
        predicted = model.predict_one(row)
        assert -0.3 < predicted < 2.3
        assert model.predict_many(pd.DataFrame([row]))[0] == pytest.approx(predicted, abs=1e-4)


def test_a_faded_class_is_not_predicted():
    X, y = fading(400)
    model = SQNClassifier(l2=0, half_life=HALF_LIFE)
    model.learn_many(X, np.where(X.g == "c", "gone", np.where(y > 0.5, "up", "down")))
    assert model.predict_proba_one({"x": 0, "z": 0, "g": "c"})["gone"] < 0.1


def test_a_column_in_tiny_units_has_not_faded():
    X, y = fading(100)
    model = SQNRegressor(l2=0, half_life=HALF_LIFE)
    model.learn_many(X.assign(x=X.x * 1e-40), y)
    assert model.coefficients["x"] == pytest.approx(2e40, rel=0.05)


def test_a_faded_value_costs_no_solves_and_is_learned_again(monkeypatch):
    X, y = fading(200)
    model = SQNRegressor(l2=0, half_life=HALF_LIFE)
    model.learn_many(X[:-40], y[:-40])
    solves = []
    solve = RankOneFit.of
    monkeypatch.setattr(RankOneFit, "of", lambda model: solves.append(1) or solve(model))
    for row, target in zip(X[-40:].to_dict("records"), y[-40:], strict=True):
        model.predict_one(row)
        model.learn_one(row, target)
    assert len(solves) < 10
    row = {"x": 0, "z": 0, "g": "c"}
    model.learn_one(row, 7)
    assert model.predict_one(row) == pytest.approx(7)
