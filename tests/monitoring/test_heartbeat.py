"""Telling an idle learner from a dead one."""

import signal
import time
from types import SimpleNamespace

import pytest

from online_sqn.batch import Reason
from online_sqn.monitoring.heartbeat import Pulse, State, read_heartbeats
from online_sqn.monitoring.join_stats import JoinStats
from online_sqn.monitoring.measures import NUMBER_MEASURES
from online_sqn.monitoring.page import live
from online_sqn.monitoring.page.concerns import concerns
from online_sqn.monitoring.page.learners import Learners
from online_sqn.monitoring.page.live import LivePage
from online_sqn.monitoring.page.state import ServerState
from online_sqn.monitoring.progress import Progress
from online_sqn.store.history import Tally
from online_sqn.store.store import Store
from tests.monitoring.heartbeats import beat, write
from tests.serving.running import COMMAND, eventually, running
from tests.support import tables
from tests.support.cli import learn, run
from tests.support.s3 import BUCKET, s3_server

ENDLESS = "generator:linear?rows=inf&rate=2000"


def states(store, later=0):
    return [each.state for each in read_heartbeats(Store(store), time.time() + later).values()]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "state"), [(signal.SIGTERM, State.STOPPED), (signal.SIGKILL, State.SILENT)]
)
def test_a_stopped_learner_differs_from_a_killed_one(number, state, tmp_path):
    with running(COMMAND, "learn", ENDLESS, "--store", tmp_path, "--hidden", 0) as learner:
        eventually(lambda: states(tmp_path) == [State.LEARNING])
        learner.process.send_signal(number)
        learner.process.wait()
    assert states(tmp_path, later=21) == [state]


def test_each_run_says_how_it_ended_and_removes_those_that_ended_well(tmp_path):
    path, store = tables.saved(tables.regression(2000), tmp_path / "rows.csv"), tmp_path / "store"
    for _ in range(2):
        learn(path, store, *tables.LINEAR)
        assert states(store) == [State.FINISHED]
    with path.open("a") as file:
        file.write("oops,1,1,Ghent,1\n")
    learn(path, store, "--on-error", "fail", status=1)
    assert states(store) == [State.FAILED]


def test_a_refused_run_leaves_no_mark(tmp_path):
    path, store = tables.saved(tables.regression(50), tmp_path / "rows.csv"), tmp_path / "store"
    learn(path, store, "--target", "absent", status=2)
    assert not store.exists()
    learn(path, store, *tables.LINEAR)
    learn(path, store, "--hidden", 7, status=2)
    assert states(store) == [State.FINISHED]


def test_heartbeats_that_cannot_be_written_or_read_cost_nothing(tmp_path):
    (tmp_path / "learners").write_text("a file where the folder should be")
    assert learn("generator:linear?rows=50", tmp_path, "--hidden", 0).json["rows"] == 50
    assert "Rows learned" in run("report", tmp_path, "--output", "-").out
    (tmp_path / "learners").unlink()
    write(tmp_path, beat(State.IDLE))
    for at, data in enumerate([b"", b"\xff", b"[]", b'{"name": 1}']):
        (tmp_path / "learners" / f"{at}.json").write_bytes(data)
    assert states(tmp_path) == [State.IDLE]


def test_a_crash_loop_leaves_a_bounded_number_of_files(tmp_path):
    write(tmp_path, *(beat(State.FAILED, age) for age in (*range(100), 4000)), beat(State.IDLE))
    learn("generator:linear?rows=50", tmp_path, "--hidden", 0)
    found = states(tmp_path)
    assert (found.count(State.FAILED), len(found)) == (64, 66)


@pytest.mark.slow
def test_on_s3_a_learner_beats_seldom_and_an_open_page_reads_seldom(monkeypatch):
    requests, location = [], f"s3://{BUCKET}/model"
    with s3_server(lambda environ, _: requests.append(environ["PATH_INFO"])) as variables:
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        learn("generator:linear?rows=50", location, "--hidden", 0)
        [found] = read_heartbeats(Store(location), time.time()).values()
        assert (found.state, found.interval) == (State.FINISHED, 30)
        clock, page, served = [1000.0], LivePage(location), Store(location).newest()
        monkeypatch.setattr(live, "time", SimpleNamespace(monotonic=lambda: clock[0]))
        requests.clear()
        for _ in range(60):
            assert b"Finished" in page.html(served, ServerState())
            clock[0] += 1
        assert sum("/learners/" in path for path in requests) == 6


