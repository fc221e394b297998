"""Records that share an id, and differ."""

import json

from tests.join.events import dead_letters
from tests.operations.helpers import table
from tests.serving.models import EXACT, assert_fits_exactly, points
from tests.support.cli import learn


def test_a_repeat_that_differs_is_a_dead_letter_and_a_copy_is_not(store, tmp_path):
    good = points(60)
    rows = [{"id": at, "a": row["a"], "b": row["b"]} for at, row in enumerate(good)]
    labels = [{"id": at, "y": row["y"]} for at, row in enumerate(good)]
    copies = [rows[0] | {"_served": '{"version": 2}'}, labels[1] | {"sent": "again"}]
    differing = [rows[2] | {"a": 9.5}, labels[3] | {"y": 9.5}]
    path = table(tmp_path / "events.jsonl", rows + labels + copies + differing)
    done = learn(path, store, *EXACT, "--join-on", "id")
    assert (done.json["rejected"], done.json["join"]["repeats"]) == (2, 4)
    assert 'Warning: events.jsonl, line 124: the id "3" has come before' in done.err
    letters = [json.loads(letter["raw"]) for letter in dead_letters(store)]
    assert letters == [record | {"id": str(record["id"])} for record in differing]
    assert_fits_exactly(store, good)


def test_a_few_labelled_rows_with_gaps_are_no_sign_of_a_join_that_matches_nothing(store, tmp_path):
    rows = [row | {"id": at} for at, row in enumerate(points(3000))]
    for at in range(0, 2500, 100):
        rows[at + 50]["y"] = None
        rows[at + 70]["a"] = None
    done = learn(table(tmp_path / "rows.jsonl", rows), store, *EXACT, "--join-on", "id")
    assert done.json["rows"] == 2950
