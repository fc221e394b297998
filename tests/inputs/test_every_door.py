"""The same table gives the same model and the same predictions, however it comes."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from online_sqn import SQNRegressor, load, sklearn
from tests.formats.saving import arrow_stream
from tests.inputs.doors import FORMATS, predicted, spelled, without_nulls, write
from tests.serving.running import serving
from tests.support.cli import learn

LOOKALIKES = [
    ("3.1", "3.10"),
    ("7", "007"),
    ("9E3611", "9E3612"),
    ("1e3", "1000"),
    ("5", "5%"),
    ("1,234", "1234"),
]
ZONES = [None, UTC, ZoneInfo("America/New_York"), ZoneInfo("Asia/Kolkata")]
WORDS = ["box", "came", "late", "and", "was", "very", "big", "red", "for", "the", "price", "paid"]
ROWS = 240
KINDS = {"shop": "categorical", "code": "categorical"}
ALIKE = {"rtol": 0, "atol": 2e-3}


@st.composite
def tables(draw):
    """Rows, and their targets. A model that mistakes any column is far off."""
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    first_id = draw(st.sampled_from([17, 2**53, 1541815603606036480, 2**63 - 4]))
    pairs = draw(st.lists(st.sampled_from(LOOKALIKES), min_size=1, max_size=3, unique=True))
    zone = draw(st.sampled_from(ZONES))
    gaps = draw(st.sampled_from([0, 0.15]))
    rows = []
    targets = []
    for _ in range(ROWS):
        shop, twin, is_good = random.integers([3, 2, 2]).tolist()
        at = datetime(2024, 1, 1, tzinfo=zone) + timedelta(days=int(random.integers(500)))
        at = at.replace(hour=int(random.integers(4, 24)))
        price = round(random.uniform(10, 20), 2)
        row = {
            "shop": first_id + shop,
            "code": pairs[random.integers(len(pairs))][twin],
            "at": at,
            "note": " ".join([*random.choice(WORDS, 6), "good" if is_good else "poor"]),
            "price": price,
        }
        if random.random() < gaps:
            row["price"], price = None, 15
        if random.random() < gaps:
            row["code"], twin = None, 0.5
        rows.append(row)
        targets.append(5 * (shop + twin + is_good + np.sin(at.hour * np.pi / 12)) + price)
    return rows, np.array(targets)


def frames(rows):
    table = pa.Table.from_pylist(rows)
    as_text = pd.DataFrame(spelled(rows)).astype({"shop": str})
    return [table, table.to_pandas(), pl.from_arrow(table), as_text]


def learned_every_way(folder, rows, y):
    """By name, a store or a saved file, and any estimator that was saved as that file."""
    labelled = [row | {"y": target} for row, target in zip(rows, y.tolist(), strict=True)]
    options = ("--target=y", "--hidden=0", "--l2=0.1", "--categorical=shop", "--categorical=code")
    for name in FORMATS:
        store = folder / f"from-{name}"
        assert learn(write(folder, name, labelled), store, *options).json["rows"] == ROWS
        yield name, store, None
    estimators = {"learn_one": SQNRegressor(l2=0.1, kinds=KINDS)}
    for row, target in zip(rows, y, strict=True):
        estimators["learn_one"].learn_one(row, target)
    for at, frame in enumerate(frames(rows)):
        estimators[f"learn_many {at}"] = SQNRegressor(l2=0.1, kinds=KINDS)
        estimators[f"learn_many {at}"].learn_many(frame, y)
    estimators["fit"] = sklearn.SQNRegressor(l2=0.1, kinds=KINDS).fit(frames(rows)[1], y)
    for name, estimator in estimators.items():
        getattr(estimator, "estimator_", estimator).save(folder / name)
        yield name, folder / name, estimator


def asked_every_way(folder, model, estimator, rows, *, has_dicts_rule):
    for name in FORMATS:
        if not (has_dicts_rule and name == "spark.jsonl"):
            yield name, predicted(model, folder / name)
    for each in (load(model), estimator):
        if isinstance(each, sklearn.SQNRegressor):
            yield from (("predict", each.predict(frame)) for frame in frames(rows)[1:])
        elif each is not None:
            yield from (("predict_many", each.predict_many(frame)) for frame in frames(rows))
            yield "predict_one", list(map(each.predict_one, rows))
            yield "predict_one, as text", list(map(each.predict_one, spelled(rows)))
    with serving(model) as client:

        def ask(**body):
            return client.post("/predict", **body).json()["predictions"]

        yield "/predict", ask(json=spelled(rows))
        yield "/predict, Arrow", ask(content=arrow_stream(pa.Table.from_pylist(rows)))
        singles = spelled(rows if has_dicts_rule else without_nulls(rows)) * 2
        yield "/predict, by row", [ask(json=row)[0] for row in singles][len(rows) :]


@pytest.mark.slow
@settings(max_examples=4)
@given(tables(), st.data())
def test_any_way_in_and_any_way_out_give_the_same_predictions(tmp_path_factory, table, data):
    rows, y = table
    folder = tmp_path_factory.mktemp("doors")
    asked = rows[:30]
    for name in FORMATS:
        write(folder / "asked", name, asked)
    models = list(learned_every_way(folder, rows, y))
    expected = predicted(models[0][1], folder / "asked" / "rows.csv")
    np.testing.assert_allclose(expected, y[:30], rtol=0, atol=1.5)
    for name, model, _ in models:
        found = predicted(model, folder / "asked" / "rows.parquet")
        np.testing.assert_allclose(found, expected, **ALIKE, err_msg=f"learned by {name}")
    store = data.draw(st.sampled_from(models[: len(FORMATS)]))
    by_row, *by_frame, by_sklearn = models[len(FORMATS) :]
    for name, model, estimator in (store, by_row, data.draw(st.sampled_from(by_frame)), by_sklearn):
        ways = asked_every_way(
            folder / "asked", model, estimator, asked, has_dicts_rule=name == "learn_one"
        )
        for way, found in ways:
            message = f"learned by {name}, asked by {way}"
            np.testing.assert_allclose(np.array(found), expected, **ALIKE, err_msg=message)
