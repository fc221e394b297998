"""The estimators read a column as `learn` would, unless a dtype or `kinds` says otherwise."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from online_sqn import ELMClassifier, SQNClassifier, SQNRegressor, load, sklearn
from online_sqn.errors import OptionError
from tests.inputs.doors import predicted, write
from tests.support import needs

FILLER = [a + b + c for a in "bdfgkl" for b in "aeiou" for c in "mnprst"]


def reviews(count, words):
    random = np.random.default_rng(0)
    y = random.integers(0, 2, count)
    notes = [" ".join([*random.choice(FILLER, words - 1), "good" if v else "bad"]) for v in y]
    return pd.DataFrame({"note": notes}), y


@pytest.mark.parametrize("words", [4, 10])
@pytest.mark.parametrize("model", [sklearn.SQNClassifier(), sklearn.ELMClassifier(8)], ids=repr)
def test_sentences_are_words(model, words):
    X, y = reviews(400, words)
    assert model.fit(X[:300], y[:300]).score(X[300:], y[300:]) > 0.98


@pytest.mark.parametrize("make", [SQNClassifier, lambda: ELMClassifier(8)])
def test_sentences_are_words_row_by_row_even_after_a_gap(make):
    X, y = reviews(150, 6)
    model = make()
    model.learn_one({"note": None}, 0)
    for note, label in zip(X.note[:100], y[:100].tolist(), strict=True):
        model.learn_one({"note": note}, label)
    assert np.mean(model.predict_many(X[100:]) == y[100:]) > 0.95


def test_a_sentence_does_not_turn_numbers_into_words():
    model = SQNRegressor(l2=0)
    for x in (1, 2, 3):
        model.learn_one({"x": x}, 2 * x)
    model.learn_one({"x": "the value could not be read"}, 0)
    assert model.predict_one({"x": 10}) == pytest.approx(20)


@pytest.mark.parametrize("pattern", ["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M", "%b %d, %Y %I:%M %p"])
def test_dates_as_texts_are_dates(pattern):
    times = pd.Series(pd.date_range("2024-01-01", periods=200, freq="31h"))
    y = np.sin(times.dt.hour * np.pi / 12)
    texts = times.dt.strftime(pattern).to_frame("at")
    texts.loc[5, "at"] = ""
    model = sklearn.SQNRegressor(l2=1e-6).fit(texts[:150], y[:150])
    assert model.predict(texts[150:]) == pytest.approx(y[150:].to_numpy(), abs=1e-3)


@pytest.mark.parametrize(
    ("frame", "kinds"),
    [
        (lambda ids: pd.DataFrame({"store": pd.Categorical(ids)}), None),
        (lambda ids: pd.DataFrame({"store": ids.astype(str)}), None),
        (lambda ids: pl.DataFrame({"store": ids.astype(str)}).cast(pl.Categorical), None),
        (lambda ids: pd.DataFrame({"store": ids}), {"store": "categorical"}),
    ],
)
def test_codes_are_categories_as_numbers_and_as_texts(frame, kinds):
    ids = np.arange(90) % 3
    model = SQNRegressor(l2=1e-6, kinds=kinds)
    model.learn_many(frame(ids), (ids == 1) * 1.0)
    found = [model.predict_one({"store": cell}) for cell in (0, 1, "1", 1.0, 2)]
    assert found == pytest.approx([0, 1, 1, 1, 0], abs=1e-3)


def test_kinds_names_an_arrays_columns_and_drops_or_reads_as_numbers():
    X = np.array([[at % 3, str(at / 4), at * at] for at in range(60)], object)
    y = (X[:, 0] == 1) + np.arange(60) / 2
    kinds = {0: "categorical", 1: "numeric", 2: "drop"}
    model = sklearn.SQNRegressor(l2=1e-5, kinds=kinds).fit(X, y.astype(float))
    assert model.predict(np.array([[1, "100", -5]], object)) == pytest.approx([201], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "cells", "said"),
    [
        ("user_id", np.arange(90) % 30, 'looks like a key.*"categorical"'),
        ("id", np.arange(90), 'only counts the rows.*"drop"'),
        ("token", [f"u{at}" for at in range(90)], 'its own value in nearly every row.*"drop"'),
        ("price", [f"{at}.5" for at in range(90)], 'numbers as texts.*"numeric"'),
        ("weight", [f"{at % 30} kg" for at in range(90)], "take the unit out"),
        ("day", ["01/02/2024", "03/04/2024"] * 45, "day or the month first"),
    ],
)
def test_a_doubtful_column_gets_one_warning(caplog, name, cells, said):
    model = SQNRegressor()
    for _ in range(2):
        model.learn_many(pd.DataFrame({name: cells}), np.arange(90.0))
    assert pd.Series(caplog.messages).str.contains(said).tolist() == [True]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"kinds": ["a"]}, "must be a dict"),
        ({"kinds": {"a": "category"}}, "is none of"),
        ({"kinds": {"a": "text"}, "precision": "qr"}, "sparse block"),
    ],
)
def test_bad_kinds_are_refused(arguments, said):
    with pytest.raises(OptionError, match=said):
        SQNRegressor(**arguments)


def test_kinds_can_change_only_before_the_first_row():
    model = SQNRegressor()
    model.kinds = {"a": "categorical"}
    model.learn_one({"a": 1}, 1)
    assert list(model.coefficients) == ["a=1"]
    assert model.clone().kinds == model.kinds
    with pytest.raises(OptionError, match="kinds cannot change"):
        model.kinds = None


def test_an_estimator_of_format_2_infers_nothing_new():
    model = load(needs.ROOT / "tests" / "store" / "format-2" / "saved.safetensors")
    label = model.classes[0] if hasattr(model, "classes") else 1.0
    model.learn_many(pd.DataFrame({"new": ["2024-01-01"] * 30}), [label] * 30)
    assert "new" not in model._schema.columns


def test_boolean_categories_are_the_same_in_a_saved_file(tmp_path):
    model = SQNRegressor(l2=1e-6)
    model.learn_many(pd.DataFrame({"f": pd.Categorical([True, False] * 20)}), [10, 0] * 20)
    model.save(tmp_path / "model")
    asked = write(tmp_path, "rows.json", [{"f": True}, {"f": False}, {"f": 1}])
    assert predicted(tmp_path / "model", asked) == pytest.approx([10, 0, 10], abs=1e-3)


def test_numbers_may_follow_words():
    model = SQNRegressor(l2=1e-6)
    model.learn_many(pd.DataFrame({"x": ["?"] * 30}), [0] * 30)
    model.learn_many(pd.DataFrame({"x": np.arange(30) / 4}), np.arange(30) / 2)
    assert model.predict_one({"x": 100}) == pytest.approx(200)


def test_dates_are_found_after_a_long_gap_and_other_cells_there_are_missing(caplog):
    days = pd.date_range("2024-01-01", periods=200).astype(str).tolist()
    model = SQNRegressor()
    model.learn_many(pd.DataFrame({"due": [None] * 1100 + days + ["never"]}), np.arange(1301))
    assert "due.days" in model.coefficients
    assert model.predict_one({"due": "unknown"}) == model.predict_one({"due": None})
    assert "read as missing" in caplog.text


def test_a_part_number_is_no_date():
    model = SQNRegressor()
    model.learn_one({"part": "4711-20-35"}, 1)
    assert list(model.coefficients) == ["part=4711-20-35"]


def test_a_saved_estimator_remembers_its_kinds(tmp_path):
    model = SQNRegressor(kinds={"leak": "drop"})
    model.learn_one({"leak": 1, "on": "2024-01-01"}, 1)
    model.save(tmp_path / "model")
    assert load(tmp_path / "model").clone().kinds == {"leak": "drop"}


@pytest.mark.parametrize("way", ["rows", "frames", "sklearn"])
@pytest.mark.parametrize("other", ["OSLO", "Oslo ", "Bergen"])
def test_values_that_learn_would_merge_stay_apart_with_one_warning(way, other, caplog):
    X = pd.DataFrame({"city": ["Oslo", other] * 30 + ["Ghent", "Liège"] * 30})
    y = np.array([1.0, 2.0] * 30 + [3.0, 4.0] * 30)
    if way == "sklearn":
        found = sklearn.SQNRegressor(l2=1e-6).fit(X, y).predict(X)
    else:
        model = SQNRegressor(l2=1e-6)
        if way == "frames":
            model.learn_many(X[:60], y[:60])
            model.learn_many(X[60:], y[60:])
        else:
            for row, target in zip(X.to_dict("records"), y.tolist(), strict=True):
                model.learn_one(row, target)
        found = model.predict_many(X)
    np.testing.assert_allclose(found, y, atol=1e-4)
    assert caplog.text.count(f'has both "Oslo" and "{other}"') == (other != "Bergen")
