"""Shards follow partitions from worker to worker."""

import time

import pytest

from online_sqn.errors import SourceError
from online_sqn.sources.kafka.offsets import end_offsets as finish
from tests.support.broker import CLIENTS, QUICK_EVICTION, eventually
from tests.support.ledger import rows


def fill(broker, topic, partitions, start):
    producer = broker.producer()
    for number in range(partitions):
        first = start + 10 * number
        broker.send(topic, rows(first, first + 10), partition=number, producer=producer)


@pytest.mark.parametrize("strategy", ["cooperative-sticky", "range"])
def test_only_partitions_that_move_are_released_and_claimed(broker, reading, strategy):
    topic = broker.create(4)
    fill(broker, topic, 4, 0)
    options = {"group": topic, "settings": {"partition.assignment.strategy": strategy}}
    first = reading(topic, **options)
    first.until(lambda: len(first.ids()) == 40)
    second = reading(topic, store=first.store, **options)
    first.until(lambda: len(first.held) == len(second.held) == 2, second)
    moved = sorted(second.held)
    assert first.calls[1:] == [("release", moved)]
    assert second.calls == [("claim", moved)]

    fill(broker, topic, 4, 40)
    first.until(lambda: len(first.ids()) == len(second.ids()) == 60, second)
    second.checkpoint()
    second.source.close()
    first.until(lambda: len(first.held) == 4)
    assert first.ids() == list(range(80))
    assert first.calls[2:] == [("claim", moved)]
    assert first.source.rebalances >= 3


def test_a_cooperative_handover_repeats_no_work_between_different_clients(broker, reading, client):
    topic = broker.create(2)
    fill(broker, topic, 2, 0)
    options = {"group": topic, "settings": {"session.timeout.ms": "30000"}}
    first = reading(topic, **options)
    first.release_seconds = 0.5
    first.until(lambda: len(first.ids()) == 20)
    (other,) = set(CLIENTS) - {client}
    second = reading(topic, client=other, store=first.store, **options)
    second.until(lambda: second.held, first)
    assert [cursor.offset for cursor, _ in second.held.values()] == [10]
    assert not second.chunks
    eventually(lambda: broker.committed(topic) == {f"{topic}/0": 10, f"{topic}/1": 10})


def numbers(names):
    return {int(name.rpartition("/")[2]) for name in names}


def test_partition_n_of_every_topic_goes_to_one_worker_in_one_call(broker, reading, client):
    narrow, wide = broker.create(3), broker.create(4)
    fill(broker, narrow, 3, 0)
    fill(broker, wide, 4, 30)
    url, (other,) = broker.url(narrow, wide), set(CLIENTS) - {client}
    first = reading(url, group=wide)
    assert first.source.partition_counts() == {narrow: 3, wide: 4}
    first.until(lambda: len(first.ids()) == 70)
    second = reading(url, client=other, group=wide, store=first.store)
    first.until(lambda: len(numbers(first.held)) == len(numbers(second.held)) == 2, second)
    everything = first.calls[0][1]
    assert sorted([*first.held, *second.held]) == everything
    for _, names in first.calls + second.calls:
        assert names == [name for name in everything if numbers([name]) <= numbers(names)]
    eventually(lambda: broker.committed(wide) == dict.fromkeys(everything, 10))


@pytest.mark.parametrize("client", ["python"])
def test_a_topic_that_becomes_the_widest_is_read_whole(broker, reading):
    narrow, wide = broker.create(), broker.create(2)
    worker = reading(broker.url(narrow, wide), group=wide)
    worker.until(lambda: worker.held)
    broker.grow(narrow, 3)
    fill(broker, narrow, 3, 0)
    worker.until(lambda: worker.ids() == list(range(30)))
    assert "release" not in dict(worker.calls)


