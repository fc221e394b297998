"""Merging, saving, and what bad input leaves behind."""

import numpy as np
import pandas as pd
import pytest

from online_sqn import (
    ELMClassifier,
    ELMRegressor,
    OnlineSQNError,
    SQNClassifier,
    SQNRegressor,
    load,
)
from tests.support import tables


def fitted(model, *parts):
    for part in parts:
        model.learn_many(part.drop(columns="y"), part.y)
    return model


@pytest.mark.parametrize("kind", [SQNClassifier, ELMClassifier])
def test_halves_with_their_own_classes_and_columns_merge_into_the_whole(kind):
    table = tables.classification(3000)
    first = table[:1500].assign(only_first=lambda t: t.a**2).replace({"y": {"flat": "left"}})
    second = table[1500:].assign(only_second=lambda t: t.b**2).replace({"city": {"Namur": "Mons"}})
    second.loc[::7, "c"] = np.nan
    whole, one, other = kind(), kind(), kind()
    for model in (whole, one, other) if kind is ELMClassifier else ():
        model.warm_up(table.drop(columns="y"), table.y)
    fitted(whole, first, second)
    fitted(one, first).merge(fitted(other, second))
    X = pd.concat([first, second]).drop(columns="y").fillna({"only_first": 0, "only_second": 0})
    assert (one.n_rows, other.n_rows, one.classes) == (3000, 1500, ("down", "flat", "left", "up"))
    np.testing.assert_allclose(one.predict_proba_many(X), whole.predict_proba_many(X), atol=1e-8)


def test_an_elm_that_still_holds_its_rows_merges_with_any_other():
    table = tables.regression(2000)
    merged = fitted(ELMRegressor(20), table[:1900])
    merged.merge(fitted(ELMRegressor(20), table[1900:]))
    X, whole = table.drop(columns="y"), fitted(ELMRegressor(20), table)
    np.testing.assert_allclose(merged.predict_many(X), whole.predict_many(X), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (ELMRegressor(20, layer="sampled"), "different hidden layers"),
        (ELMRegressor(30), "hidden differs: 20 and 30"),
        (ELMRegressor(20, half_life=9), "half_life differs"),
        (ELMRegressor(20, adapt=True), "order of the rows"),
    ],
)
def test_incompatible_models_are_refused_with_the_reason(other, reason):
    model = fitted(ELMRegressor(20, layer="sampled"), tables.regression(1100))
    with pytest.raises(OnlineSQNError, match=reason):
        model.merge(fitted(other.clone(), tables.regression(1100, seed=1)))
    assert model.n_rows == 1100


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        SQNRegressor(precision="qr", half_life=100),
        SQNRegressor(adapt=True),
        ELMRegressor(20, activation="tanh"),
        ELMRegressor(20, layer="paper", activation="sigmoid"),
    ],
    ids=str,
)
@pytest.mark.parametrize("saved_at", [0, 300, 1100])
def test_a_saved_model_goes_on_as_if_it_had_never_left(model, saved_at, tmp_path):
    table = tables.regression(1200)
    kept = fitted(model.clone(), table[:saved_at])
    kept.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert (type(loaded), loaded._get_params()) == (type(kept), kept._get_params())
    X, rest = table.drop(columns="y"), table[saved_at:]
    found, expected = fitted(loaded, rest).predict_many(X), fitted(kept, rest).predict_many(X)
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SQNRegressor, ELMRegressor])
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.learn_one({"a": float("inf")}, 1), '"a" holds inf'),
        (lambda m: m.learn_one({"new": 1, "b": 1e300}, 1), '"b" holds 1e.300'),
        (lambda m: m.learn_one({"a": 10**400}, 1), '"a"'),
        (lambda m: m.learn_one({"a": 1}, None), '"y" is missing'),
        (lambda m: m.learn_one({"a": 1}, float("nan")), '"y" is missing'),
        (lambda m: m.learn_one({"a": 1}, "high"), '"y" holds "high"'),
        (lambda m: m.learn_one({"a": 1}, 1, w=-1), '"w" holds "-1"'),
        (lambda m: m.learn_one([1, 2], 1), "dict of features"),
        (lambda m: m.predict_one({"a": float("-inf")}), '"a" holds -inf'),
        (lambda m: m.learn_many(pd.DataFrame({"a": [1, 2]}), [1]), "2 rows, but y has 1"),
        (lambda m: m.learn_many(pd.DataFrame({"a": [1, np.inf]}), [1, 2]), 'Row 1: column "a"'),
    ],
)
def test_bad_input_is_named_and_leaves_the_model_as_it_was(kind, call, message):
    table = tables.regression(50)
    model, X = fitted(kind(), table), table.drop(columns="y")
    before = model.predict_many(X)
    with pytest.raises(OnlineSQNError, match=message):
        call(model)
    assert model.n_rows == 50
    assert model.predict_many(X).equals(before)


@pytest.mark.parametrize("options", [{"l2": -1}, {"half_life": 0}, {"hidden": 1.5}, {"l2": "big"}])
def test_a_bad_argument_is_named(options):
    with pytest.raises(OnlineSQNError, match=f"{next(iter(options))} must be"):
        ELMRegressor(**options)


@pytest.mark.parametrize("kind", [SQNRegressor, ELMRegressor])
@pytest.mark.parametrize("values", [["True", "False", "?"], [" a", "NA", "1.50"]])
def test_a_saved_model_reads_files_as_it_read_frames(kind, values, tmp_path):
    table = tables.regression(200)
    table["city"] = table.city.map(dict(zip(["Ghent", "Liège", "Namur"], values, strict=True)))
    model = fitted(kind(), table)
    model.save(tmp_path / "model")
    found = tables.predictions(tmp_path / "model", tables.saved(table, tmp_path / "rows.csv"))
    expected = model.predict_many(table.drop(columns="y"))
    np.testing.assert_allclose(found.prediction, expected, atol=1e-9)


def test_saving_names_the_values_that_a_file_cannot_tell_apart(tmp_path, caplog):
    table = tables.regression(50).replace({"city": {"Namur": "Ghent "}})
    fitted(SQNRegressor(), table).save(tmp_path / "model")
    assert '"city=Ghent " will read as another value' in caplog.text


def test_the_wrong_columns_do_not_pass_in_silence(caplog):
    table = tables.regression(50).drop(columns="city")
    X, by_name, by_place = table.drop(columns="y"), fitted(SQNRegressor(), table), SQNRegressor()
    by_place.learn_many(X.to_numpy(), table.y)
    with pytest.raises(OnlineSQNError, match='lacks the model\'s "a", "b", "c"'):
        by_name.predict_many(X.to_numpy())
    with pytest.raises(OnlineSQNError, match='lacks the model\'s "#2"'):
        by_place.predict_many(X.to_numpy()[:, :2])
    by_name.predict_many(X.add_prefix("x_"))
    assert "none of the model's columns" in caplog.text