def test_the_state_follows_the_progress():
    progress = Progress(last_poll=0)
    pulse, now = Pulse(progress, 5, 0), 0

    def after(seconds, **changes):
        nonlocal now
        now += seconds
        vars(progress).update({"last_poll": now} | changes)
        return pulse.read(now)

    assert after(1).state is State.STARTING
    assert after(5).state is State.DISCONNECTED
    assert after(5, connected=True).state is State.STARTING
    busy = after(5, measures=NUMBER_MEASURES, rows_learned=500, lag={"t/0": 3, "t/1": 4})
    assert (busy.state, busy.rows_per_second, busy.lag) == (State.LEARNING, 100, 7)
    assert after(301).state is State.STALLED
    assert after(5, rejected={Reason.TOMBSTONE: 7}, lag={"t/0": 0}).state is State.LEARNING
    quiet = after(9999)
    assert (quiet.state, quiet.rows_per_second, quiet.lag) == (State.IDLE, 0, 0)
    assert after(301, last_poll=now).state is State.STALLED
    assert after(5, last_poll=0, training=0.5).state is State.TRAINING
    assert after(5, training=None, rows_unsaved=9, snapshot_failures=1).state is State.NOT_SAVING
    assert after(5, rows_learned=600).state is State.NOT_SAVING
    assert after(5, rows_learned=700, version=1).state is State.LEARNING


def verdict(*beats):
    learners = Learners.of(beats, time.time())
    found = concerns(None, learners, ServerState(), time.time())
    return [tuple(concern) for concern in found if concern.text != "Not ready"]


def test_the_verdict_on_several_learners():
    old, new = {"ran": 9999}, {"ran": 10}
    idle, dead = beat(State.IDLE, **old), beat(State.SILENT, 60, **old)
    assert verdict() == verdict(idle) == verdict(beat(State.FINISHED)) == []
    assert verdict(dead) == verdict(beat(State.FAILED, 10**6)) == [("bad", "Learner down")]
    assert verdict(dead, dead) == [("bad", "2 of 2 learners down")]
    assert verdict(idle, dead) == [("warn", "1 of 2 learners down")]
    assert verdict(beat(State.STALLED)) == [("bad", "Learner stalled")]
    assert verdict(beat(State.STOPPED)) == [("warn", "Learner stopped")]
    # Scaled down, restarted, long forgotten, and finished by a later run.
    assert verdict(idle, beat(State.STOPPED, 60)) == verdict(dead, beat(State.IDLE, **new)) == []
    assert verdict(idle, beat(State.SILENT, 4000)) == []
    assert verdict(dead, beat(State.FINISHED, **new)) == []
    assert verdict(dead, dead, beat(State.IDLE, **new)) == [("warn", "1 of 2 learners down")]


def test_each_quick_restart_replaces_one_learner():
    def names(*beats):
        return [each.name for each in Learners.of(beats, time.time()).beats]

    killed = beat(State.LEARNING, age=9, name="killed")
    crashed = beat(State.FAILED, age=5, ran=2, name="crashed")
    new = beat(State.LEARNING, ran=1, name="new")
    assert names(killed, crashed, new) == ["new"]
    assert names(killed, beat(State.LEARNING, name="other"), new) == ["new", "other"]
    assert names(killed, crashed) == ["crashed", "killed"]


def test_a_stuck_learner_beside_the_server_is_a_verdict():
    [first, *_] = concerns(None, Learners(), ServerState(learner_is_stuck=True), time.time())
    assert first == ("bad", "Learner stuck")


def test_the_joins_of_several_learners_add_up_through_the_store(tmp_path):
    def joining(label_age, **counts):
        counts |= {"last_label": time.time() - label_age, "served_recent": Tally(10, 1)}
        return beat(State.IDLE, lag=0, join=JoinStats(600, 1, rows_waiting=5, **counts))

    first = joining(700, rows_joined=6, delay_counts=(6, 0), delay_seconds=3.0)
    second = joining(20, rows_never_labelled=1, rows_defaulted=1)
    write(tmp_path, first, second)
    found = read_heartbeats(Store(tmp_path), time.time()).values()
    join = Learners.of(found, time.time()).join
    assert (join.rows_waiting, join.share_never_labelled, join.mean_delay) == (10, 0.25, 0.5)
    assert join.served_recent == Tally(20, 2)
    assert (verdict(first), verdict(first, second)) == ([("warn", "Labels have stopped")], [])
