"""Input that can be learned, but would give a wrong model without a word."""

import json

import numpy as np
import pandas as pd
import pytest

from online_sqn.features.columns.odd_values import OddValues
from online_sqn.formats.files.readers import read_file
from online_sqn.formats.records import from_records
from online_sqn.pipeline.rejects.missing_targets import grave_doubt
from tests.support import tables
from tests.support.cli import inspect, learn
from tests.support.needs import shared_data
from tests.support.tables import LINEAR

SAVE = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
    "parquet": pd.DataFrame.to_parquet,
}


def regions(spelling, rows=(60, 60, 60)):
    labels = np.random.default_rng(0).permutation(np.repeat([spelling, "EU", "AS"], rows))
    return pd.DataFrame({"x": np.select([labels == "EU", labels == "AS"], [1, 2]), "y": labels})


@pytest.mark.slow
@pytest.mark.parametrize(("form", "text"), [("csv", "-"), ("jsonl", "NA"), ("parquet", "NA")])
def test_a_class_spelled_as_missing_stops_the_run(tmp_path, store, form, text):
    SAVE[form](regions(text), path := tmp_path / f"a.{form}")
    error = learn(path, store, *LINEAR, status=1).err
    assert f'"y" is "{text}" in 60 of 180 rows (33%)' in error
    assert f"--not-na '{text}'" in error
    assert not (store / "snapshots").exists()
    assert learn(path, store, *LINEAR, "--max-rejected", 1).json["rejected"] == 60
    assert learn(path, tmp_path / "new", *LINEAR, "--not-na", text).json["rows"] == 180
    assert inspect(tmp_path / "new")["classes"] == sorted([text, "AS", "EU"])


def test_a_real_na_stays_a_class_in_blocks_of_nothing_else(tmp_path, store, small_blocks):
    path = tables.saved(regions("NA").sort_values("x"), tmp_path / "a.csv")
    assert learn(path, store, *LINEAR, "--not-na", "NA").json["rejected"] == 0


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("online_sqn.formats.files.stream.CHUNK_BYTES", 64)


@pytest.mark.parametrize(("text", "count"), [("NA", 5), ("?", 60)])
def test_labels_that_are_more_likely_missing_get_a_warning(tmp_path, store, text, count):
    path = tables.saved(regions(text, (count, 60, 60)), tmp_path / "a.csv")
    assert f'"y" is "{text}" in {count} of {120 + count} rows' in learn(path, store, *LINEAR).err


def test_gaps_in_a_continuous_target_or_a_feature_are_no_class(tmp_path, store):
    table = tables.regression(200)
    table.loc[:80, ["a", "y"]] = np.nan
    table.to_csv(tmp_path / "a.csv", index=False, na_rep="NA")
    errors = learn(tmp_path / "a.csv", store, *LINEAR).err
    assert "--not-na" not in errors
    assert "--join-on" not in errors


@pytest.mark.parametrize("timed", [False, True])
def test_labels_in_rows_of_their_own_stop_the_run(tmp_path, store, timed):
    events = [(n, {"txn": n, "amount": n % 17}) for n in range(300)]
    events += [(n + 60.5, {"txn": n, "fraud": int(n % 17 > 14)}) for n in range(300)]
    rows = [({"at": at} if timed else {}) | row for at, row in sorted(events)]
    (path := tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, rows)))
    error = learn(path, store, "--target", "fraud", "--hidden", 0, status=1).err
    assert '300 of 600 rows have "amount" but no target' in error
    assert "--join-on txn" in error


@pytest.mark.parametrize(("column", "code"), [("y", -200), ("a", 9999)])
def test_a_missing_value_code_is_named_until_it_is_declared(tmp_path, store, column, code):
    table = tables.regression(400)
    table.loc[::7, column] = code
    path = tables.saved(table, tmp_path / "a.csv")
    errors = learn(path, store, *LINEAR).err
    assert f'{code} is far from all other values of "{column}"' in errors
    assert f"--na-value {code}" in errors
    assert "is far" not in learn(path, tmp_path / "new", *LINEAR, "--na-value", code).err


def test_a_dropped_column_is_not_watched(tmp_path, store):
    table = tables.regression(400).assign(junk=[-9999, 1, 2, 3] * 100)
    path = tables.saved(table, tmp_path / "a.csv")
    assert "--na-value" not in learn(path, store, *LINEAR, "--drop", "junk").err


def warnings_for(values, step, caplog):
    caplog.clear()
    watcher, names = OddValues(), ("x",)
    for start in range(0, len(values), step):
        watcher.see(names, np.asarray(values, float)[start : start + step, None], names)
    return caplog.messages


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 50, 2_048])
@pytest.mark.parametrize("rows", [[0], [2_500], [700, 701, 2_999]])
def test_a_wild_value_is_named_once_wherever_it_stands(caplog, step, rows):
    values = np.random.default_rng(0).normal(20, 3, 3_000)
    values[rows] = 2.5e6
    (message,) = warnings_for(values, step, caplog)
    assert 'Column "x" holds 2500000' in message
    assert "--na-value 2500000" in message


RANDOM = np.random.default_rng(1)
ORDINARY = {
    "long tail": RANDOM.lognormal(0, 2, 3_000),
    "counter": np.arange(3_000),
    "timestamp": 1.7e9 + RANDOM.exponential(1, 3_000).cumsum(),
    "mostly zero": RANDOM.lognormal(5, 2, 3_000) * (RANDOM.random(3_000) < 0.02),
    "scores to 99": RANDOM.integers(0, 100, 3_000),
    "balance": RANDOM.integers(-200, 200, 3_000),
    "prices": RANDOM.choice([19, 49, 99], 3_000),
    "constant": np.full(3_000, 999),
    "empty": np.full(3_000, np.nan),
}


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 2_048])
@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_columns_raise_no_alarm(caplog, name, step):
    assert warnings_for(ORDINARY[name], step, caplog) == []


@pytest.mark.slow
def test_among_real_tables_only_the_one_with_a_code_is_reported(caplog):
    reported = {}
    for path in [*shared_data("").glob("*.csv"), *shared_data("tables").iterdir()]:
        caplog.clear()
        watcher = OddValues()
        for batch in read_file(str(path)):
            for start in range(0, len(batch), 2_048):
                watcher.see(batch.names, batch.numbers[start : start + 2_048], batch.names)
        if caplog.messages:
            reported[path.name] = caplog.messages[0]
    assert list(reported) == ["AirQualityUCI.csv"]
    assert "--na-value -200" in reported["AirQualityUCI.csv"]


def test_an_unknown_column_names_the_ways_to_learn_it(tmp_path, store):
    learn(tables.saved(tables.regression(50), tmp_path / "a.csv"), store, *LINEAR)
    wider = tables.saved(tables.regression(50, 1).assign(new=1), tmp_path / "b.csv")
    errors = learn(wider, store).err
    assert 'Leaving out "new"' in errors
    assert "--new-columns add" in errors
    assert "--refit" in errors


def test_the_warm_up_can_ask_for_the_same_doubts():
    batch = from_records(
        [{"id": n, "x": 1} for n in range(30)] + [{"id": n, "y": 1} for n in range(30)]
    )
    assert "--join-on id" in grave_doubt(batch, np.arange(30, 60))
    assert grave_doubt(batch, np.arange(60)) is None
