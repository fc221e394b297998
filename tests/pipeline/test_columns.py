"""Ids, words, dates, letter case and late columns, from the command line."""

import os
from random import Random
from threading import Thread

import numpy as np
import pandas as pd
import pytest

from online_sqn import load
from online_sqn.features.inputs.words import words_of
from online_sqn.pipeline.state import identifiers
from tests.serving.running import serving
from tests.support import tables
from tests.support.cli import inspect, learn, run
from tests.support.tables import LINEAR

AUTO = LINEAR[:4]


@pytest.fixture
def csv(tmp_path):
    return lambda table, name="rows": tables.saved(table, tmp_path / f"{name}.csv")


def score(store, path):
    return run("evaluate", store, path, "--json").json["metrics"]


def piped(table, store, *options):
    os.mkfifo(pipe := store.with_name("pipe"))
    Thread(target=pipe.write_text, args=[table.to_csv(index=False)], daemon=True).start()
    return learn(pipe, store, *options)


def panel(weeks=4):
    level = np.random.default_rng(0).integers(10, 90, 1100)
    shop = np.tile(np.arange(1100), weeks)
    table = pd.DataFrame({"shop": [f"S{n}" for n in shop], "promo": np.arange(len(shop)) % 3})
    return table.assign(uuid=[f"x{n}" for n in range(len(shop))], y=level[shop] + 5.5 * table.promo)


def test_a_key_that_repeats_over_a_file_is_a_category_and_an_identifier_is_not(store, csv):
    done = learn(path := csv(panel()), store, *AUTO)
    assert inspect(store)["columns"] == {"shop": "category", "promo": "number", "uuid": "ignored"}
    assert 'Leaving out column "uuid"' in done.err
    assert score(store, path)["r2"] > 0.99


@pytest.mark.slow
def test_a_stream_decides_that_once_it_has_the_rows(store, csv, monkeypatch):
    monkeypatch.setattr(identifiers, "MOST_TRAINING_ROWS", 4000)
    done = piped(panel(6), store, *AUTO)
    assert 'Leaving out column "uuid"' in done.err
    facts = inspect(store)
    assert (facts["rows"], facts["columns"]["uuid"], len(facts["coefficients"])) == (
        6600,
        "ignored",
        1101,
    )
    assert score(store, csv(panel()))["r2"] > 0.99


def test_a_numeric_key_gets_a_notice_and_a_row_number_is_left_out(tmp_path, csv):
    table = tables.regression(300).assign(row=range(300), year=range(1700, 2000))
    path = csv(table.assign(user_id=np.arange(300) % 40, age=np.arange(300) % 60))
    err = learn(path, tmp_path / "one", *AUTO).err
    assert "--categorical user_id" in err
    assert "--numeric row" in err
    assert not {'"age"', '"year"'} & set(err.split())
    learn(path, tmp_path / "other", *AUTO, "--numeric", "row")
    assert [inspect(tmp_path / name)["columns"]["row"] for name in ("one", "other")] == [
        "ignored",
        "number",
    ]


SCRIPTS = {
    "latin": (
        "the parcel box order came today and it was with my",
        "great lovely",
        "awful late",
        " ",
    ),
    "hindi": ("यह डिब्बा आज मेरे घर पर आया और मैंने खोला", "बढ़िया सुंदर", "बेकार टूटा", " "),
    "chinese": ("今天 包裹 已经 到了 我们 打开 盒子 里面 东西", "很棒 漂亮", "糟糕 破损", ""),
}


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS)
def test_sentences_become_words(script, store, csv):
    random, (common, good, bad, space) = np.random.default_rng(0), SCRIPTS[script]
    y = random.choice(["good", "bad"], 400)
    words = (
        [*random.choice(common.split(), 7), random.choice((good if k == "good" else bad).split())]
        for k in y
    )
    table = pd.DataFrame({"review": [space.join(random.permutation(w)) for w in words], "y": y})
    learn(csv(table[:300]), store, "--target", "y")
    assert inspect(store)["columns"] == {"review": "text"}
    assert score(store, csv(table[300:], "new"))["accuracy"] == 1
    with serving(store) as client:
        for _ in range(3):
            assert client.post("/predict", json={"review": table.review[399]}).json()[
                "predictions"
            ] == [y[399]]


