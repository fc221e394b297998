"""No row that `serve --learn` has accepted may stop it."""

import json
import time

import pytest

from online_sqn import limits
from online_sqn.errors import DataError
from online_sqn.pipeline.intake import Intake
from online_sqn.serving.feedback import learner
from online_sqn.sources.local_log.log import Entry, LocalLog
from tests.join.events import dead_letters
from tests.operations.helpers import SERVE, post, table
from tests.serving.models import EXACT, assert_fits_exactly, points, rows_in
from tests.serving.running import eventually, learning, samples
from tests.support.cli import learn, run

pytestmark = pytest.mark.slow

FIRST = points(1100)
LATER = points(30, seed=1)
JOIN = (*SERVE, "--join-on", "id")
PATIENCE = 20


def with_codes(rows, code=lambda at: "usual"):
    return [row | {f"c{n}": code(at) for n in range(36)} for at, row in enumerate(rows)]


WIDE = with_codes(points(500, seed=2), lambda at: f"v{at}")


def asked(rows, first_id):
    return [{"id": first_id + at, "a": row["a"], "b": row["b"]} for at, row in enumerate(rows)]


def labels(rows, first_id):
    return [{"id": first_id + at, "y": row["y"]} for at, row in enumerate(rows)]


def test_a_request_that_would_make_the_model_too_wide_is_refused(store):
    with learning(store, *SERVE) as client:
        post(client, with_codes(FIRST))
        eventually(lambda: client.get("/v2/models/default/ready").is_success)
        assert "16,384 columns" in post(client, WIDE, status=413)["error"]
        post(client, with_codes(LATER))
    assert rows_in(store) == 1130


def test_wide_rows_that_a_prediction_has_recorded_become_dead_letters(store):
    rows = [*WIDE, *with_codes(LATER[:1]), with_codes(LATER)[1] | {"c0": "new"}]
    with learning(store, *JOIN) as client:
        post(client, with_codes(FIRST))
        eventually(lambda: client.get("/v2/models/default/ready").is_success)
        post(client, [row | {"id": at} for at, row in enumerate(rows)], "/predict")
        post(client, labels(rows, 0))
        eventually(lambda: rows_in(store) == 1102, PATIENCE)
    assert [letter["reason"] for letter in dead_letters(store)] == ["too_large"] * 500


def test_new_columns_that_fit_each_shard_but_not_their_sum_are_set_aside(
    store, tmp_path, monkeypatch
):
    def with_own_columns(rows, name):
        return [row | {f"{name}{n}": 1 for n in range(12)} for row in rows]

    monkeypatch.setattr(limits, "WIDTH", 20)
    learn(table(tmp_path / "first.jsonl", FIRST), store, *EXACT, "--new-columns", "add")
    learn(table(tmp_path / "wide.jsonl", with_own_columns(LATER, "p")), store)
    lines = table(tmp_path / "log", with_own_columns(LATER, "q") + LATER).read_bytes().splitlines()
    log = LocalLog(store)
    log.append([Entry(lines)])
    log.close()
    with learning(store, *SERVE):
        eventually(lambda: rows_in(store) == 1160, PATIENCE)
    assert len(dead_letters(store)) == 30


@pytest.mark.parametrize(
    "first",
    [WIDE * 3, [{"a": 1, "y": 1}] * 1100],
    ids=["too wide", "no weight"],
)
def test_first_rows_that_give_no_model_do_not_keep_later_ones_from_giving_one(store, first):
    weighted = [row | {"w": 1} for row in with_codes(FIRST)]
    lines = [row | {"w": 1} if len(row) > 2 else row for row in first]
    log = LocalLog(store)
    log.append([Entry(table(store / "rows", lines).read_bytes().splitlines())])
    log.close()
    with learning(store, *SERVE, "--weight", "w") as client:
        eventually(lambda: "warning" in client.get("/v2/health/ready").json(), PATIENCE)
        post(client, weighted)
        eventually(lambda: rows_in(store) == 1100, PATIENCE)
        eventually(lambda: "warning" not in post(client, []))
    assert len(dead_letters(store)) == len(first)


def test_an_odd_first_row_does_not_decide_what_a_row_is(store):
    with learning(store, *JOIN) as client:
        post(client, {"id": "probe", "ping": 1}, "/predict", 503)
        time.sleep(1)
        post(client, asked(FIRST, 0), "/predict", 503)
        post(client, labels(FIRST, 0))
        eventually(lambda: rows_in(store) == 1100, PATIENCE)
    assert_fits_exactly(store, FIRST)


@pytest.mark.parametrize(("path", "label"), [("/predict", {}), ("/learn", {"a": 1, "y": 1})])
def test_labelled_rows_that_all_pass_for_labels_show_in_the_replies(store, path, label):
    with learning(store, *JOIN) as client:
        client.post(path, json={"id": "probe", "k1": 1, "k2": 1, "k3": 1, **label})
        time.sleep(1)
        post(client, [row | {"id": at} for at, row in enumerate(FIRST)])
        eventually(lambda: "warning" in post(client, []), PATIENCE)
        client.post("/predict", json=asked(FIRST, 5000))
        post(client, labels(FIRST, 5000))
        eventually(lambda: "warning" not in post(client, []), PATIENCE)


