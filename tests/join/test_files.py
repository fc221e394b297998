"""`learn --join-on` on files and pipes, against a join done in pandas."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from tests.join.events import LINEAR, assert_fits, dead_letters, events, joined, write_lines
from tests.support.cli import inspect, learn

JOIN = ["--join-on=id", *LINEAR]


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


def shuffled(rows, labels):
    both = [*rows.to_dict("records"), *labels.to_dict("records")]
    return [both[at] for at in np.random.default_rng(0).permutation(len(both))]


@pytest.mark.slow
@pytest.mark.parametrize("default", [None, 0])
@pytest.mark.parametrize("layout", ["one.jsonl", "one.csv", "two.csv", "two.parquet"])
def test_a_join_of_files_equals_one_in_pandas(tmp_path, store, layout, default):
    rows, labels = events(3000)
    path, flags = tmp_path / layout, [] if default is None else [f"--default-label={default}"]
    if layout == "one.jsonl":
        write_lines(path, shuffled(rows, labels))
    elif layout == "one.csv":
        pd.DataFrame(shuffled(rows, labels)).to_csv(path, index=False)
    else:
        (rows.to_csv if layout == "two.csv" else rows.to_parquet)(path, index=False)
        labels.to_csv(tmp_path / "labels.csv", index=False)
        flags += ["--labels", tmp_path / "labels.csv"]
    result = learn(path, store, *JOIN, "--batch-size=500", *flags).json
    assert_fits(store, joined(rows, labels, default))

    orphans = set(labels.id) - set(rows.id)
    without = len(set(rows.id) - set(labels.id))
    assert result["join"] == {
        "rows_joined": rows.id.nunique() - without,
        "rows_defaulted": 0 if default is None else without,
        "rows_never_labelled": without if default is None else 0,
        "rows_waiting": 0,
        "labels_unmatched": len(orphans),
        "repeats": rows.id.duplicated().sum() + labels.id.duplicated().sum(),
        "served": {},
    }
    letters = dead_letters(store)
    assert sorted(int(letter["key"]) for letter in letters) == sorted(orphans)
    assert all(letter["place"].startswith(("one", "labels.csv")) for letter in letters)

    again = learn(path, store, *flags[-2:]).json
    assert (again["rows"], again["rejected"], again["version"]) == (0, 0, result["version"])


@pytest.mark.slow
def test_files_that_grow_give_the_model_of_the_whole_files(tmp_path, store):
    rows, labels = events(2000)
    labels = labels.drop_duplicates("id").sample(frac=1, random_state=0)
    for row_count, label_count in [(1000, 900), (1000, 1200), (1500, 1200), (None, None)]:
        rows[:row_count].to_csv(tmp_path / "rows.csv", index=False)
        labels[:label_count].to_csv(tmp_path / "labels.csv", index=False)
        learn(tmp_path / "rows.csv", store, "--labels", tmp_path / "labels.csv", *JOIN)
        assert_fits(store, joined(rows[:row_count], labels[:label_count]))


def test_a_row_that_took_the_default_at_the_end_is_not_learned_again(tmp_path, store):
    path = tmp_path / "log.jsonl"
    records = [{"id": n, "x": n} for n in range(4)] + [{"id": 0, "y": 1.5}]
    learn(write_lines(path, records), store, *JOIN, "--default-label=0")
    records += [{"id": 1, "y": 9}, {"id": 2, "x": 2}, {"id": 7, "x": 7}, {"id": 7, "y": 3}]
    result = learn(write_lines(path, records), store).json
    assert (result["rows"], result["join"]["repeats"]) == (1, 1)
    assert [letter["place"] for letter in dead_letters(store)] == ["log.jsonl, line 6"]
    assert_fits(store, pd.DataFrame({"x": [0, 1, 2, 3, 7], "y": [1.5, 0, 0, 0, 3]}))


def test_a_half_written_last_line_is_read_once_it_is_whole(tmp_path, store):
    path = tmp_path / "log.jsonl"
    records = [{"id": n, "x": n} for n in range(4)] + [{"id": n, "y": n * n} for n in range(4)]
    whole = write_lines(path, records).read_text()
    path.write_text(whole[:-5])
    assert learn(path, store, *JOIN).json["rows"] == 3
    path.write_text(whole)
    assert learn(path, store).json["rows"] == 1


def test_ids_are_exact_whatever_their_type(tmp_path, store):
    pairs = [(2**63 + 1, 2**63 + 1), (2**63 + 2, str(2**63 + 2)), (1, "1"), ("2", 2.0), (" é", "é")]
    pairs += [(text, text) for text in ("007", "7", "1e3", "1000", "1,000", "12e4567", "A", "a")]
    records = [{"id": id, "x": at} for at, (id, _) in enumerate(pairs)]
    records += [{"id": id, "y": 0.5 + at**2} for at, (_, id) in reversed(list(enumerate(pairs)))]
    assert learn(write_lines(tmp_path / "log.jsonl", records), store, *JOIN).json["rejected"] == 0
    x = np.arange(len(pairs))
    assert_fits(store, pd.DataFrame({"x": x, "y": 0.5 + x**2}))


def test_only_the_target_and_the_weight_of_a_label_are_learned(tmp_path, store):
    rows = [{"id": n, "x": n, "at": n % 3} for n in range(30)]
    labels = [{"id": n, "y": n**1.5, "at": 99, "leak": n**1.5, "w": 1 + n % 2} for n in range(30)]
    path = write_lines(tmp_path / "log.jsonl", labels[:10] + rows + labels[10:])
    assert "Leaving out" not in learn(path, store, *JOIN, "--weight=w").err
    x = np.arange(30)
    table = pd.DataFrame({"x": x, "at": x % 3, "y": x**1.5})
    assert_fits(store, table, weights=1 + x % 2)


def test_labelled_rows_are_learned_at_once_and_bad_records_are_named(tmp_path, store):
    records = [
        {"x": 0, "y": 0.5},
        {"id": 1, "x": 1, "y": 2},
        {"id": 1, "x": 1, "y": 2},
        {"id": 2, "x": 2},
        {"id": 2, "x": 50, "y": 3},
        {"x": 3},
        {"id": "NA", "y": 3},
        {"id": 4, "y": None},
        {"id": 4, "x": 4},
        {"id": 4, "y": 4},
    ]
    learn(write_lines(tmp_path / "log.jsonl", records), store, *JOIN)
    assert_fits(store, pd.DataFrame({"x": [0, 1, 2, 4], "y": [0.5, 2, 3, 4]}))
    found = {letter["position"]: letter["message"] for letter in dead_letters(store)}
    assert found.keys() == {6, 7, 8}
    assert found[6].startswith("the row has no usable id")
    assert found[7].startswith("the label has no usable id")
    assert found[8].startswith('it has neither the target "y" nor a feature')


def test_many_unmatched_labels_at_the_end_do_not_stop_the_run(tmp_path, store):
    records = [{"id": n, "x": n} for n in range(50)] + [{"id": n, "y": n} for n in range(1500)]
    path = write_lines(tmp_path / "log.jsonl", records)
    assert learn(path, store, *JOIN).json["rejected"] == 1450
    failed = learn(path, tmp_path / "strict", *JOIN, "--on-error=fail", status=1)
    assert 'log.jsonl, line 101: the label for id "50" found no row.' in failed.err


@pytest.mark.slow
def test_a_pipe_is_joined(store):
    rows, labels = events(1500)
    text = "".join(json.dumps(record) + "\n" for record in shuffled(rows, labels))
    command = [sys.executable, "-m", "online_sqn", "learn", "-", "--store", store, *JOIN]
    done = subprocess.run([*command, "--default-label=0"], input=text, text=True, check=False)
    assert done.returncode == 0
    assert_fits(store, joined(rows, labels, 0))


def test_a_store_learned_from_history_can_take_up_a_join(tmp_path, store):
    rows, labels = events(400)
    table = joined(rows, labels)
    table[:100].to_csv(tmp_path / "history.csv", index=False)
    learn(tmp_path / "history.csv", store, *LINEAR)
    later = table[100:].reset_index(names="id")
    records = later.drop(columns="y").to_dict("records") + later[["id", "y"]].to_dict("records")
    learn(write_lines(tmp_path / "log.jsonl", records), store, "--join-on=id")
    assert learn(tmp_path / "history.csv", store).json["rows"] == 0
    assert_fits(store, table)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--join-on=x"], "--join-on x contradicts"),
        (["--label-wait=2h"], "made with --label-wait 3600s"),
        (["--default-label=0"], "made with no --default-label"),
        ([], "the same --labels, as before"),
        (["--labels", "other.csv"], "--labels is not the file"),
    ],
)
def test_a_later_run_cannot_contradict_the_join(tmp_path, store, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    rows, labels = events(100)
    rows.to_csv("rows.csv", index=False)
    labels.to_csv("labels.csv", index=False)
    labels[::-1].to_csv("other.csv", index=False)
    learn("rows.csv", store, "--labels=labels.csv", *JOIN)
    assert message in learn("rows.csv", store, *flags, status=2).err
    assert_fits(store, joined(rows, labels))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (["--target=y", "--label-wait=1h"], 2, "need --join-on"),
        (["--join-on=id"], 2, "--join-on needs --target"),
        (["--join-on=y", "--target=y"], 2, "name the same column"),
        (["--join-on=idd", "--target=y"], 2, 'Did you mean "id"'),
        (["--join-on=id", "--target=z", "--default-label=0"], 1, 'no record holds the target "z"'),
        ([*JOIN, "--label-wait=5"], 2, "not a time such as"),
        ([*JOIN, "--label-wait=0s"], 2, "not a time such as"),
        ([*JOIN, "--default-label=NA"], 2, "reads as a missing"),
        ([*JOIN, "--default-label=none"], 2, "is not a number"),
    ],
)
def test_a_bad_option_is_refused_and_leaves_no_trace(tmp_path, store, flags, status, message):
    path = write_lines(tmp_path / "log.jsonl", shuffled(*events(100)))
    assert message in learn(path, store, *flags, status=status).err
    assert learn(path, store, *JOIN, "--label-wait=5m").json["rows"] > 50


def test_a_model_that_has_learned_the_id_cannot_join_on_it(tmp_path, store):
    path = write_lines(tmp_path / "log.jsonl", [{"id": n, "x": n % 7, "y": n} for n in range(50)])
    learn(path, store, *LINEAR, "--numeric=id")
    assert "as a feature" in learn(path, store, "--join-on=id", status=2).err


def test_clicks_with_a_default_make_a_classifier_of_two_classes(tmp_path, store):
    rows = [{"id": f"r{n}", "x": n % 10, "page": "ab"[n % 2]} for n in range(5000)]
    clicks = [{"id": row["id"], "y": "click"} for row in rows if row["x"] > 6]
    path = write_lines(tmp_path / "log.jsonl", rows + clicks)
    learn(path, store, "--join-on=id", "--target=y", "--hidden=0", "--default-label=none")
    report = inspect(store)
    assert (report["rows"], sorted(report["classes"])) == (5000, ["click", "none"])


@pytest.mark.parametrize(("label", "default"), [(True, "0"), (1, "false")])
def test_a_default_label_that_would_be_a_class_of_its_own_is_refused(tmp_path, label, default):
    records = [{"id": n, "x": n} for n in range(9)] + [{"id": 1, "y": label}]
    flags = ["--join-on=id", "--target=y", f"--default-label={default}"]
    path = write_lines(tmp_path / "log.jsonl", records)
    assert "spelled as the labels are" in learn(path, tmp_path / "s", *flags, status=2).err


def test_a_folder_is_refused(tmp_path, store):
    (tmp_path / "parts").mkdir()
    write_lines(tmp_path / "parts" / "a.jsonl", shuffled(*events(100)))
    assert "needs one file" in learn(tmp_path / "parts", store, *JOIN, status=2).err


def test_a_refit_joins_again_by_the_settings_in_the_store(tmp_path, store):
    rows, labels = events(600)
    path = write_lines(tmp_path / "log.jsonl", shuffled(rows, labels))
    learn(path, store, *JOIN, "--default-label=0")
    learn(path, store, "--refit", "--drop=x3")
    assert_fits(store, joined(rows, labels, 0).drop(columns="x3"))
    assert learn(path, store).json["rows"] == 0


def test_a_join_whose_only_shard_is_damaged_starts_again(tmp_path, store):
    rows, labels = events(300)
    write_lines(path := tmp_path / "one.jsonl", shuffled(rows, labels))
    learned = learn(path, store, *JOIN).json["rows"]
    for shard in (store / "shards").iterdir():
        shard.write_bytes(b"damaged")
    assert learn(path, store).json["rows"] == inspect(store)["rows"] == learned
