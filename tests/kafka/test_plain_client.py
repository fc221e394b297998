"""kafka-python with its private parts patched, and without, once they have changed."""

import sys

import pytest
from kafka.consumer.fetcher import Fetcher
from kafka.net.manager import KafkaConnectionManager
from kafka.record.default_records import DefaultRecordBatch

from online_sqn.sources.kafka.clients import python_connect
from tests.support.ledger import rows

pytestmark = pytest.mark.parametrize("client", ["python"])


def rename_build_transport(monkeypatch):
    """As a later release might. The library goes on working."""
    manager = KafkaConnectionManager
    code = manager._connect.__code__
    names = tuple(name.replace("_build_transport", "_open") for name in code.co_names)
    monkeypatch.setattr(manager._connect, "__code__", code.replace(co_names=names))
    monkeypatch.setattr(manager, "_open", manager._build_transport, raising=False)
    monkeypatch.delattr(manager, "_build_transport")


def wrap_the_parser(monkeypatch):
    parse = Fetcher._parse_fetched_data
    monkeypatch.setattr(Fetcher, "_parse_fetched_data", lambda *given: parse(*given))


@pytest.fixture(autouse=True)
def fresh_check(monkeypatch):
    monkeypatch.delitem(sys.modules, "online_sqn.sources.kafka.clients.python_patches", False)
    python_connect._patches.cache_clear()
    yield
    python_connect._patches.cache_clear()


@pytest.mark.parametrize("change", [None, rename_build_transport, wrap_the_parser])
def test_the_same_rows_are_read_whether_or_not_the_patches_fit(
    broker, reading, monkeypatch, caplog, change
):
    topic, unpacked, unpack = broker.create(), [], DefaultRecordBatch.__iter__
    producer = broker.producer(transactional_id=topic, compression_type="lz4")
    producer.init_transactions()
    for start, end in [(0, producer.commit_transaction), (50, producer.abort_transaction)]:
        producer.begin_transaction()
        broker.send(topic, rows(start, start + 50), producer=producer, headers=[("h", None)])
        end()
    broker.send(topic, [None, *rows(100, 110)])
    monkeypatch.setattr(DefaultRecordBatch, "__iter__", lambda b: unpacked.append(b) or unpack(b))
    if change:
        change(monkeypatch)
    assert reading(topic, group=topic, until_end=True).to_end() == [*range(50), *range(100, 110)]
    assert bool(unpacked) == bool(change)
    assert caplog.text.count("without the speed-ups") == bool(change)
