"""One bad row costs that row, and is not lost."""

import json

import numpy as np
import pytest

from online_sqn.pipeline.rejects import dead_letters
from tests.support import tables
from tests.support.cli import inspect, learn
from tests.support.tables import LINEAR

BAD = {
    11: ("1,2,3,Ghent,", "no_target"),
    52: ("12 EUR,2,3,Ghent,4", "bad_value"),
    103: ("1e300,2,3,Ghent,4", "bad_value"),
    154: ("1,2,3,Ghent,4,5,6", "malformed"),
}


@pytest.fixture
def path(tmp_path):
    lines = tables.regression(200).to_csv(index=False).splitlines()
    for number, (line, _) in BAD.items():
        lines.insert(number - 1, line)
    (tmp_path / "orders.csv").write_text("\n".join(lines))
    return tmp_path / "orders.csv"


def letters(*files):
    return [json.loads(line) for file in files for line in file.read_text().splitlines()]


def test_bad_rows_are_counted_placed_and_kept(path, store, tmp_path):
    done = learn(path, store, *LINEAR)
    assert (done.json["rows"], done.json["rejected"]) == (200, 4)
    assert 'orders.csv, line 52: column "a" holds "12 EUR"' in done.err
    kept = letters(*(store / "dead-letters").iterdir())
    assert {k["position"]: k["reason"] for k in kept} == {k: v[1] for k, v in BAD.items()}
    assert (kept[1]["row"]["a"], kept[3]["raw"].strip()) == ("12 EUR", BAD[154][0])
    assert inspect(store)["rejected"] == {"no_target": 1, "bad_value": 2, "malformed": 1}
    clean = tables.regression(200)
    found = tables.predictions(store, tables.saved(clean, tmp_path / "clean.csv")).prediction
    np.testing.assert_allclose(found, tables.lstsq_predictions(clean), atol=1e-9)


def test_failing_keeps_the_rows_before_and_goes_on_once_the_file_is_mended(path, store):
    done = learn(path, store, *LINEAR, "--on-error", "fail", "--batch-size", 4, status=1)
    assert "Error: orders.csv, line 11" in done.err
    assert inspect(store)["rows"] == 8
    tables.saved(tables.regression(200), path)
    assert learn(path, store, "--on-error", "fail").json["rows"] == 192


def test_offsets_wait_for_the_dead_letters(path, store):
    store.mkdir()
    (store / "dead-letters").write_text("in the way")
    learn(path, store, *LINEAR, status=1)
    assert not (store / "snapshots").exists()


def test_dead_letters_can_go_to_a_file_and_are_bounded(path, store, tmp_path, monkeypatch):
    learn(path, store, *LINEAR, "--dead-letter", tmp_path / "dead.jsonl")
    assert len(letters(tmp_path / "dead.jsonl")) == 4
    monkeypatch.setattr(dead_letters, "MOST_BYTES", 700)
    learn(path, tmp_path / "small", *LINEAR, "--batch-size", 20, "--snapshot-every", 0)
    kept = letters(*sorted((tmp_path / "small" / "dead-letters").iterdir()))
    assert [letter["position"] for letter in kept] == [103, 154]


@pytest.mark.slow
@pytest.mark.parametrize("rows", [30, 3000])
def test_a_changed_schema_stops_the_run_before_its_offsets_are_stored(rows, path, store, tmp_path):
    learn(path, store, *LINEAR)
    changed = tables.saved(tables.regression(rows, 1).assign(a="text"), tmp_path / "new.csv")
    assert "were rejected" in learn(changed, store, status=1).err
    assert len(inspect(store)["offsets"]) == 1
    assert learn(changed, store, "--max-rejected", 1).json["rejected"] == rows


def test_a_file_with_few_targets_at_first_is_still_learned(store, tmp_path):
    table = tables.regression(4000)
    table.loc[:1500, "y"] = np.nan
    assert learn(tables.saved(table, tmp_path / "r.csv"), store, *LINEAR).json["rows"] == 2499


@pytest.mark.slow
def test_classes_past_the_limit_become_dead_letters_and_learning_goes_on(store, tmp_path):
    table = tables.classification(4000)
    table.loc[2048:, "y"] = [f"id{n}" for n in range(1952)]
    table.loc[3900:, "y"] = "up"
    path, options = tables.saved(table, tmp_path / "r.csv"), ("--target", "y", "--hidden", 0)
    strict = learn(path, store, *options, "--on-error", "fail", status=1)
    assert 'the class "id997" is past the limit of 1,000 classes' in strict.err
    assert (inspect(store)["rows"], [*inspect(store)["offsets"].values()]) == (2048, [2048])
    assert learn(path, store).json["rejected"] == 1852 - 997
    assert (inspect(store)["rows"], len(inspect(store)["classes"])) == (2048 + 997 + 100, 1000)


@pytest.mark.parametrize("at", [5, 1500])
def test_a_stray_text_is_rejected_wherever_it_stands(at, store, tmp_path):
    table = tables.regression(2000).astype({"a": object})
    table.loc[at, "a"] = "12 EUR"
    assert learn(tables.saved(table, tmp_path / "r.csv"), store, *LINEAR).json["rejected"] == 1
