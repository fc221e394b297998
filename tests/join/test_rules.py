"""The rules, on logs in memory: any order of fetching, any restart, and silences."""

import random
import time
from collections import Counter

import pytest

from online_sqn.errors import LimitError
from online_sqn.pipeline.join import source as joined_source
from online_sqn.pipeline.join.plan import FOR_EVER
from tests.join.scripted import EPOCH, Learner, Logs, Shard, by_the_rules

WAIT = 10


def tangled(chance, topics, count=300):
    """Few ids and coarse times, so that repeats, ties and chains of them are the usual case."""
    logs, now = {name: [] for name in topics}, 0
    ids = chance.choice([5, 30, 100])
    for number in range(count):
        now += chance.choice([0] * 8 + [1] * 4 + [2, 25 * (chance.random() < 0.2)])
        cells = chance.choice([{"x": number}] * 5 + [{"y": number}] * 4 + [{"x": number, "y": -1}])
        name = topics[0] if "x" in cells else chance.choice(topics[-2:])
        logs[name].append(
            (now - chance.choice([0, 0, 0, 3]), {"id": chance.randrange(ids)} | cells)
        )
    return {name: log for name, log in logs.items() if log}


@pytest.fixture
def clock(monkeypatch):
    """Each poll takes a second."""

    class Clock:
        now = 0.0
        time = staticmethod(time.time)

        def monotonic(self):
            self.now += 1
            return self.now

    monkeypatch.setattr(joined_source, "time", Clock())


def live(logs, shard=None, **options):
    return Learner(Logs(logs, random.Random(0), until_end=False), shard, wait=WAIT, **options)


def polls(learner, count):
    for _ in range(count):
        learner.poll()
    return learner.shard.rows


def with_restarts(logs, chance, **options):
    """Each learner gets a little further than the one before, and is then thrown away."""
    shard, learner = Shard(), None
    while learner is None or not learner.joined.finished(learner):
        learner = Learner(Logs(logs, chance), shard, **options)
        while learner.shard == shard and not learner.joined.finished(learner):
            learner.poll()
        polls(learner, chance.randrange(4))
        assert learner.stats.rows_waiting >= 0
        assert learner.stats.labels_waiting >= 0
        shard = learner.shard
    assert learner.stats.rows_waiting == learner.stats.labels_waiting == 0
    return shard


TOPICS = [["a/0"], ["a/0", "b/0"], ["a/0", "b/0", "c/0"]]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_any_order_of_fetching_and_any_restarts_give_the_rows_of_the_rules(seed):
    chance = random.Random(seed)
    logs, default = tangled(chance, TOPICS[seed % 3]), [None, 0.5][seed % 2]
    rows, unmatched, repeats = by_the_rules(logs, WAIT, default)
    options = {"wait": WAIT, "default": default, "end": FOR_EVER}

    unbroken = Learner(Logs(logs, chance), **options)
    assert list(unbroken.to_end().rows) == rows
    assert sorted(unbroken.shard.rejected) == sorted(unmatched)
    assert (unbroken.stats.repeats, unbroken.stats.rows_waiting) == (repeats, 0)

    shard = with_restarts(logs, chance, **options)
    assert list(shard.rows) == rows
    assert shard.cursor.offset == unbroken.shard.cursor.offset


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_file_with_a_default_label_is_learned_in_the_order_of_its_rows(seed):
    chance = random.Random(seed)
    logs = {"file": [(0, row) for _, row in tangled(chance, ["file"], 200)["file"] if len(row) < 3]}
    rows, unmatched, _ = by_the_rules(logs, WAIT, 0.5)
    options = {"clock": "none", "topics": (), "keeps_order": True, "step_rows": 4}
    shard = with_restarts(logs, chance, wait=WAIT, default=0.5, end=FOR_EVER, **options)
    assert list(shard.rows) == sorted(rows)
    assert sorted(shard.rejected) == sorted(unmatched)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_after_silences_a_restart_goes_on_as_the_first_reader_did(seed, clock):
    """Records reach their logs late here, so the wall clock has a say. The cursor must hold it."""
    chance = random.Random(seed)
    whole, default = tangled(chance, ["a/0", "b/0"]), [None, 0.5][seed % 2]
    logs = {name: [] for name in whole}
    first = Learner(Logs(logs, chance, until_end=False), wait=WAIT, default=default)
    for _ in range(chance.randrange(3, 12)):
        name = chance.choice(list(logs))
        logs[name] += whole[name][len(logs[name]) :][: chance.randrange(25)]
        polls(first, chance.choice([2, 12, 25]))
    polls(first, 40)
    for name, log in logs.items():
        log += whole[name][len(log) :]
    second = Learner(Logs(logs, chance), first.shard, wait=WAIT, default=default, end=FOR_EVER)
    first.source.until_end = True
    object.__setattr__(first.plan(), "end", FOR_EVER)
    ours, theirs = first.to_end(), second.to_end()
    assert max(Counter(x for x, _ in theirs.rows).values()) == 1
    assert len({y for _, y in theirs.rows if y >= 1}) == sum(y >= 1 for _, y in theirs.rows)
    assert sorted(ours.rows) == sorted(theirs.rows)