def test_a_refit_that_cannot_be_meant_ends_the_start_up(store, tmp_path):
    learn(table(tmp_path / "rows.jsonl", FIRST), store, *EXACT)
    refit = ("serve", store, "--port", 0, *SERVE, "--refit")
    assert "as it was" in run(*refit, status=1).err
    with learning(store, *SERVE) as client:
        post(client, LATER)
    assert 'Did you mean "a"' in run(*refit, "--exclude", "aa=1", status=2).err
    assert rows_in(store) == 1130


def test_the_ids_of_labelled_rows_cannot_fill_the_join(store):
    with learning(store, *JOIN, "--join-memory", 1) as client:
        post(client, FIRST)
        eventually(lambda: client.get("/v2/models/default/ready").is_success)
        for turn in range(8):
            post(client, [row | {"id": f"{turn}-{at:0900}"} for at, row in enumerate(FIRST[:400])])
            time.sleep(0.3)
        post(client, LATER)
        eventually(lambda: rows_in(store) + len(dead_letters(store)) == 4330, PATIENCE)
    assert all("memory is full" in letter["message"] for letter in dead_letters(store))


def test_rows_that_wait_before_the_first_label_expire(store, clock, monkeypatch):
    monkeypatch.setattr(limits, "LOG_BYTES", 2**19, raising=False)
    options = (*JOIN, "--label-wait", "1m", "--join-memory", 1)
    with learning(store, *options) as client:
        for turn in range(40):
            post(client, asked(FIRST, 10_000 * turn), "/predict", 503)
            time.sleep(0.1)
            clock.pass_by(61)
        post(client, asked(FIRST, -10_000), "/predict", 503)
        post(client, labels(FIRST, -10_000))
        eventually(lambda: rows_in(store) == 1100, PATIENCE)
    assert_fits_exactly(store, FIRST)
    assert (store / "log" / "rows.sqlite").stat().st_size < 2**20


def test_a_full_join_turns_rows_away_and_a_restart_agrees(store):
    options = (*JOIN, "--label-wait", "1m", "--join-memory", 1)
    with learning(store, *options) as client:
        post(client, FIRST)
        eventually(lambda: client.get("/v2/models/default/ready").is_success)
        post(client, asked(LATER, 0), "/predict")
        turn = 0
        while not dead_letters(store):
            turn += 1
            assert turn < 20
            post(client, asked(FIRST, 10_000 * turn), "/predict")
            time.sleep(0.3)
    letter = dead_letters(store)[0]
    assert "memory is full" in letter["message"]
    turned_away = int(json.loads(letter["raw"])["id"])
    with learning(store, *options, "--join-memory", 100) as client:
        post(client, labels(LATER, 0) + labels(FIRST[:1], turned_away))
    assert_fits_exactly(store, FIRST + LATER)


def test_a_learner_that_fails_at_the_same_row_again_and_again_shows_all_the_while(
    store, monkeypatch
):
    take = Intake.take
    tries = []

    def failing(intake, chunk):
        if chunk.cursor.offset > 1100:
            tries.append(chunk)
            time.sleep(0.3)
            raise DataError("Something that nobody foresaw.")
        take(intake, chunk)

    monkeypatch.setattr(learner, "RETRY_SECONDS", 0.01)
    with learning(store, *JOIN) as client:
        post(client, FIRST)
        eventually(lambda: client.get("/v2/models/default/ready").is_success)
        with monkeypatch.context() as patch:
            patch.setattr(Intake, "take", failing)
            post(client, LATER)
            eventually(lambda: "warning" in post(client, []))
            while len(tries) < 4:
                assert "stuck" in post(client, [])["warning"]
                assert "stuck" in post(client, {"a": 0, "b": 0}, "/predict")["warning"]
                assert "stuck" in client.get("/v2/health/ready").json()["warning"]
                assert samples(client)["embedded_learner_up",] == 0
        eventually(lambda: "warning" not in post(client, []))
    assert_fits_exactly(store, FIRST + LATER)


@pytest.mark.parametrize("beside_the_label", [{}, {"channel": "web"}])
def test_labels_that_a_restart_reads_again_do_not_pass_for_a_fault(store, beside_the_label, caplog):
    with learning(store, *JOIN) as client:
        client.post("/predict", json=[row | {"c": "text"} for row in asked(FIRST, 0)])
        post(client, [label | beside_the_label for label in labels(FIRST, 0)])
        eventually(lambda: rows_in(store) == 1100, PATIENCE)
    with learning(store, *JOIN) as client:
        # Once this is a dead letter, all before it has been read again.
        post(client, [{"id": 0, "y": 99}])
        eventually(lambda: dead_letters(store), PATIENCE)
        assert "warning" not in post(client, [])
    assert "found no row" not in caplog.text