def test_a_claim_may_give_a_cursor_from_before_the_published_one(broker, reading):
    topic = broker.create()
    broker.send(topic, [rows(0, 10), rows(10, 20), rows(20, 30)])
    first = reading(topic, until_end=True, batch_size=10)
    first.to_end()
    broker.send(topic, rows(30, 31))
    second = reading(topic, group=topic, until_end=True, store=first.store)
    earlier = {f"{topic}/0": first.chunks[0].cursor}

    def claim(_):
        second.held = {name: (cursor, []) for name, cursor in earlier.items()}
        return earlier

    second.claim = claim
    assert second.to_end() == list(range(10, 31))


@pytest.mark.parametrize("milliseconds", ["500", "600000"], ids=["noticed", "missed"])
def test_partitions_added_later_are_shared_out(broker, reading, client, milliseconds):
    topic = broker.create()
    fill(broker, topic, 1, 0)
    age = "metadata.max.age.ms" if client == "python" else "topic.metadata.refresh.interval.ms"
    worker = reading(topic, group=topic, settings={age: milliseconds})
    worker.until(worker.ids)
    broker.grow(topic, 3)
    fill(broker, topic, 3, 10)
    worker.until(lambda: worker.ids() == list(range(40)))


def test_a_stuck_worker_loses_its_partitions_and_may_wake_later(broker, reading):
    topic = broker.create(2)
    fill(broker, topic, 2, 0)
    stuck = reading(topic, group=topic, settings=QUICK_EVICTION | {"max.poll.interval.ms": "2000"})
    stuck.until(lambda: len(stuck.ids()) == 20)
    other = reading(topic, group=topic, store=stuck.store)
    fill(broker, topic, 2, 20)
    other.until(lambda: len(other.held) == 2 and len(other.ids()) == 40)
    other.checkpoint()
    stuck.until(lambda: len(stuck.held) == len(other.held) == 1 and len(stuck.ids()) == 40, other)
    assert stuck.ids() == other.ids() == list(range(40))


def test_snapshots_slower_than_the_poll_interval_still_make_progress(broker, reading):
    topic = broker.create()
    broker.send(topic, [rows(0, 10), rows(10, 20)])
    settings = {"max.poll.interval.ms": "1200", "session.timeout.ms": "1200"}
    worker = reading(topic, group=topic, until_end=True, batch_size=10, settings=settings)
    for learned in (10, 20):
        worker.until(lambda learned=learned: len(worker.ids()) == learned)
        time.sleep(1.8)
        worker.checkpoint()
    assert worker.to_end() == list(range(20))


def test_no_worker_finishes_before_the_store_is_whole(broker, reading):
    topic = broker.create(2)
    fill(broker, topic, 2, 0)
    survivor = reading(topic, group=topic, until_end=True)
    doomed = reading(topic, group=topic, until_end=True, store=survivor.store)
    doomed.checkpoint = survivor.checkpoint = lambda: None
    survivor.until(lambda: len(survivor.held) == len(doomed.held) == 1, doomed)
    survivor.until(lambda: survivor.source.drained() and doomed.source.drained(), doomed)
    assert not survivor.source.finished(survivor)
    doomed.source.close()
    assert survivor.to_end() == list(range(20))


@pytest.mark.parametrize("client", ["confluent"])
def test_workers_that_saw_different_ends_do_not_wait_for_ever(broker, reading, monkeypatch):
    topic = broker.create(2)
    early = reading(topic, group=topic, until_end=True)
    fill(broker, topic, 2, 0)
    late = reading(topic, group=topic, until_end=True, store=early.store)
    early.until(lambda: len(early.held) == len(late.held) == 1, late)
    monkeypatch.setattr(finish, "STALL_SECONDS", 0.5)
    assert late.to_end() == list(range(20))


def test_a_group_that_refuses_the_worker_is_reported(broker, reading):
    topic = broker.create()
    worker = reading(topic, group=topic, settings={"session.timeout.ms": "500"})
    with pytest.raises(SourceError, match=r"(?i)session.?timeout"):
        worker.until(lambda: False)
