"""Logs that a client cannot get through, and messages that cannot be decoded yet."""

import struct
import time
from contextlib import suppress

import crc32c
import kafka.codec
import pytest
from kafka.record import default_records

from online_sqn.errors import SourceError
from online_sqn.formats.options import ReadOptions
from online_sqn.sources.kafka import source, stalls
from tests.support.broker import eventually
from tests.support.ledger import ids, rows
from tests.support.registry import SchemaRegistry

HEADER = struct.Struct(">qiibIhiqqqhii")
CONTROL = 0x20


def batches(broker, topic):
    """Each record batch on the broker's disk: its file, where it starts there, and its header."""
    for path in sorted((broker.folder / "log" / f"{topic}-0").glob("*.log")):
        with suppress(FileNotFoundError):
            data, at = path.read_bytes(), 0
            while at + HEADER.size <= len(data):
                yield path, at, (header := HEADER.unpack_from(data, at))
                at += 12 + header[1]


def damage(broker, topic, offset, *, fix_checksum):
    ((path, at, header),) = [found for found in batches(broker, topic) if found[2][0] == offset]
    with path.open("r+b") as file:
        file.seek(at)
        batch = bytearray(file.read(12 + header[1]))
        batch[HEADER.size + 12] ^= 0xFF
        if fix_checksum:
            batch[17:21] = crc32c.crc32c(batch[21:]).to_bytes(4)
        file.seek(at)
        file.write(batch)


def test_a_transaction_marker_that_compaction_has_emptied_is_passed(broker, reading):
    """KAFKA-7467. The cleaner keeps a producer's last batch, even once it has no records."""
    config = {"cleanup.policy": "compact", "segment.ms": "50", "delete.retention.ms": "1"}
    topic = broker.create(config=config | {"min.cleanable.dirty.ratio": "0"})
    fenced, plain = broker.producer(transactional_id=topic), broker.producer()
    fenced.init_transactions()
    fenced.begin_transaction()
    broker.send(topic, [{"id": -1}], producer=fenced, key="aborted")
    broker.producer(transactional_id=topic).init_transactions()
    sent = []

    def has_an_empty_marker():
        time.sleep(0.1)
        broker.send(topic, [{"id": len(sent)}], producer=plain, key=str(len(sent)))
        sent.append(len(sent))
        return any(h[5] & CONTROL and not h[12] for _, _, h in batches(broker, topic))

    eventually(has_an_empty_marker)
    worker = reading(topic, until_end=True)
    assert ids(worker.source.head(1000, lambda _: False)) == sent
    assert worker.to_end() == sent


@pytest.mark.parametrize("fix_checksum", [False, True])
def test_a_fetch_that_keeps_failing_ends_the_worker_with_its_reason(
    broker, reading, monkeypatch, fix_checksum
):
    monkeypatch.setattr(stalls, "FATAL_SECONDS", 0)
    monkeypatch.setattr(stalls, "_LONGEST_PAUSE_SECONDS", 0.1)
    topic, producer = broker.create(), broker.producer(compression_type="gzip")
    for number in range(3):
        broker.send(topic, [rows(100 * number, 100 * number + 100)], producer=producer)
    damage(broker, topic, 1, fix_checksum=fix_checksum)
    reason = rf"(?i)Fetching {topic}/0 at offset 1 has failed .*(crc|decompress).*--skip"

    worker = reading(topic)
    worker.until(lambda: not worker.source.connected)
    with pytest.raises(SourceError, match=reason):
        worker.until(lambda: False)
    assert worker.ids() == list(range(100))

    warming, readiness = reading(topic).source, []
    with pytest.raises(SourceError, match=reason):
        warming.head(1000, lambda _: readiness.append(warming.connected))
    assert False in readiness

    worker = reading(topic, until_end=True, skip=[f"{topic}/0:1"])
    kept = [*range(100), *range(200, 300)]
    assert ids(worker.source.head(1000, lambda _: False)) == worker.to_end() == kept


@pytest.mark.parametrize("client", ["python"])
def test_a_missing_codec_ends_the_warm_up_by_name(broker, reading, monkeypatch):
    topic = broker.create()
    broker.send(topic, [rows(0, 100)], producer=broker.producer(compression_type="snappy"))
    monkeypatch.setattr(kafka.codec, "snappy", None)
    assert not default_records.codecs.has_snappy()
    with pytest.raises(SourceError, match="snappy"):
        reading(topic).source.head(10, lambda _: False)


@pytest.mark.parametrize("client", ["python"])
def test_a_registry_outage_is_waited_out_and_loses_nothing(broker, reading, monkeypatch, caplog):
    monkeypatch.setattr(source, "SURVEY_PATIENCE_SECONDS", 0)
    topic = broker.create(2)
    with SchemaRegistry() as registry:
        # In a context, where only the topic's subject finds it.
        entry = registry.register({}, f":.team:{topic}-value", schemaType="JSON")
        framed = [b"\0" + entry["id"].to_bytes(4) + b'{"id": %d}' % id for id in range(10, 20)]
        broker.send(topic, [*rows(0, 10), *framed, *rows(20, 30)])
        broker.send(topic, rows(30, 40), partition=1)
        registry.failures += [503] * 1000
        read = ReadOptions(schema_registry=registry.url)
        warming, worker = (reading(topic, until_end=True, read=read, batch_size=4) for _ in "12")

        assert len(warming.source.head(100, lambda _: not warming.source.connected)) == 0
        assert warming.source.survey(100) is None
        worker.until(lambda: 39 in worker.ids() and not worker.source.connected)
        assert not set(range(10, 30)) & set(worker.ids())
        assert "HTTP 503" in caplog.text

        registry.failures.clear()
        assert sorted(ids(warming.source.head(100, lambda _: False))) == list(range(40))
        assert worker.to_end() == list(range(40))
        worker.poll()
        assert worker.source.connected
