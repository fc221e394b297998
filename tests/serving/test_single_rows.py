"""The short cut for one row must never be told from the path for a batch."""

import asyncio
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from online_sqn import ELMRegressor, SQNClassifier, SQNRegressor
from online_sqn.serving.gateway import json_reply
from online_sqn.serving.routes.predict import answer_rows
from online_sqn.serving.routes.single_rows import SingleRows, answer_single_rows
from online_sqn.serving.served import Served
from online_sqn.store.reading import load_snapshot
from tests.serving.models import COLOURS, bands, fares, labelled, saved, trips
from tests.serving.running import learn

CELLS = st.one_of(
    st.sampled_from([*COLOURS, "pink", " red", "", "NA", "12.5", "yes", "none", "-200", "1"]),
    st.sampled_from([None, True, False, 0, 1, 1.0, -200, 1e100, 1e101, 10**400, [1], {"a": 1}]),
    st.floats(-50, 50),
)
NAMES = st.sampled_from(["km", "stops", "colour", "night", "y", "KM", " km", "other"])
NUMBERS = [{"stops": 0, "km": row["km"]} for row in trips(300)]
ROWS = st.one_of(
    st.fixed_dictionaries({"stops": CELLS, "km": CELLS}),
    st.dictionaries(NAMES, CELLS, max_size=3),
    st.builds(lambda name, cell: trips(1)[0] | {name: cell}, NAMES, CELLS),
)


@pytest.fixture(scope="module")
def versions(tmp_path_factory, fare_store, band_store):
    folder, rows = tmp_path_factory.mktemp("models"), trips(300)
    holed = [row | {"km": None} if at % 7 == 0 else row for at, row in enumerate(rows)]
    coded = [row | {"km": row["km"] or -200} for row in holed]
    options = ("--na-value", "-200", "--categorical", "stops", "--adapt", "--hidden", 0)
    locations = [
        fare_store,
        band_store,
        saved(ELMRegressor(hidden=16, activation="tanh"), holed, fares(rows), folder / "elm"),
        saved(SQNClassifier(), holed, bands(rows), folder / "linear"),
        learn(labelled(coded, fares(rows)), folder / "coded", *options),
        saved(ELMRegressor(hidden=16), NUMBERS, fares(rows), folder / "numbers"),
    ]
    return [Served(load_snapshot(location)) for location in locations]


def short_cut(served, body):
    # Each try may teach the encoder one more cell.
    return next(filter(None, (answer_single_rows(served, [body])[0] for _ in range(6))), None)


def assert_same(quick, full):
    assert (quick.rows, quick.incomplete_rows) == (full.rows, full.incomplete_rows)
    quick, full = (json.loads(json_reply(each.content).body) for each in (quick, full))
    assert quick.keys() == full.keys()
    assert quick.get("missing_columns") == full.get("missing_columns")
    assert quick["predictions"] == pytest.approx(full["predictions"])
    if "probabilities" in full:
        assert quick["probabilities"] == [pytest.approx(full["probabilities"][0], abs=1e-9)]


@pytest.mark.slow
@settings(max_examples=300)
@given(row=ROWS)
def test_what_the_short_cut_answers_is_what_a_batch_would(versions, row):
    body = json.dumps(row).encode()
    for served in versions:
        if (quick := short_cut(served, body)) is not None:
            assert_same(quick, answer_rows(served, body, None))


@pytest.mark.slow
def test_ordinary_rows_do_take_the_short_cut(versions):
    for served in versions:
        for row in [*trips(5), {"km": None, "colour": None}]:
            known = {name: row[name] for name in row if name in served.schema.columns}
            assert short_cut(served, json.dumps(known).encode()) is not None


@pytest.mark.parametrize("name", ['a"b', "a\\b", "a\nb", "żółty", "f1"])
def test_a_column_may_have_any_name(tmp_path, name):
    rows = [{name: row["km"], "b": row["stops"]} for row in trips(50)]
    served = Served(load_snapshot(saved(SQNRegressor(), rows, fares(trips(50)), tmp_path / "m")))
    body = json.dumps(rows[0]).encode()
    assert_same(short_cut(served, body), answer_rows(served, body, None))


def test_rows_that_arrive_together_each_get_their_own_answer(versions):
    bodies = [json.dumps({"km": km}).encode() for km in (1, "far", 30, [2], 7.5)]
    asked = [(served, body) for body in bodies for served in versions[:2]]

    for served in versions[:2] * 3:  # Each time, the short cut meets one of the missing cells.
        served.row_encoder.encode({"km": 1})

    async def together():
        single_rows = SingleRows()
        single_rows.answer(versions[0], bodies[0]).cancel()
        return await asyncio.gather(*(single_rows.answer(*each) for each in asked))

    replies = asyncio.run(together())
    assert [reply is None for reply in replies[::2]] == [False, True, False, True, False]
    for (served, body), reply in zip(asked, replies, strict=True):
        if reply is not None:
            assert_same(reply, answer_rows(served, body, None))


def test_a_model_with_a_time_column_takes_no_short_cut(tmp_path):
    rows = [{"x": at % 5, "at": f"2026-01-{at + 1:02d} 10:00", "y": at + 0.5} for at in range(28)]
    served = Served(load_snapshot(learn(rows, tmp_path / "store", "--hidden", 0)))
    assert short_cut(served, b'{"x": 1}') is None
