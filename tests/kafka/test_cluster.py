"""Leaders that are lost, replaced or out of date, on three nodes. Both clients read at once."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import pytest
from confluent_kafka import ElectionType

from online_sqn.errors import SourceError
from online_sqn.sources.kafka import KafkaAddress, KafkaOptions, source, topic_metadata
from online_sqn.sources.kafka.clients import choose_client
from tests.support.broker import CLIENTS, eventually
from tests.support.ledger import Reading, rows

pytestmark = pytest.mark.timeout(400)


@pytest.fixture
def both(cluster):
    """Opens a source on each client. `after` are those whose stores they resume from."""
    opened = []
    cluster.heal()

    def open_sources(topic, after=(None, None), **options):
        for client, earlier in zip(CLIENTS, after, strict=True):
            store = earlier and dict(earlier.store)
            opened.append(Reading(cluster.url(topic), client, store=store, **options))
        return opened[-2:]

    yield open_sources
    with ThreadPoolExecutor(len(opened) + 1) as pool:
        for each in opened:
            pool.submit(each.source.close)


def read_until(workers, count):
    for worker in workers:
        worker.until(lambda worker=worker: len(worker.ids()) >= count, seconds=120)
        worker.checkpoint()
    return [worker.ids() for worker in workers]


def view_from_a_stale_leader(cluster, topic, end):
    """A client asks whichever broker it likes, so this keeps asking until that is the stale one."""
    address = KafkaAddress.parse(cluster.url(topic))
    with closing(choose_client(address, KafkaOptions()).admin(5)) as admin:
        view = topic_metadata.look(admin, address)
    return view if [extent.stop for extent in view.extents.values()] == [end] else None


def test_a_stale_leader_s_end_is_not_taken_for_truncation(cluster, both, monkeypatch, caplog):
    topic = cluster.create(replicas=[[2, 3, 1]])
    cluster.await_state(topic, lambda partition: len(partition.isrs) == 3)
    cluster.send(topic, rows(0, 100))
    cluster.cut(2)
    cluster.await_state(topic, lambda partition: partition.leader not in (-1, 2))
    cluster.send(topic, rows(100, 110))
    stale = eventually(lambda: view_from_a_stale_leader(cluster, topic, 100))
    cluster.heal()
    cluster.await_state(topic, lambda partition: len(partition.isrs) == 3)
    first = both(topic)
    read_until(first, 110)

    def look(*_):
        return replace(stale, measured_at=time.monotonic(), confirmed_at=time.monotonic())

    with monkeypatch.context() as patch:
        for module in (source, topic_metadata):
            patch.setattr(module, "look", look)
        restarted = [*both(topic, first, until_end=True), *both(topic, first, on_gap="continue")]
        for worker in restarted:
            worker.until(lambda worker=worker: not worker.source.connected)
            assert not worker.source.finished(worker)
    assert f"A former leader answers for {topic}/0" in caplog.text
    cluster.send(topic, rows(110, 120))
    assert [worker.to_end() for worker in restarted[:2]] == [list(range(110))] * 2
    assert read_until([*first, *restarted[2:]], 120) == [list(range(120))] * 4

    # A clean change of leader is no gap, for those who see it and those who come after.
    cluster.elect(topic)
    cluster.await_state(topic, lambda partition: partition.leader == 2)
    cluster.send(topic, rows(120, 130))
    assert read_until([*both(topic, first), *first], 130) == [list(range(130))] * 4


def test_an_unclean_election_is_a_gap_and_a_missing_leader_is_not(cluster, both, caplog):
    """One scenario, since each change of nodes takes seconds."""
    config = {"min.insync.replicas": "1"}
    regrown, shorter = (cluster.create(config=config, replicas=[[1, 2]]) for _ in range(2))
    split = cluster.create(2, config=config, replicas=[[3], [2]])
    for topic in (regrown, shorter):
        cluster.send(topic, rows(0, 100))
    cluster.send(split, rows(0, 10))
    cluster.send(split, rows(10, 20), partition=1)

    cluster.kill(2)
    cluster.await_state(split, lambda partition: partition.leader != 2)
    partly = both(split, until_end=True)
    for worker in partly:
        assert len(worker.source.head(10, lambda _: False)) == 10
    assert read_until(partly, 10) == [list(range(10))] * 2
    assert not any(worker.source.finished(worker) for worker in partly)
    assert f"no leader for {split}/1" in caplog.text

    for topic in (regrown, shorter):
        cluster.await_state(topic, lambda partition: partition.isrs == [1])
        cluster.send(topic, rows(100, 130))
    strict, lenient, stopped = both(regrown), both(regrown, on_gap="continue"), both(shorter)
    read_until([*strict, *lenient, *stopped], 130)
    cluster.kill(1)
    cluster.start(2)
    for topic in (regrown, shorter):
        cluster.await_state(topic, lambda partition: partition.leader != 1)
        cluster.elect(topic, ElectionType.UNCLEAN)
        cluster.await_state(topic, lambda partition: partition.leader == 2)
    cluster.send(regrown, rows(130, 180))
    cluster.send(shorter, rows(130, 140))
    assert [worker.to_end() for worker in partly] == [list(range(20))] * 2

    restarted = [*both(regrown, strict, until_end=True), *both(shorter, stopped, until_end=True)]
    for worker in (*strict, *restarted):
        with pytest.raises(SourceError, match=r"offset 130, .*unclean.* from offset 100\.$"):
            worker.to_end()
        assert worker.ids() == list(range(130))
    going_on = {"on_gap": "continue", "until_end": True}
    assert [w.to_end() for w in both(regrown, strict, **going_on)] == [list(range(180))] * 2
    assert [w.to_end() for w in both(shorter, stopped, **going_on)] == [list(range(140))] * 2
    assert read_until(lenient, 180) == [list(range(180))] * 2