def test_a_word_keeps_its_vowel_marks():
    assert words_of("बढ़िया, सुंदर!") == ["बढ़िया", "सुंदर"]


def test_text_and_categorical_override_the_guess(store, csv):
    table = pd.DataFrame({"tags": ["red big", "red", "big"] * 9, "y": [3.5, 1.5, 2] * 9})
    table["title"] = [f"the title of row {n}" for n in range(27)]
    learn(csv(table), store, *AUTO, "--text", "tags", "--categorical", "title")
    assert inspect(store)["columns"] == {"tags": "text", "title": "category"}
    assert {"tags has red", "tags has big"} < inspect(store)["coefficients"].keys()


def seasons(days):
    dates = pd.date_range("2015-01-01", periods=days)
    noise = np.random.default_rng(0).normal(0, 2, days)
    return pd.DataFrame(
        {"date": dates, "y": 12 + 5 * np.cos(2 * np.pi * dates.dayofyear / 365.25) + noise}
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--hidden", 0), ("--layer", "sampled")], ids=str)
def test_next_years_seasons_are_predicted_and_learn_says_how_well(options, store, csv):
    table = seasons(2190)
    printed = learn(csv(table[:1825]), store, "--target", "y", *options).json
    next_year = score(store, csv(table[1825:], "next"))["r2"]
    assert next_year > 0.68
    assert printed["metrics_method"] == "latest-rows"
    assert printed["metrics"]["r2"] == pytest.approx(next_year, abs=0.07)


def test_leaving_rows_out_does_not_rank_a_table_with_no_signal_backwards(store, csv):
    random = Random(0)
    rows = [(random.random(), random.choice(["yes", "no"])) for _ in range(1000)]
    table = pd.DataFrame(rows, columns=["x", "y"])
    printed = learn(csv(table), store, *AUTO).json
    assert printed["metrics_rows"] == 1000
    assert printed["metrics"]["roc_auc"] == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("options", [(), LINEAR[2:]], ids=str)
def test_a_cycle_that_the_rows_have_not_covered_is_left_out(options, store, csv):
    table = seasons(400).assign(y=lambda t: 10 + np.random.default_rng(0).normal(size=400))
    learn(csv(table[:70]), store, "--target", "y", *options)
    assert abs(tables.predictions(store, csv(table, "next")).prediction - 10).max() < 5


def rents():
    city = np.resize(["Oslo", "Porto", "OSLO ", "Oslo", "porto"], 200)
    dear = np.char.find(np.char.lower(city), "oslo") == 0
    return pd.DataFrame(
        {"city": city, "y": np.where(dear, np.resize(["High", "High", "HIGH"], 200), "Low")}
    )


def test_letter_case_makes_no_new_value_or_class_unless_it_is_kept(tmp_path, csv):
    learn(path := csv(rents()), one := tmp_path / "one", *AUTO)
    assert inspect(one)["classes"] == ["High", "Low"]
    asked = csv(pd.DataFrame({"city": ["oSLO", "PORTO"]}), "asked")
    assert tables.predictions(one, asked).prediction.tolist() == ["High", "Low"]
    assert score(one, path)["accuracy"] == 1
    learn(csv(rents().assign(y=rents().y.str.lower()), "more"), one)
    assert (inspect(one)["classes"], inspect(one)["rows"]) == (["High", "Low"], 400)
    assert "--keep-case" in learn(path, one, "--keep-case", status=2).err
    learn(path, other := tmp_path / "other", *AUTO, "--keep-case")
    assert inspect(other)["classes"] == ["HIGH", "High", "Low"]


def test_a_store_remembers_what_is_not_missing(store, csv):
    table = pd.DataFrame({"region": ["NA", "EU", ""] * 20, "y": [1.5, 2.5, 9] * 20})
    learn(csv(table), store, *LINEAR, "--not-na", "NA")
    learn(path := csv(table[::-1], "more"), store)
    np.testing.assert_allclose(tables.predictions(store, path).prediction, table.y[::-1])
    tensor = {"name": "region", "shape": [1], "datatype": "BYTES", "data": ["NA"]}
    with serving(store) as client:
        replies = [client.post("/predict", json={"region": "NA"}).json() for _ in range(3)]
        v2 = client.post("/v2/models/default/infer", json={"inputs": [tensor]}).json()
    assert [*(r["predictions"][0] for r in replies), *v2["outputs"][0]["data"]] == pytest.approx(
        [1.5] * 4
    )


@pytest.mark.parametrize("from_the_start", [True, False])
def test_a_late_column_gets_a_linear_term_when_asked(from_the_start, store, csv):
    first, later = tables.regression(200), tables.regression(200, seed=1)
    later["late"] = np.random.default_rng(2).normal(size=200)
    later["y"] += 5 * later.late
    add = ("--new-columns", "add")
    learn(csv(first), store, *LINEAR, *add * from_the_start)
    done = learn(path := csv(later, "later"), store, *add * (not from_the_start))
    assert "Leaving out" not in done.err
    expected = tables.lstsq_predictions(pd.concat([first.assign(late=0.0), later]), later)
    np.testing.assert_allclose(tables.predictions(store, path).prediction, expected, atol=1e-8)
    assert "late" in inspect(store)["columns"]


def test_a_late_column_that_only_a_refit_can_read_gets_a_warning(store, csv):
    later = tables.regression(200, seed=1).assign(
        zip=["02134", "00501"] * 100,
        when=pd.date_range("2024-01-01", periods=200, freq="h"),
        city=["Oslo", "Ghent"] * 100,
    )
    learn(csv(tables.regression(200)), store, *LINEAR, "--new-columns", "add")
    said = learn(csv(later, "later"), store).err
    assert 'new column "zip" has codes' in said
    assert 'new column "when" has times' in said
    assert '"city"' not in said
    asked = csv(later.rename(columns={"when": "asked_at"}), "asked")
    assert 'new column "' not in run("predict", store, asked).err


@pytest.mark.slow
def test_a_late_column_gets_a_place_in_the_next_layer(store, csv):
    later = (
        tables.regression(1500, seed=1)
        .assign(late=np.linspace(-2, 2, 1500))
        .sample(frac=1, random_state=0)
    )
    later["y"] += 3 * abs(later.late)
    learn(
        csv(tables.regression(100)), store, "--target", "y", "--hidden", 32, "--new-columns", "add"
    )
    learn(path := csv(later, "later"), store)
    assert score(store, path)["r2"] > 0.97


@pytest.mark.slow
def test_a_wide_libsvm_file_stays_sparse(store, tmp_path):
    random, path = np.random.default_rng(0), tmp_path / "wide.svm"
    y = random.integers(2, size=1500)
    cells = (sorted({1 + k + 2 * random.integers(5), *random.integers(20, 10**6, 9)}) for k in y)
    path.write_text(
        "".join(
            f"{k} {' '.join(f'{at}:1' for at in row)}\n" for k, row in zip(y, cells, strict=True)
        )
    )
    assert learn(path, store).json["metrics"]["accuracy"] > 0.99
    assert len(load(store)._path.current().sums.sparse.terms) > 13_000
    assert (tables.predictions(store, path).prediction == y).all()


def test_a_model_knows_which_columns_every_row_had(store, tmp_path):
    path = tmp_path / "rows.jsonl"
    path.write_text('{"a": 1, "b": 2, "c": "x", "y": 1.5}\n{"a": 2, "c": "z", "y": 2}\n' * 20)
    learn(path, store, *AUTO)
    with serving(store) as client:
        assert client.post("/predict", json={"b": 1}).json()["missing_columns"] == ["a", "c"]


@pytest.mark.slow
@pytest.mark.parametrize("refit", [[], ["--refit"]])
def test_a_late_column_under_a_dropped_name_stays_out(refit, store, csv):
    first = tables.regression(200).assign(**{"meta.source": "web"})
    later = tables.regression(200, seed=1)
    learn(csv(first), store, *LINEAR, "--drop", "meta", "--new-columns", "add")
    learn(csv(tables.regression(200, seed=2), "second"), store, *refit)
    learn(csv(later.assign(**{"meta.leak": later.y}), "later"), store)
    assert not [name for name in inspect(store)["coefficients"] if name.startswith("meta")]


@pytest.mark.parametrize("hidden", [0, 8])
def test_more_columns_than_the_limit_are_refused(hidden, store, csv, monkeypatch):
    monkeypatch.setattr("online_sqn.limits.WIDTH", 20)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 22))).add_prefix("x")
    done = learn(csv(table), store, "--target", "x0", "--hidden", hidden, status=1)
    assert "21 columns wide, past the limit of 20" in done.err
