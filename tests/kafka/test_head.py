"""The warm-up rows and the survey, from which every worker must reach the same spec."""

import numpy as np
import pytest

from online_sqn import limits
from online_sqn.batch import Reason
from online_sqn.sources.kafka.samples import SPARE_ROWS
from tests.support.faults import arrow_message
from tests.support.ledger import ids, rows


def never(_rows):
    return False


def test_rows_come_in_turn_and_short_partitions_are_made_up_for(broker, reading):
    topic = broker.create(4)
    broker.send(topic, rows(0, 100))
    broker.send(topic, rows(200, 202), partition=2)
    broker.send(topic, [rows(300, 303), rows(303, 400)], partition=3)
    worker = reading(topic, group=topic, until_end=True)
    expected = [0, 200, 300, 1, 201, 301, 2, 302, 3, 303, 4]
    assert ids(worker.source.head(11, never)) == expected
    assert len(worker.to_end()) == 202


def test_the_head_does_not_depend_on_what_follows_it_or_on_fetch_sizes(broker, reading):
    topic, producer = broker.create(2), broker.producer(batch_num_messages=7)
    for partition in (0, 1):
        messages = [{"id": n, f"column{n // 10}": 1} for n in range(60)]
        broker.send(topic, messages, partition=partition, producer=producer)
    first = reading(topic).source.head(50, never)
    broker.send(topic, [{"id": 0, "late": 1}] * 100)
    small = {"max.partition.fetch.bytes": "200"}
    second = reading(topic, settings=small).source.head(50, never)
    assert first.columns == second.columns == ("id", "column0", "column1", "column2")
    assert [first.row(at) for at in range(50)] == [second.row(at) for at in range(50)]


@pytest.mark.parametrize("client", ["confluent"])
def test_partitions_past_the_sixteenth_are_read_only_when_rows_are_short(broker, reading):
    topic, producer = broker.create(18), broker.producer()
    for number in range(18):
        broker.send(topic, rows(2 * number, 2 * number + 2), partition=number, producer=producer)
    source = reading(topic, until_end=True).source
    assert sorted(ids(source.head(32, never))) == list(range(32))
    assert sorted(ids(source.head(1000, never))) == list(range(36))


def test_faulted_rows_do_not_use_up_the_quota(broker, reading):
    topic = broker.create()
    broker.send(topic, [None] * 500 + [b"{oops"] + rows(0, 50), key="k")
    head = reading(topic).source.head(20, never)
    assert ids(head) == list(range(20))
    assert {fault.reason for fault in head.faults.values()} == {Reason.TOMBSTONE, Reason.MALFORMED}


def test_a_short_head_waits_for_more_rows_until_told_to_give_up(broker, reading):
    topic = broker.create()
    sent = set()

    def feed_then_give_up(count):
        if count < 6 and count not in sent:
            sent.add(count)
            broker.send(topic, [rows(count, count + 3)])
        return count == 6

    assert ids(reading(topic).source.head(100, feed_then_give_up)) == list(range(6))


@pytest.mark.parametrize("client", ["confluent"])
def test_unreadable_messages_are_not_waited_on_in_silence_or_for_ever(broker, reading, caplog):
    topic = broker.create()
    broker.send(topic, [b"{oops"])
    source = reading(topic).source
    assert len(source.head(100, lambda _: "Waiting for a message" in caplog.text).faults) == 1
    broker.send(topic, [b"{oops"] * SPARE_ROWS)
    assert len(source.head(100, never).faults) >= SPARE_ROWS


def test_an_empty_topic_ends_at_once_with_until_end(broker, reading):
    worker = reading(broker.create(2), until_end=True)
    assert len(worker.source.head(100, never)) == 0
    assert worker.source.finished(worker)


def test_a_survey_is_spread_over_the_backlog_of_all_partitions(broker, reading):
    topic, producer = broker.create(3), broker.producer(batch_num_messages=100)
    broker.send(topic, rows(0, 30_000), producer=producer)
    broker.send(topic, rows(30_000, 40_000), partition=2, producer=producer)
    found = ids(reading(topic, skip=[f"{topic}/0:10000-19999"]).source.survey(3000))
    assert len(set(found)) == len(found) == 3000
    expected = [500, 500, 0, 0, 500, 500, 500, 500]
    assert np.histogram(found, 8, (0, 40_000))[0] == pytest.approx(expected, abs=70)
    assert not [id for id in found if 10_000 <= id < 20_000]


def test_a_survey_of_a_short_backlog_has_every_valid_row(broker, reading):
    topic = broker.create(2)
    broker.send(topic, [rows(0, 900), None, b"{oops", *rows(900, 1000)], key="k")
    broker.send(topic, rows(1000, 1010), partition=1)
    source = reading(topic).source
    survey = source.survey(1024)
    assert sorted(ids(survey)) == list(range(1010))
    assert not survey.faults
    assert len(reading(broker.create()).source.survey(1024)) == 0


@pytest.mark.parametrize("client", ["python"])
def test_a_survey_of_wide_rows_keeps_to_the_limit_on_cells(broker, reading, monkeypatch):
    topic, ones = broker.create(), {f"x{number}": np.ones(100) for number in range(9)}
    broker.send(
        topic, [arrow_message({"id": range(n, n + 100)} | ones) for n in range(0, 5000, 100)]
    )
    monkeypatch.setattr(limits, "CELLS", 5000)
    found = ids(reading(topic).source.survey(65_536))
    assert np.histogram(found, 5, (0, 5000))[0].tolist() == [100] * 5
