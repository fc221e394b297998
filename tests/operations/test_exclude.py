"""Leaving one customer out, and then forgetting them."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from online_sqn.store.store import Store
from tests.join.events import dead_letters
from tests.operations.helpers import SERVE, between, contents, post, table
from tests.serving.models import EXACT, assert_fits_exactly, points, rows_in
from tests.serving.running import eventually, learning, serving
from tests.support.cli import inspect, learn, run
from tests.trust.test_moved_inputs import moved

GONE = "zebedee"
EXCLUDE = ("--exclude", f"customer={GONE}")
LINEAR = (*EXACT, "--drop", "customer")


def customers(count, seed=0):
    names = [GONE, "anna", "bo"]
    return [row | {"customer": names[at % 3]} for at, row in enumerate(points(count, seed))]


def others(rows):
    return [row for row in rows if row["customer"] != GONE]


def files_that_name_them(store):
    return [path.name for path, data in contents(store).items() if GONE.encode() in data.lower()]


def test_an_exclusion_holds_from_now_on_until_it_is_taken_back(store, tmp_path):
    first, second, third, last = (customers(30, seed) for seed in range(4))
    learn(table(tmp_path / "1.jsonl", first), store, *LINEAR)
    done = learn(table(tmp_path / "2.jsonl", second), store, *EXCLUDE)
    assert "pass --refit" in done.err
    learn(table(tmp_path / "3.jsonl", third), store)
    assert run("snapshots", "list", store, "--json").json["omissions"] == ["--exclude customer=…"]
    assert "no such" in run("snapshots", "allow", store, "customer=anna", status=2).err
    run("snapshots", "allow", store, f"customer={GONE}")
    learn(table(tmp_path / "4.jsonl", last), store)
    assert_fits_exactly(store, first + others(second + third) + last)
    assert (inspect(store)["rejected"], dead_letters(store)) == ({"left_out": 20}, [])


@pytest.mark.parametrize(
    ("value", "cells", "other"),
    [
        ("17", [17, 17.0, "17"], 170),
        ("17.0", [17, "17"], 1.7),
        ("007", ["007"], 7),
        ("Zoë", ["zoë", " ZOË "], "zoe"),
        ("a=b", ["a=b"], "a"),
        ("true", [True, "TRUE"], False),
        (str(2**62), [2**62, str(2**62)], 2**61),
    ],
)
def test_a_value_is_found_however_it_is_written(store, tmp_path, value, cells, other):
    kept = [row | {"Customer": other} for row in points(20)]
    rows = [{"a": 9, "b": 9, "y": 99, "Customer": cell} for cell in cells] + kept
    learn(table(tmp_path / "rows.jsonl", rows), store, *LINEAR, "--exclude", f"customer={value}")
    assert_fits_exactly(store, kept)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (("--exclude", "custmer=anna"), 'Did you mean "customer"'),
        (("--exclude", "customer"), "COLUMN=VALUE"),
        (("--exclude", "customer= "), "COLUMN=VALUE"),
        (("--skip", "2024-05-01..2024-05-02"), "not a topic"),
        (("--skip", "2024-05-02..2024-05-01"), "TO is not after FROM"),
        (("--skip", "yesterday..today"), "neither FROM..TO"),
    ],
)
def test_an_omission_that_cannot_be_meant_is_refused(store, tmp_path, options, said):
    path = table(tmp_path / "rows.jsonl", customers(30))
    assert said in learn(path, store, *LINEAR, *options, status=2).err
    assert not store.exists()
    learn(path, store, *LINEAR)
    assert said in learn(path, store, *options, status=2).err
    assert run("snapshots", "list", store, "--json").json["omissions"] == []


@pytest.mark.slow
def test_a_refit_gives_the_model_of_a_file_without_their_rows(store, tmp_path):
    """The warm-up, the survey, the layer and the sample must not see them either."""
    rows = [row | {"customer": GONE, "a": 50} for row in points(3000, seed=1)] + customers(1500)
    paths = {"all": rows, "others": others(rows)}
    for name, own in paths.items():
        paths[name] = tmp_path / f"{name}.parquet"
        pq.write_table(pa.Table.from_pylist(own), paths[name])
    options = ("--target", "y", "--hidden", 8)
    learn(paths["all"], store, *options)
    learn(paths["all"], store, "--refit", *EXCLUDE)
    learn(paths["others"], tmp_path / "never", *options)
    predicted = [run("predict", each, paths["others"]).out for each in (store, tmp_path / "never")]
    ours, theirs = ([float(line) for line in text.split()[1:]] for text in predicted)
    assert ours == pytest.approx(theirs, abs=1e-6)
    assert files_that_name_them(store)
    assert run("snapshots", "purge", store, "--json").json["versions"] >= 1
    assert files_that_name_them(store) == []


def test_a_purge_needs_a_model_without_them_and_no_pin_on_an_older_one(store, tmp_path):
    path = table(tmp_path / "rows.jsonl", customers(30))
    learn(path, store, *EXACT)
    assert "excludes nothing" in run("snapshots", "purge", store, status=2).err
    learn(path, store, *EXCLUDE)
    assert "--refit first" in run("snapshots", "purge", store, status=1).err
    run("snapshots", "pin", store, 1)
    learn(path, store, "--refit")
    before = contents(store)
    assert "Unpin it" in run("snapshots", "purge", store, status=1).err
    assert contents(store) == before
    run("snapshots", "unpin", store)
    run("snapshots", "purge", store)
    assert (list(Store(store).versions()), files_that_name_them(store)) == ([2], [])


def test_a_purge_takes_their_dead_letters_and_no_others(store, tmp_path):
    path = table(tmp_path / "rows.jsonl", customers(30))
    with path.open("a") as file:
        for name in (GONE, "anna"):
            print(json.dumps({"customer": name, "a": 1, "b": 1}), file=file)
            print(f'{{"customer": "{name}", "a": oops', file=file)
        print(json.dumps(customers(2)[1]), file=file)
    learn(path, store, *EXACT)
    learn(path, store, "--refit", *EXCLUDE)
    assert run("snapshots", "purge", store, "--json").json["dead_letters"] == 2
    assert files_that_name_them(store) == []
    assert ["anna" in json.dumps(letter) for letter in dead_letters(store)] == [True] * 4


@pytest.mark.slow
def test_a_purged_log_can_still_be_rewound_and_refitted(store, clock):
    rows = customers(1800)
    options = (*SERVE, "--drop", "customer", "--join-on", "id")
    with learning(store, *options) as client:
        post(client, [{"id": f"order{at}", "y": row["y"]} for at, row in enumerate(rows[:900])])
        post(client, [row | {"id": f"order{at}"} for at, row in enumerate(rows)], "/predict", 503)
        labels = [{"id": f"order{at}", "y": row["y"]} for at, row in enumerate(rows)]
        post(client, labels[900:])
        eventually(lambda: rows_in(store) == 1800)
    with learning(store, *options, "--refit", *EXCLUDE) as client:
        eventually(lambda: rows_in(store) == 1200)
        assert run("snapshots", "purge", store, "--json").json["log_rows"] == 2 * 600
        assert files_that_name_them(store) == []
    start = clock()
    with learning(store, *options, "--refit", "--skip", between(start, start + 1)):
        eventually(lambda: len(Store(store).newest().rewinds) == 2)
    assert_fits_exactly(store, others(rows))
    assert dead_letters(store) == []


@pytest.mark.slow
def test_a_purge_leaves_the_records_of_another_customer_who_had_the_same_ids(store, clock):
    options = (*SERVE, "--drop", "customer", "--join-on", "id", "--label-wait", "1m")
    with learning(store, *options) as client:
        for turn, name in enumerate(["anna", GONE]):
            rows = [row | {"id": at, "customer": name} for at, row in enumerate(points(1100, turn))]
            client.post("/predict", json=rows)
            post(client, [{"id": row["id"], "y": row["y"]} for row in rows])
            eventually(lambda turn=turn: rows_in(store) == 1100 * (turn + 1))
            clock.pass_by(200)
    with learning(store, *options, "--refit", *EXCLUDE):
        eventually(lambda: rows_in(store) == 1100)
    assert run("snapshots", "purge", store, "--json").json["log_rows"] == 2 * 1100
    with learning(store, *options, "--refit"):
        eventually(lambda: len(Store(store).newest().rewinds) == 2)
    assert_fits_exactly(store, points(1100))


@pytest.mark.parametrize(
    ("lines", "rule"),
    [
        ([f'{{"id": "{GONE}", "a": "oops", "b": 1}}', f'{{"id": "{GONE}", "y": 1}}'], f"id={GONE}"),
        ([f'{{"id": "Zo\\u00eb {GONE}", "a": oops'], f"id=Zoë {GONE}"),
    ],
)
def test_a_purge_finds_a_value_in_a_letters_key_or_behind_escapes(store, tmp_path, lines, rule):
    rows = [json.dumps(row | {"id": at}) for at, row in enumerate(points(50))]
    path = tmp_path / "rows.jsonl"
    path.write_text("\n".join([*rows[:25], *lines, *rows[25:], ""]))
    learn(path, store, *EXACT, "--join-on", "id", "--numeric", "a")
    learn(path, store, "--refit", "--exclude", rule)
    assert run("snapshots", "purge", store, "--json").json["dead_letters"] == 1
    assert files_that_name_them(store) == []


@pytest.mark.parametrize(
    ("value", "options", "rows"),
    [
        ("3.10", ("--categorical", "customer"), 40),
        ("3.1", ("--categorical", "customer"), 40),
        ("17.0", ("--categorical", "customer"), 40),
        ("3.10", (), 20),
        ("3.1", (), 20),
    ],
)
def test_codes_are_exact_only_in_a_category(store, tmp_path, value, options, rows):
    path = tmp_path / "rows.csv"
    lines = [f"{['3.1', '3.10', '17'][at % 3]},{at},{at / 7}\n" for at in range(60)]
    path.write_text("".join(["customer,a,y\n", *lines]))
    exclude = ("--exclude", f"customer={value}")
    assert learn(path, store, "--target=y", "--hidden=0", *options, *exclude).json["rows"] == rows


def test_a_purge_takes_a_letter_that_was_cut_before_the_customer(store, tmp_path):
    long_row = {"note": "secret " * 30_000, "a": "oops", "b": 1, "y": 1, "customer": GONE}
    rows = [{"note": "short"} | row for row in customers(1500)]
    path = table(tmp_path / "rows.jsonl", [*rows, long_row])
    learn(path, store, *LINEAR)
    learn(path, store, "--refit", *EXCLUDE)
    assert run("snapshots", "purge", store, "--json").json["dead_letters"] == 1
    assert dead_letters(store) == []


@pytest.mark.slow
def test_a_purge_takes_a_late_label_unless_another_row_has_its_id(store, clock):
    options = (*SERVE, "--drop", "customer", "--join-on", "id", "--label-wait", "1m")
    theirs = {"a": 1, "b": 1, "customer": GONE}
    with learning(store, *options) as client:
        client.post("/predict", json=[theirs | {"id": "late"}, theirs | {"id": "reused"}])
        post(client, customers(1100))
        eventually(lambda: rows_in(store) == 1100)
        clock.pass_by(200)
        post(client, [{"id": "late", "y": 123.456}, {"id": "reused", "y": 654.321}])
        client.post("/predict", json=theirs | {"id": "reused", "customer": "anna"})
        eventually(lambda: rows_in(store) == 1101)
    with learning(store, *options, "--refit", *EXCLUDE):
        eventually(lambda: rows_in(store) == len(others(customers(1100))) + 1)
    run("snapshots", "purge", store)
    left = b"".join(contents(store).values())
    assert (b"123.456" in left, b"654.321" in left) == (False, True)


def test_codes_are_exact_once_the_warm_up_has_found_a_category(store, tmp_path):
    codes = ["3.1", "3.10", "A1", "B2"]
    rows = [row | {"customer": codes[at % 4]} for at, row in enumerate(points(200))]
    done = learn(table(tmp_path / "rows.jsonl", rows), store, *EXACT, "--exclude", "customer=3.10")
    assert done.json["rows"] == 150


def test_an_excluded_customers_requests_are_no_sign_that_inputs_have_moved(store, tmp_path):
    rows = customers(900)
    learn(table(tmp_path / "rows.jsonl", rows), store, "--target=y", "--hidden=0", *EXCLUDE)
    with serving(store) as client:
        client.post("/predict", json=rows).raise_for_status()
        assert moved(client) == {}
        renamed = [row | {"customer": row["customer"].replace("bo", "bob")} for row in rows]
        client.post("/predict", json=renamed).raise_for_status()
        assert moved(client) == {"values": 1}
        assert GONE not in client.get("/").text


def test_a_refit_does_not_offer_to_take_in_a_joins_id(store, tmp_path):
    rows = [row | {"id": at} for at, row in enumerate(customers(60))]
    path = table(tmp_path / "rows.jsonl", rows)
    learn(path, store, *LINEAR, "--join-on", "id")
    assert 'Still leaving out "customer".' in learn(path, store, "--refit").err


def test_a_code_that_came_as_a_number_is_found_as_it_was_written(store, tmp_path):
    path = tmp_path / "rows.jsonl"
    codes = ["3.10", "4.2", '"3.1"']
    lines = [f'{{"code": {codes[at % 3]}, "a": {at}, "y": {at / 7}}}\n' for at in range(60)]
    path.write_text("".join(lines))
    options = ("--target=y", "--hidden=0", "--categorical=code", "--exclude=code=3.10")
    assert learn(path, store, *options).json["rows"] == 40
