"""`serve --learn`: what /learn takes and refuses, and what /predict records."""

import io
import json
import shutil
import threading
from contextlib import closing

import pyarrow as pa
import pytest

from online_sqn.errors import OptionError, SourceError
from online_sqn.pipeline.setup.warm_up import Patience
from online_sqn.serving.feedback import learner
from online_sqn.serving.processes.server import serve
from online_sqn.sources.local_log.log import LocalLog
from online_sqn.sources.local_log.source import LocalLogSource
from tests.serving.models import EXACT, assert_fits_exactly, points, rows_in, trips
from tests.serving.running import eventually, learn, learning, samples
from tests.support.cli import run

LEARN = ("--learn", *EXACT, "--snapshot-every", 0.1)
JOIN = (*LEARN, "--join-on", "id")
# Enough for the warm-up, which would otherwise wait for more.
FIRST = points(1100)


def post(client, rows, key=None, status=200, path="/learn"):
    body = rows if isinstance(rows, str | bytes) else json.dumps(rows)
    reply = client.post(path, content=body, headers={"Idempotency-Key": key} if key else {})
    assert reply.status_code == status, reply.text
    return reply.json()


def logged(store):
    with closing(LocalLog(store)) as log:
        blocks = log.read(log.extent().start, 10**9, 10**9)
    return [json.loads(row) for block in blocks for row in block.rows]


def as_arrow(rows):
    table, stream = pa.Table.from_pylist(rows), io.BytesIO()
    with pa.ipc.new_stream(stream, table.schema) as writer:
        writer.write_table(table)
    return stream.getvalue()


def has_a_model(client):
    return client.get("/v2/models/default/ready").status_code == 200


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return learn(FIRST, tmp_path_factory.mktemp("points") / "store", *EXACT[2:])


@pytest.fixture
def store(trained, tmp_path):
    """One that has learned FIRST from a file."""
    return shutil.copytree(trained, tmp_path / "store")


@pytest.mark.slow
def test_an_empty_store_learns_rows_in_every_format_and_comes_to_serve_them(tmp_path):
    more = points(30, seed=1)
    with learning(tmp_path, *LEARN) as client:
        assert client.get("/v2/health/ready").status_code == 200
        assert not has_a_model(client)
        assert post(client, FIRST) == {"accepted": 1100}
        assert post(client, []) == {"accepted": 0}
        eventually(lambda: has_a_model(client))
        post(client, more[0])
        post(client, {"schema": None, "payload": more[1]})
        post(client, "\n".join(map(json.dumps, more[2:10])))
        post(client, as_arrow(more[10:]))
        assert "recorded" not in post(client, {"id": 1, "a": 1, "b": 2}, path="/predict")
        found = samples(client)
    assert (found["rows_logged_total", "learn"], found["embedded_learner_up",]) == (1130, 1)
    assert_fits_exactly(tmp_path, FIRST + more)


@pytest.mark.slow
def test_the_first_model_after_a_short_warm_up_does_not_wait_another_period(tmp_path, monkeypatch):
    monkeypatch.setattr(Patience, "give_up", lambda _, rows: rows > 0)
    with learning(tmp_path, "--learn", *EXACT, "--snapshot-every", 3600) as client:
        post(client, points(5))
        eventually(lambda: has_a_model(client))
        assert rows_in(tmp_path) == 5


@pytest.mark.slow
def test_a_retry_counts_once_across_a_restart_and_after_its_rows_are_trimmed(store):
    rows = points(5, seed=1)
    with learning(store, *LEARN, "--keep", 1) as client:
        assert post(client, rows, "k") == {"accepted": 5}
        assert post(client, rows, "k") == {"accepted": 5, "duplicate": True}
    assert logged(store) == []
    with learning(store, "--learn") as client:
        assert post(client, rows, "k") == {"accepted": 5, "duplicate": True}
        assert "another body" in post(client, rows[:4], "k", 422)["error"]
        assert "255" in post(client, rows, "k" * 256, 400)["error"]
        post(client, rows, "another")
    assert_fits_exactly(store, FIRST + rows + rows)


