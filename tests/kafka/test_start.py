"""`--start`, and what the store remembers of it."""

import time
from datetime import UTC, datetime

import pytest

from online_sqn.errors import OptionError, SourceError
from online_sqn.features.settings import Settings
from online_sqn.pipeline.setup.store_source import source_for
from online_sqn.sources.opening import SourceOptions, open_source
from online_sqn.sources.start import parse_start
from online_sqn.store.store import Store
from tests.support.faults import online_sqn, stored_rows
from tests.support.ledger import ids, rows


@pytest.fixture
def starts(broker, client, tmp_path):
    def agree(start, *topics):
        given = SourceOptions(broker.url(*topics), kafka_client=client, start=start)
        return source_for(
            Store(tmp_path), given, Settings("regression"), "id", is_refitted=False
        ).starts

    return agree


def test_latest_is_where_the_first_worker_found_it(broker, reading, starts):
    topic = broker.create(2)
    broker.send(topic, rows(0, 10))
    first = starts("latest", topic)
    broker.send(topic, rows(10, 20))
    broker.send(topic, rows(20, 30), partition=1)
    assert starts("latest", topic) == starts(None, topic) == first
    worker = reading(topic, until_end=True, starts=first)
    assert sorted(ids(worker.source.head(100, lambda _: False))) == list(range(10, 30))
    assert sorted(ids(worker.source.survey(100))) == list(range(10, 30))
    assert worker.to_end() == list(range(10, 30))
    with pytest.raises(OptionError, match=r"--start earliest contradicts .* --start latest"):
        starts("earliest", topic)


def test_a_time_starts_each_partition_at_its_first_record_since(broker, reading, starts):
    topic, producer, now = broker.create(2), broker.producer(), int(time.time())
    for id, (partition, age) in enumerate([(0, 90), (0, 60), (0, 80), (0, 30), (1, 70)]):
        stamp = 1000 * (now - age)
        broker.send(topic, [{"id": id}], partition=partition, producer=producer, timestamp=stamp)
    start = parse_start(datetime.fromtimestamp(now - 60, UTC).isoformat())
    assert reading(topic, until_end=True, starts=starts(start, topic)).to_end() == [1, 2, 3]


@pytest.mark.parametrize("client", ["python"])
def test_rows_lost_between_the_start_and_the_first_read_are_a_gap(broker, reading, starts):
    topic = broker.create()
    broker.send(topic, rows(0, 10))
    found = starts("latest", topic)
    broker.send(topic, rows(10, 20))
    broker.expire(topic, 0, 15)
    with pytest.raises(SourceError, match="offsets 10-14 were deleted"):
        reading(topic, until_end=True, starts=found).to_end()
    broker.delete(topic)
    broker.send(broker.create(name=topic), rows(0, 20))
    assert reading(topic, until_end=True, starts=found).to_end() == list(range(20))


def test_a_topic_that_is_added_to_a_store_has_a_start_of_its_own(broker, tmp_path):
    old, new = broker.create(), broker.create()
    points = [{"x": number, "y": number / 3} for number in range(50)]
    flags = ["--store", tmp_path, "--target=y", "--hidden=0", "--until-end"]
    for topic in (old, new):
        broker.send(topic, points)
    online_sqn("learn", broker.url(old), *flags)
    refused = online_sqn("learn", broker.url(old), *flags, "--start=latest", status=2)
    assert "began with --start earliest" in refused.stderr
    online_sqn("learn", broker.url(old, new), *flags, "--start=latest")
    for topic in (old, new):
        broker.send(topic, points[:5])
    online_sqn("learn", broker.url(old, new), *flags)
    assert stored_rows(tmp_path) == 60


@pytest.mark.parametrize(
    "text", ["", "now", "1710101000", "2024-13-01", "1969-12-31", "2999-01-01"]
)
def test_a_bad_start_is_refused(text):
    with pytest.raises(OptionError, match="--start"):
        parse_start(text)


def test_only_a_topic_takes_a_start():
    given = SourceOptions("generator:linear", start="latest")
    with pytest.raises(OptionError, match="--start"), open_source(given):
        pass
