"""History values beside their definitions, and what is kept to make them."""

import logging
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from online_sqn import SQNClassifier, SQNRegressor
from online_sqn.estimators.frames import read_table
from online_sqn.estimators.history import with_plan
from online_sqn.features.examples import Examples
from online_sqn.features.hashing import stable_hash, stable_hashes
from online_sqn.features.history import decayed_sums, state
from online_sqn.features.history.learning import Arrival, LabelledRows
from online_sqn.features.history.merging import merged
from online_sqn.features.history.recall import Recall
from online_sqn.features.history.state import KeyHistory, Room
from online_sqn.features.history.values import PREFIX, names_of
from tests.history import reference
from tests.history.streams import arrays_of, sales

START = pd.Timestamp("2023-12-20")


class Teacher:
    """Feeds frames with a column `y` to a history, as a learner does."""

    def __init__(self, first, kind=SQNRegressor, room=None, **options):
        table, examples = self._read(first)
        self.spec = with_plan(kind(**options)._path.spec, table, examples)
        self.history = KeyHistory()
        self._room = room or Room()

    def _read(self, rows):
        table = read_table(rows.drop(columns="y"), literal=True)
        targets, labels = rows.y.to_numpy(), ()
        if targets.dtype.kind != "f":
            targets, names = pd.factorize(targets)
            labels = tuple(names)
        return table, Examples(table.batch, targets, labels, np.ones(len(rows)))

    def teach(self, rows):
        """The history values that the rows get."""
        table, examples = self._read(rows)
        labelled = LabelledRows.of(
            self.spec.history,
            self.spec.schema,
            table.batch,
            examples,
            arrival=Arrival(),
            history=self.history,
            rows_before=self.history.labels,
        )
        examples, self.history = labelled.taught_to(self.history, self._room)
        self.faults = examples.features.faults
        found = pd.DataFrame(examples.features.numbers, columns=examples.features.names)
        return found.filter(like=PREFIX).set_axis(rows.index)

    def teach_in_batches(self, rows, size):
        parts = [self.teach(rows[start : start + size]) for start in range(0, len(rows), size)]
        names = list(dict.fromkeys(name for part in parts for name in part))
        return pd.concat([part.reindex(columns=names, fill_value=0) for part in parts])

    def recall(self, rows, history=None):
        plan = self.spec.history
        batch = read_table(rows, literal=True).batch
        values, faults = Recall(plan, history or self.history).values(self.spec.schema, batch)
        assert not faults
        return pd.DataFrame(values.matrix(), columns=names_of(plan, values.outputs))


def assert_as_defined(found, expected):
    expected = pd.DataFrame(expected)
    assert set(found) <= set(expected)
    found = found.reindex(columns=expected.columns, fill_value=0).reset_index(drop=True)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-4, atol=1e-4)


@st.composite
def streams(draw):
    """Rows with ties, at any pace. With late labels they come in either order."""
    count = draw(st.integers(2, 14))
    random = np.random.default_rng(draw(st.integers(0, 999)))
    unit = pd.Timedelta(draw(st.sampled_from(["1s", "7min", "1h", "1D", "7D", "183D"])))
    rows = pd.DataFrame(
        {
            "when": START + unit * pd.Series(random.integers(0, 3, count).cumsum()),
            "a": random.choice(["x", "y", None], count),
            "y": random.normal(size=count).round(2),
        }
    )
    if draw(st.booleans()):
        rows["came"] = rows.when + unit * pd.Series(random.integers(0, 5, count))
        rows = rows.sort_values(draw(st.sampled_from(["when", "came"])), kind="stable")
    return rows.reset_index(drop=True), unit * draw(st.integers(0, 3))


@pytest.mark.slow
@settings(max_examples=40)
@given(streams(), st.integers(1, 14))
def test_every_value_is_what_pandas_gives(stream, batch_size):
    rows, horizon = stream
    late = {"label_time": "came"} if "came" in rows else {}
    options = {"history_by": "a", "time": "when", "horizon": horizon.to_pytimedelta(), **late}
    # So that these few rows are settled and cached too.
    with patch.multiple(state, RECENT_LABELS=2, _LABELS_PER_CUT=2, _BLOCK_LABELS=2):
        teacher = Teacher(rows, room=Room(wait=_most_lateness(rows)), **options)
        found = teacher.teach_in_batches(rows, batch_size)
        later = rows.tail(2).assign(when=rows.when.max() + horizon)
        recalled = teacher.recall(later[["when", "a"]])
    labels = rows.assign(known=reference.known_at(rows, horizon))
    assert_as_defined(found, [reference.values_of(row, labels, "a") for _, row in rows.iterrows()])
    expected = [reference.values_of(row, labels, "a") for _, row in later.iterrows()]
    assert_as_defined(recalled, expected)


def _most_lateness(rows):
    return (rows.when.cummax() - rows.when).max() // reference.TICK


def test_a_class_has_the_history_of_its_indicator():
    rows = sales(30, 3).rename(columns={"date": "when"})
    bands = pd.cut(rows.units, [0, 44, 48, 99], labels=["low", "mid", "high"]).astype(str)
    rows = rows[["when", "store"]]
    classes = Teacher(rows.assign(y=bands), SQNClassifier, history_by="store")
    found = classes.teach_in_batches(rows.assign(y=bands), 5)
    assert set(classes.history.outputs) == {"low", "mid", "high"} - {bands[0]}
    for name in classes.history.outputs:
        indicator = rows.assign(y=(bands == name).astype(float))
        expected = Teacher(indicator, history_by="store").teach(indicator)
        own = found.filter(regex=f"of class {name}$").rename(columns=lambda c: c.split(", of")[0])
        assert len(own.columns) > 10
        pd.testing.assert_frame_equal(own[3:], expected[own.columns][3:], atol=1e-6)