@pytest.mark.slow
def test_a_retry_is_acknowledged_though_the_first_model_would_refuse_it(tmp_path):
    rows = [*FIRST, {"a": "text", "b": 0, "y": 0}]
    with learning(tmp_path, *LEARN) as client:
        post(client, rows, "k")
        eventually(lambda: has_a_model(client))
        assert "Row 1100" in post(client, rows, "other", 400)["error"]
        assert post(client, rows, "k") == {"accepted": 1101, "duplicate": True}


GOOD = {"id": 1, "a": 1, "b": 2, "y": 3}
BAD_WITHOUT_A_MODEL = [
    ({"id": 2, "a": 1, "b": 2}, 'Row 1: the target "y" is missing'),
    ({"id": 2, "why": 2}, 'Row 1: the target "y" is missing'),
    (GOOD | {"y": None}, 'Row 1: the target "y" is missing'),
    (GOOD | {"y": "high"}, 'Row 1: column "y" holds "high"'),
    (GOOD | {"a": float("inf")}, 'Row 1: column "a" holds inf'),
    ({"y": 3}, "Row 1: "),
    (5, "Row 1: a row must be a JSON object"),
]


@pytest.mark.slow
@pytest.mark.parametrize("options", [LEARN, JOIN], ids=["plain", "join"])
@pytest.mark.parametrize("is_new", [True, False])
def test_a_bad_row_is_named_and_nothing_of_its_request_is_taken(store, tmp_path, options, is_new):
    cases = list(BAD_WITHOUT_A_MODEL)
    if is_new:
        store = tmp_path / "new"
    else:
        cases += [
            (GOOD | {"a": "far"}, 'Row 1: column "a" holds "far"'),
            ({"c": 1, "y": 1}, "Row 1"),
        ]
    with learning(store, *options) as client:
        for row, said in cases:
            assert said in post(client, [GOOD, row], "k", 400)["error"]
        assert "not valid JSON" in post(client, '{"a": ', status=400)["error"]
        assert "no parameters" in post(client, GOOD, status=400, path="/learn?version=1")["error"]
        assert logged(store) == []
        assert post(client, GOOD, "k") == {"accepted": 1}


def test_labels_that_would_pass_the_limit_on_classes_are_refused(band_store, tmp_path):
    with learning(shutil.copytree(band_store, tmp_path / "store"), "--learn") as client:
        rows = [{"km": 1, "y": f"class {number}"} for number in range(998)]
        assert "1,000 classes" in post(client, rows, status=413)["error"]


@pytest.mark.slow
def test_the_loop_closes_from_an_empty_store(tmp_path):
    # As floats, these ids would collide.
    def exchange(rows, first_id, status):
        asked = [{"id": first_id + at, "a": r["a"], "b": r["b"]} for at, r in enumerate(rows)]
        assert post(client, asked, None, status, "/predict")["recorded"] == len(rows)
        return [{"id": str(first_id + at), "y": row["y"]} for at, row in enumerate(rows)][::-1]

    later = points(40, seed=1)
    with learning(tmp_path, *JOIN) as client:
        post(client, exchange(FIRST, 2**60, 503))
        eventually(lambda: has_a_model(client))
        labels = exchange(later, 2**61, 200)
    # The rows were recorded before the stop, and their labels come after it, one of them twice.
    with learning(tmp_path, "--learn") as client:
        post(client, labels[:30])
        post(client, labels[0])
    assert_fits_exactly(tmp_path, FIRST + later[10:])