@pytest.mark.slow
def test_a_restart_reads_back_two_waits_and_no_more():
    log = [(second, {"id": second, "x": second}) for second in range(2000)]
    first = Learner(Logs({"a/0": log}, random.Random(0)), wait=100, default=0.0, end=0)
    assert len(first.to_end().rows) == 1899
    log.append((2000, {"id": 1950, "y": 7}))
    second = Learner(
        Logs({"a/0": log}, random.Random(1)), first.shard, wait=100, default=0.0, end=0
    )
    assert second.to_end().rows[1899:] == ((1899, 0), (1950, 7))
    assert 1700 < second.source.started_at["a/0"] < 1800
    assert second.stats.rows_waiting == 99


@pytest.mark.slow
def test_the_source_hears_how_far_it_was_read():
    log = [(second, {"id": second, "x": second}) for second in range(2000)]
    learner = Learner(Logs({"a/0": log}, random.Random(0)), wait=100, end=0)
    learner.joined.acknowledge({"a/0": learner.to_end().cursor})
    assert learner.source.acknowledged["a/0"].offset == 2000


def test_a_quiet_topic_of_labels_does_not_hold_rows_back(clock):
    rows = [(second, {"id": second, "x": second}) for second in range(30)]
    learner = live({"a/0": rows, "b/0": []}, default=0.0)
    assert polls(learner, 4) == ()
    assert polls(learner, 60) == tuple((x, 0) for x in range(30))


def test_with_all_topics_quiet_a_row_waits_its_time_by_the_wall_clock(clock):
    log = [(0, {"id": 1, "x": 1}), (0, {"id": 2, "x": 2})]
    learner = live({"a/0": log}, default=0.0)
    assert polls(learner, WAIT) == ()
    log.append((9, {"id": 1, "y": 5}))
    assert polls(learner, 30) == ((1, 5), (2, 0))
    log.append((9, {"id": 2, "y": 5}))
    assert polls(learner, 10) == ((1, 5), (2, 0))
    assert learner.shard.rejected == ("a/0, offset 3",)


def test_time_stands_still_while_the_source_is_out_of_reach(clock):
    learner = live({"a/0": [(0, {"id": 1, "x": 1})]}, default=0.0)
    polls(learner, 8)
    learner.source.connected = False
    assert polls(learner, 100) == ()
    assert learner.stats.rows_waiting == 1


def test_a_timestamp_in_the_future_ends_no_wait_even_once_it_has_come(monkeypatch):
    tomorrow = time.time() + 86_400 - EPOCH
    log = [(0, {"id": 1, "x": 1}), (tomorrow, {"id": 2, "x": 2}), (1, {"id": 3, "x": 3})]
    first = Learner(Logs({"a/0": log}, random.Random(0)), wait=WAIT, default=0.0, end=0).to_end()
    assert first.rows == ()
    monkeypatch.setattr(time, "time", lambda: EPOCH + tomorrow + 5)
    log += [(2, {"id": 1, "y": 5}), (11, {"id": 3, "y": 6})]
    second = Learner(Logs({"a/0": log}, random.Random(0)), first, wait=WAIT, default=0.0, end=0)
    assert second.to_end().rows == ((1, 5), (2, 0), (3, 6))