def test_a_key_of_two_columns_is_each_pair():
    rows = sales(20, 6).rename(columns={"units": "y"})
    rows = rows.assign(side=np.tile(list("aabbcc"), 20), size=np.tile([1, 2], 60))
    pairs = Teacher(rows, history_by="side+size").teach(rows)
    stores = Teacher(rows, history_by="store").teach(rows)
    np.testing.assert_array_equal(pairs, stores)


@pytest.mark.usefixtures("settles_early")
def test_nothing_depends_on_where_batches_are_cut():
    rows = sales(80).rename(columns={"units": "y"})
    whole, cut = (Teacher(rows, history_by="store", horizon="3d") for _ in range(2))
    expected = whole.teach(rows)
    pd.testing.assert_frame_equal(cut.teach_in_batches(rows, 37)[expected.columns], expected)
    assert len(whole.history.settled.keys) == 13
    for own, other in zip(arrays_of(whole.history), arrays_of(cut.history), strict=True):
        np.testing.assert_array_equal(own, other)


def test_many_keys_get_the_same_values_from_a_cache_in_tiers(monkeypatch):
    random = np.random.default_rng(0)
    when = START + pd.to_timedelta(np.arange(2000), "min")
    keys = random.choice([None, *(f"k{number}" for number in range(700))], len(when))
    rows = pd.DataFrame({"when": when, "key": keys, "y": random.normal(size=len(when))})
    expected = Teacher(rows, history_by="key").teach(rows)
    monkeypatch.setattr(state, "_SMALL_TIER_ENTRIES", 0)
    monkeypatch.setattr(decayed_sums, "_BLOCK_ENTRIES", 16)
    teacher = Teacher(rows, history_by="key")
    found = teacher.teach_in_batches(rows, 130)
    assert any(len(cut.tiers) > 1 for cut in teacher.history._cuts)
    pd.testing.assert_frame_equal(found[expected.columns], expected)


def test_keys_hash_together_as_they_do_alone():
    values = ["shop", "", "\u00e9", "\ud800", "a\x1fb"]
    assert stable_hashes("key", values).tolist() == [stable_hash("key", value) for value in values]


@pytest.mark.usefixtures("settles_early")
def test_the_histories_of_any_split_add_up_to_the_whole():
    rows = sales(80).rename(columns={"units": "y"})
    whole, *parts = (Teacher(rows, history_by="store") for _ in range(4))
    whole.teach(rows)
    part_of_row = np.random.default_rng(0).integers(3, size=len(rows))
    for number, part in enumerate(parts):
        part.teach(rows[part_of_row == number])
    tomorrow = rows.tail(12).assign(date=rows.date.max() + pd.Timedelta(days=1))
    found = whole.recall(tomorrow, merged([part.history for part in parts]))
    pd.testing.assert_frame_equal(found, whole.recall(tomorrow), atol=1e-4)


def test_daily_rows_get_no_input_for_a_span_of_minutes():
    rows = sales(60).rename(columns={"units": "y"})
    names = " ".join(Teacher(rows, history_by="store").teach(rows))
    assert "lift over 3 days" in names
    assert not any(word in names for word in ("second", "minute", "1 hour", "this hour"))


@pytest.mark.usefixtures("settles_early")
def test_past_the_budget_the_longest_silent_keys_go(caplog):
    when = START + pd.to_timedelta(np.arange(3000), "s")
    keys = [f"k{number}" if number % 10 else "regular" for number in range(3000)]
    rows = pd.DataFrame({"when": when, "key": keys, "y": np.arange(3000.0)})
    teacher = Teacher(rows, history_by="key", room=Room(budget=50_000))
    with caplog.at_level(logging.WARNING):
        teacher.teach_in_batches(rows, 500)
    assert caplog.text.count("silent longest are forgotten") == 1
    settled = teacher.history.settled
    assert (
        sum(len(table) * table.entry_bytes for table in (settled.keys, settled.seasons)) <= 50_000
    )
    asked = pd.DataFrame({"when": when[-1], "key": ["k1", "never seen", "k2601", "regular"]})
    found = teacher.recall(asked).filter(like="of key")
    assert found.iloc[0].equals(found.iloc[1])
    assert found["history of key: last label"].tolist()[2:] == [2601, 2990]


@pytest.mark.usefixtures("settles_early")
@pytest.mark.parametrize("stray", ["2099-01-01", "1970-01-02"])
def test_one_stray_time_spoils_no_other_row(stray):
    rows = sales(100).rename(columns={"units": "y"})
    expected = Teacher(rows, history_by="store").teach(rows.drop(index=600))
    rows.loc[600, "date"] = pd.Timestamp(stray)
    teacher = Teacher(rows, history_by="store")
    found = teacher.teach(rows)
    assert list(teacher.faults) == ([600] if stray < "2000" else [])
    pd.testing.assert_frame_equal(found.drop(index=600)[expected.columns], expected, atol=1e-4)
    teacher.recall(rows.tail(3))


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_unix_times_in_any_unit_are_the_same_as_dates(per_second):
    rows = sales(20).rename(columns={"units": "y"})
    expected = Teacher(rows, history_by="store").teach(rows)
    rows["date"] = rows.date.astype("datetime64[s]").astype("int64") * per_second
    found = Teacher(rows, history_by="store", time="date").teach(rows)
    pd.testing.assert_frame_equal(found, expected)