def test_a_recorded_row_is_as_sent_with_the_answer_and_without_a_target(band_store, tmp_path):
    store, rows = shutil.copytree(band_store, tmp_path / "store"), trips(4)
    asked = [row | {"id": id} for row, id in zip(rows, ["007", None, 2**70, "é"], strict=True)]
    with learning(store, "--learn", "--join-on", "id") as client:
        many = post(client, asked[:3], path="/predict")
        one = post(client, asked[3] | {"Y": "dear", "_served": "{}"}, path="/predict")
        arrow = post(client, as_arrow([rows[0] | {"id": 2**62 + 1}]), path="/predict")
        post(client, {"id": 9, "km": "far"}, status=400, path="/predict")
        assert (many["recorded"], one["recorded"], arrow["recorded"]) == (2, 1, 1)
        assert "unknown_columns" not in many
    found = logged(store)
    answers = [json.loads(row.pop("_served")) for row in found]
    assert found[:3] == [asked[0], asked[2], asked[3]]
    assert found[3]["id"] == str(2**62 + 1)
    assert answers == [
        {"version": 1, "prediction": r["predictions"][at], "probabilities": r["probabilities"][at]}
        for r, at in ((many, 0), (many, 2), (one, 0), (arrow, 0))
    ]


@pytest.mark.slow
def test_a_class_that_is_spelled_as_a_missing_value_needs_not_na(tmp_path):
    rows = [row | {"y": "NA" if row["y"] > 1 else "EU"} for row in FIRST]
    options = ("--learn", "--target", "y", "--hidden", 0, "--snapshot-every", 0.1)
    with learning(tmp_path / "without", *options) as client:
        assert "is missing" in post(client, rows, status=400)["error"]
    with learning(tmp_path / "with", *options, "--not-na", "NA") as client:
        post(client, rows)
        eventually(lambda: has_a_model(client))
        assert post(client, {"a": 5, "b": 0}, path="/predict")["predictions"] == ["NA"]


def test_the_id_and_the_target_may_be_nested(tmp_path):
    with learning(tmp_path, "--learn", "--target", "trip.y", "--join-on", "trip.id") as client:
        asked = {"trip": {"id": 7, "km": 2, "y": 0}}
        assert post(client, asked, None, 503, "/predict")["recorded"] == 1
        assert post(client, {"trip": {"id": 8, "y": "late"}}) == {"accepted": 1}
    assert logged(tmp_path) == [{"trip.id": 7, "trip.km": 2}, {"trip.id": 8, "trip.y": "late"}]


@pytest.mark.slow
def test_a_full_backlog_refuses_rows_until_the_learner_catches_up(store, monkeypatch):
    reading, poll = threading.Event(), LocalLogSource.poll

    def held_up(source, ledger):
        if source.started.is_set():
            assert reading.wait(120)
        return poll(source, ledger)

    monkeypatch.setattr(LocalLogSource, "poll", held_up)
    bulk, last, asked = points(16_000, seed=1), points(1, seed=2), {"id": 1, "a": 0, "b": 0}
    with learning(store, *JOIN, "--max-backlog", 1) as client:
        try:
            post(client, bulk, "bulk")
            reply = client.post("/learn", json=last, headers={"Idempotency-Key": "last"})
            assert (reply.status_code, reply.headers["Retry-After"]) == (429, "1")
            assert post(client, bulk, "bulk")["duplicate"]
            assert post(client, asked, path="/predict")["recorded"] == 0
            assert samples(client)["rows_not_recorded_total",] == 1
        finally:
            reading.set()
        eventually(lambda: post(client, asked, path="/predict")["recorded"])
        assert post(client, last, "last") == {"accepted": 1}
        eventually(lambda: rows_in(store) == 17_101)
    assert_fits_exactly(store, FIRST + bulk + last)


def test_a_log_that_cannot_be_written_gives_503_and_predictions_go_on(store, monkeypatch, caplog):
    def full(*_):
        raise SourceError("The disk is full.")

    rows = points(3, seed=1)
    with learning(store, *JOIN) as client:
        with monkeypatch.context() as patch:
            patch.setattr(LocalLog, "_write", full)
            assert "same Idempotency-Key" in post(client, rows, "k", 503)["error"]
            assert post(client, GOOD, path="/predict")["recorded"] == 0
        assert post(client, rows, "k") == {"accepted": 3}
    assert caplog.text.count("The disk is full.") == 1
    assert_fits_exactly(store, FIRST + rows)