@pytest.mark.slow
def test_many_waits_that_end_at_once_come_out_in_batches():
    log = [(number / 1000, {"id": number, "x": number}) for number in range(2000)]
    log += [(1000, {"id": -number, "x": 0}) for number in range(1, 2000)]
    learner = Learner(Logs({"a/0": log}, random.Random(0)), wait=WAIT, default=0.0, end=FOR_EVER)
    assert len(learner.to_end().rows) == 3999
    assert learner.largest_chunk < 200


def test_passing_the_memory_limit_stops_the_join_and_loses_nothing():
    log = [(0, {"id": number, "x": number}) for number in range(1000)]
    log += [(1, {"id": number, "y": 1}) for number in range(1000)]
    small = Learner(Logs({"a/0": log}, random.Random(0)), wait=WAIT, end=0, memory=50_000)
    with pytest.raises(LimitError, match=r"rows waiting for a label.*--join-memory"):
        small.to_end()
    assert 0 < small.stats.rows_waiting < 1000
    larger = Learner(Logs({"a/0": log}, random.Random(0)), small.shard, wait=WAIT, end=0)
    assert larger.to_end().rows == tuple((x, 1) for x in range(1000))


@pytest.mark.slow
def test_memory_stays_level_on_an_endless_stream():
    log = [(n // 10, {"id": n // 2, "x" if n % 2 or n % 3 else "y": n}) for n in range(6000)]
    learner, sizes = Learner(Logs({"a/0": log}, random.Random(0)), wait=WAIT, end=0), []
    while not learner.joined.finished(learner):
        learner.poll()
        sizes.append(learner.stats.memory)
    assert max(sizes[len(sizes) // 2 :]) < 1.5 * max(sizes[: len(sizes) // 4])


@pytest.mark.slow
def test_an_input_that_is_far_ahead_is_paused(monkeypatch):
    monkeypatch.setattr(joined_source, "_READ_AHEAD_BYTES", 1000)
    rows = [(number / 100, {"id": number, "x": number}) for number in range(3000)]
    labels = [(100 + number, {"id": number, "y": 1}) for number in range(3000)]
    learner = Learner(Logs({"a/0": rows, "b/0": labels}, random.Random(0)), wait=1e4, end=0)
    while learner.source.lag().get("a/0") != 0:
        learner.poll()
    assert learner.source.offsets["b/0"] < 200
    assert len(learner.to_end().rows) == 3000


def test_old_records_that_reach_two_topics_a_moment_apart_still_meet(clock):
    logs = {"a/0": [(0, {"id": 0, "x": 0})], "b/0": [(1, {"id": 0, "y": 1})]}
    learner = live(logs, default=0.0)
    polls(learner, 30)
    logs["a/0"] += [(100, {"id": 1, "x": 1}), (200, {"id": 2, "x": 2})]
    polls(learner, 3)
    logs["b/0"] += [(101, {"id": 1, "y": 5}), (201, {"id": 2, "y": 6})]
    assert polls(learner, 30) == ((0, 1), (1, 5), (2, 6))


def test_an_input_that_has_ended_does_not_hold_up_one_that_is_paused(monkeypatch):
    """Under --until-end a topic can end with a lag, since its producers go on."""
    monkeypatch.setattr(joined_source, "_READ_AHEAD_BYTES", 1000)
    rows = [(number, {"id": number, "x": number}) for number in range(500)]
    logs = Logs({"a/0": rows, "b/0": []}, random.Random(0))
    logs.ended = lambda: ["b/0"]
    logs.lag = lambda: {"b/0": 1}
    learner = Learner(logs, wait=WAIT, default=0.0, end=0)
    assert len(polls(learner, 200)) == 489


def test_a_run_to_the_end_ends_overdue_waits_though_the_store_has_every_record():
    logs = {"a/0": [(0, {"id": 1, "x": 1})]}
    stored = Learner(Logs(logs, random.Random(0)), wait=WAIT, default=0.0, end=0).to_end()
    source = Logs(logs, random.Random(0))
    # As Kafka is, before the group has given this worker its partitions.
    source.poll, source.finished = lambda ledger: [], lambda ledger: True
    learner = Learner(source, stored, wait=WAIT, default=0.0, end=FOR_EVER)
    assert polls(learner, 3) == ()
    del source.poll
    assert learner.to_end().rows == ((1, 0),)
