"""Rows that are gone from the log are never passed over in silence."""

import pytest

from online_sqn.errors import SourceError
from online_sqn.sources.kafka import source, stream
from tests.support.ledger import rows


def read_ten(broker, reading):
    topic = broker.create()
    broker.send(topic, rows(0, 10))
    worker = reading(topic, until_end=True)
    worker.to_end()
    worker.source.close()
    return topic, worker.store


def test_offsets_lost_to_retention_are_named(broker, reading, caplog):
    topic, store = read_ten(broker, reading)
    broker.send(topic, rows(10, 30))
    broker.expire(topic, 0, 25)
    with pytest.raises(SourceError, match=rf"{topic}/0: offsets 10-24 .*--on-gap continue"):
        reading(topic, until_end=True, store=store).to_end()
    kept = [*range(10), *range(25, 30)]
    assert reading(topic, until_end=True, store=dict(store), on_gap="continue").to_end() == kept
    assert "offsets 10-24" in caplog.text
    assert reading(topic, until_end=True, store=store, skip=[f"{topic}/0:10-24"]).to_end() == kept


def test_retention_that_overtakes_a_running_reader_is_named(broker, reading, client, monkeypatch):
    monkeypatch.setattr(stream, "_BUFFERED_BYTES", 1)
    topic = broker.create()
    padded = [{"id": number, "padding": "x" * 2000} for number in range(500)]
    broker.send(topic, padded, producer=broker.producer(batch_num_messages=1))
    slow = {"max.partition.fetch.bytes": "1000"}
    if client == "confluent":
        slow["queued.min.messages"] = "1"
    worker = reading(topic, settings=slow)
    worker.until(worker.ids)
    broker.expire(topic, 0, 499)
    with pytest.raises(SourceError, match=r"offsets \d+-498 "):
        worker.until(lambda: 499 in worker.ids())
    assert worker.ids() == list(range(len(worker.ids())))


def test_a_new_store_starts_at_whatever_the_log_still_holds(broker, reading):
    topic = broker.create(2)
    broker.send(topic, rows(0, 10))
    broker.send(topic, rows(10, 20), partition=1)
    broker.expire(topic, 0, 7)
    broker.expire(topic, 1, 10)
    assert reading(topic, until_end=True).to_end() == [7, 8, 9]


@pytest.mark.parametrize("length", [0, 30])
def test_a_topic_made_again_between_runs_is_noticed(broker, reading, length):
    topic, store = read_ten(broker, reading)
    broker.delete(topic)
    broker.send(broker.create(name=topic), rows(10, 10 + length))
    with pytest.raises(SourceError, match=r"deleted and made again.*--on-gap continue"):
        reading(topic, until_end=True, store=store).to_end()
    worker = reading(topic, until_end=True, store=store, on_gap="continue")
    assert worker.to_end() == list(range(10 + length))
    assert worker.published()[f"{topic}/0"].generation == 1


def test_no_row_of_a_topic_made_again_is_taken_for_the_old_one(broker, reading):
    topic = broker.create()
    broker.send(topic, rows(0, 10))
    strict, lenient = reading(topic), reading(topic, group=topic, on_gap="continue")
    strict.until(lambda: len(strict.ids()) == len(lenient.ids()) == 10, lenient)
    broker.delete(topic)
    broker.send(broker.create(name=topic), rows(10, 40))
    lenient.until(lambda: len(lenient.ids()) >= 40)
    assert lenient.ids() == list(range(40))
    with pytest.raises(SourceError, match="deleted and made again"):
        strict.until(lambda: False)
    assert strict.ids() == list(range(10))


def test_a_deleted_topic_stops_the_reading_and_is_not_created_by_it(broker, reading, monkeypatch):
    monkeypatch.setattr(source, "_ABSENT_SECONDS", 1)
    topic = broker.create()
    broker.send(topic, rows(0, 10))
    worker = reading(topic, group=topic)
    worker.until(worker.ids)
    broker.delete(topic)
    with pytest.raises(SourceError, match="has been deleted"):
        worker.until(lambda: False)
    assert topic not in broker.topics()