def test_a_log_that_hangs_gives_503_and_the_retry_counts_once(store, monkeypatch, caplog):
    rows, append, writing, answering = points(3, seed=1), LocalLog.append, [], threading.Event()

    def hanging(log, entries):
        writing.extend(entries)
        assert not entries or answering.wait(120)
        return append(log, entries)

    monkeypatch.setattr(LocalLog, "append", hanging)
    with learning(store, *LEARN) as client:
        with monkeypatch.context() as patch:
            patch.setattr("online_sqn.serving.routes.learn._WRITE_SECONDS", 0.1)
            eventually(lambda: post(client, rows, "k", 503) and writing)
            post(client, rows, "k", 503)
        answering.set()
        assert post(client, rows, "k") == {"accepted": 3, "duplicate": True}
    assert caplog.text.count("The log has not answered") == 1
    assert_fits_exactly(store, FIRST + rows)


@pytest.mark.slow
def test_a_learner_that_fails_is_shown_and_started_again(store, monkeypatch, caplog):
    def unreadable(*_):
        raise SourceError("The disk is away.")

    rows = points(3, seed=1)
    monkeypatch.setattr(learner, "RETRY_SECONDS", 0.2)
    with learning(store, *LEARN) as client:
        with monkeypatch.context() as patch:
            patch.setattr(LocalLog, "read", unreadable)
            eventually(lambda: samples(client)["embedded_learner_up",] == 0)
            post(client, rows)
            post(client, GOOD, path="/predict")
        eventually(lambda: rows_in(store) == 1103)
        assert samples(client)["embedded_learner_up",] == 1
    assert "starts again in 0.2 s. The disk is away." in caplog.text
    assert_fits_exactly(store, FIRST + rows)


def test_a_web_page_cannot_teach_the_model(store):
    page = {"Origin": "https://example.com"}
    with learning(store, *JOIN) as client:
        assert client.post("/learn", json=GOOD, headers=page).status_code == 403
        assert client.post("/learn", json=GOOD, headers=page, auth=("a", "b")).status_code == 403
        assert "recorded" not in client.post("/predict", json=GOOD, headers=page).json()
        bearer = page | {"Authorization": "Bearer t"}
        assert client.post("/learn", json=GOOD, headers=bearer).status_code == 200
    assert logged(store) == [GOOD]


def test_taking_rows_beyond_loopback_needs_a_token(tmp_path, beyond_loopback):
    with pytest.raises(OptionError, match="ONLINE_SQN_TOKEN"):
        serve(str(tmp_path), "127.0.0.1", 0, workers=1, token=None, name="m", feedback=pytest.fail)


def test_a_server_that_takes_no_rows_says_how_to_make_it(regression):
    assert "--learn" in post(regression, GOOD, status=404)["error"]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--learn", "--log", "kafka://127.0.0.1:1/t"], "Choose --learn"),
        (["--join-on", "id"], "--join-on has no effect without --learn or --log"),
        (["--log", "kafka://127.0.0.1:1/t", "--hidden", 0], "--hidden has no effect"),
        (["--log", "rows.jsonl"], "--log takes kafka://"),
        (["--learn", "--hidden", 8], "contradicts"),
        (["--learn", "--join-on", "a"], "as a feature"),
        (["--learn", "--label-wait", "1h"], "need --join-on"),
    ],
)
def test_options_that_cannot_work_are_refused_at_the_start(store, options, said):
    assert said in run("serve", store, "--port", 0, *options, status=2).err


def test_a_new_store_needs_a_target_and_a_folder(store, tmp_path):
    assert "--target" in run("serve", tmp_path / "new", "--port", 0, "--learn", status=2).err
    [snapshot] = (store / "snapshots").iterdir()
    assert "--init" in run("serve", snapshot, "--port", 0, "--learn", status=2).err


@pytest.mark.slow
def test_a_second_learning_server_on_one_store_is_refused(store):
    with learning(store, "--learn"):
        assert "Only one" in run("serve", store, "--port", 0, "--learn", status=1).err
