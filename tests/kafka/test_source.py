"""What one source delivers, from logs as Kafka really keeps them."""

import gc
import time
import weakref
from contextlib import closing
from dataclasses import astuple
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

from online_sqn import limits
from online_sqn.batch import Reason
from online_sqn.errors import OptionError
from online_sqn.sources.kafka import KafkaAddress, KafkaOptions
from online_sqn.sources.kafka.address import Partition
from online_sqn.sources.kafka.clients import choose_client
from online_sqn.sources.kafka.clients.base import FETCH_BYTES
from online_sqn.sources.kafka.clients.python_patches import _Frames
from online_sqn.sources.kafka.records import Records
from online_sqn.sources.kafka.topic_metadata import Watch
from online_sqn.store.cursor import Cursor
from tests.support.broker import CLIENTS, eventually
from tests.support.ledger import ids, rows


def arrow(start, stop):
    sink, table = pa.BufferOutputStream(), pa.table({"id": range(start, stop)})
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def test_mixed_formats_on_several_topics_give_each_row_once(broker, reading):
    first, second = broker.create(2), broker.create()
    broker.send(first, [{"id": 0}, rows(1, 4), b'{"id": 4}\n{"id": 5}\n', arrow(6, 10)])
    broker.send(first, rows(10, 3000), partition=1)
    broker.send(second, [arrow(3000, 3010)])
    worker = reading(broker.url(first, second), until_end=True)
    assert worker.to_end() == list(range(3010))
    offsets = {name: cursor.offset for name, cursor in worker.published().items()}
    assert offsets == {f"{first}/0": 4, f"{first}/1": 2990, f"{second}/0": 1}
    assert set(worker.source.lag().values()) == {0}


def test_each_row_carries_the_offset_time_and_key_of_its_message(broker, reading):
    topic, producer = broker.create(), broker.producer()
    now = int(time.time())
    for step, (key, message) in enumerate([("a", rows(0, 2)), (None, b"{oops"), ("c", None)]):
        broker.send(topic, [message], producer=producer, key=key, timestamp=1000 * (now + step))
    worker = reading(topic, until_end=True)
    assert worker.to_end() == [0, 1]
    chunks = worker.chunks
    assert np.concatenate([chunk.batch.positions for chunk in chunks]).tolist() == [0, 0, 1, 2]
    assert (np.concatenate([chunk.times for chunk in chunks]) - now).tolist() == [0, 0, 1, 2]
    assert [key for chunk in chunks for key in chunk.keys] == [b"a", b"a", None, b"c"]
    reasons = [fault.reason for chunk in chunks for fault in chunk.batch.faults.values()]
    assert reasons == [Reason.MALFORMED, Reason.TOMBSTONE]
    assert worker.source.locate(f"{topic}/0", 1) == f"{topic}/0, offset 1"


def test_small_messages_are_gathered_and_large_ones_are_not_split(broker, reading):
    topic = broker.create(2)
    broker.send(topic, rows(0, 2000))
    broker.send(topic, [arrow(2000, 2700), arrow(2700, 3400)], partition=1)
    worker = reading(topic, until_end=True, batch_size=500)
    worker.to_end()
    small, large = ([len(c.batch) for c in worker.chunks if c.partition[-1] == n] for n in "01")
    assert max(small) == 500
    assert large == [700, 700]


def test_a_message_larger_than_a_fetch_is_read(broker, reading):
    topic = broker.create(config={"max.message.bytes": str(2**25)})
    large = b'{"id": 1}' + b" " * (FETCH_BYTES + 2**20)
    producer = broker.producer(message_max_bytes=2**25)
    broker.send(topic, [{"id": 0}, large, {"id": 2}], producer=producer)
    assert reading(topic, until_end=True).to_end() == [0, 1, 2]


def test_polling_leaves_no_cycle_that_holds_the_batches_of_its_caller(broker, reading):
    topic = broker.create()
    broker.send(topic, rows(0, 10))
    worker = reading(topic)
    worker.until(worker.ids)

    def step():
        batch = np.empty(1)
        worker.poll()
        return weakref.ref(batch)

    gc.disable()
    try:
        assert step()() is None
    finally:
        gc.enable()


def test_every_compression_codec_is_read(broker, reading):
    topic = broker.create()
    for at, codec in enumerate(["gzip", "snappy", "lz4", "zstd"]):
        producer = broker.producer(compression_type=codec, linger_ms=50)
        broker.send(topic, rows(500 * at, 500 * at + 500), producer=producer)
    assert reading(topic, until_end=True).to_end() == list(range(2000))


def test_reading_starts_at_the_claimed_cursor_and_not_at_the_committed_offset(broker, reading):
    topic = broker.create()
    broker.send(topic, rows(0, 100))
    first = reading(topic, group=topic, until_end=True)
    first.to_end()
    first.source.close()
    assert broker.committed(topic) == {f"{topic}/0": 100}
    behind = Cursor(37, first.published()[f"{topic}/0"].mark)
    second = reading(topic, group=topic, until_end=True, store={f"{topic}/0": (behind, [])})
    assert second.source.committed() == first.published()
    assert second.to_end() == list(range(37, 100))


def test_a_store_is_resumed_with_the_other_client(broker, reading, client):
    topic = broker.create()
    broker.send(topic, rows(0, 10))
    first = reading(topic, until_end=True)
    first.to_end()
    broker.send(topic, rows(10, 20))
    (other,) = set(CLIENTS) - {client}
    second = reading(topic, client=other, until_end=True, store=first.store)
    assert second.to_end() == list(range(20))


def test_until_end_stops_at_the_offsets_of_its_start(broker, reading):
    topic = broker.create(2)
    broker.send(topic, rows(0, 10))
    worker = reading(topic, until_end=True)
    broker.send(topic, rows(10, 20))
    broker.send(topic, rows(20, 30), partition=1)
    assert not worker.source.drained()
    assert worker.to_end() == list(range(10))
    assert worker.source.drained()


def test_aborted_rows_are_left_out_and_trailing_markers_are_passed(broker, reading):
    topic = broker.create()
    producer = broker.producer(transactional_id=topic)
    producer.init_transactions()

    def transaction(start, end):
        producer.begin_transaction()
        broker.send(topic, rows(start, start + 10), producer=producer)
        end()

    transaction(0, producer.commit_transaction)
    transaction(10, producer.abort_transaction)
    transaction(20, producer.commit_transaction)
    transaction(30, producer.abort_transaction)
    transaction(40, lambda: None)
    worker = reading(topic, until_end=True)
    assert worker.to_end() == [*range(10), *range(20, 30)]
    assert worker.published()[f"{topic}/0"].offset == 44

    follower = reading(topic, store=worker.store)
    producer.commit_transaction()
    follower.until(lambda: follower.held and follower.held[f"{topic}/0"][0].offset == 55)
    assert follower.ids() == [*range(10), *range(20, 30), *range(40, 50)]
    assert follower.source.lag() == {f"{topic}/0": 0}


def test_lag_counts_the_rows_behind_an_open_transaction(broker, reading, caplog):
    topic = broker.create()
    broker.send(topic, rows(0, 10))
    producer = broker.producer(transactional_id=topic)
    producer.init_transactions()
    producer.begin_transaction()
    broker.send(topic, rows(10, 11), producer=producer)
    broker.send(topic, rows(11, 61))
    worker = reading(topic, until_end=True)
    assert worker.to_end() == list(range(10))
    assert worker.source.lag() == {f"{topic}/0": 51}
    assert "open transaction at offset 10" in caplog.text
    producer.abort_transaction()


def test_a_compacted_topic_gives_the_records_that_remain(broker, reading):
    config = {"cleanup.policy": "compact", "segment.ms": "50", "min.cleanable.dirty.ratio": "0"}
    topic, producer = broker.create(config=config), broker.producer()
    for number in range(40):
        broker.send(topic, [{"id": number}], producer=producer, key=str(number % 4))
    time.sleep(0.1)
    broker.send(topic, [{"id": 40}], producer=producer, key="last")
    eventually(lambda: len(broker.read(topic)) == 5)
    worker = reading(topic, until_end=True)
    assert ids(worker.source.head(100, lambda _: False)) == [36, 37, 38, 39, 40]
    assert worker.to_end() == [36, 37, 38, 39, 40]


def test_skipped_ranges_are_passed_over(broker, reading):
    topic = broker.create()
    broker.send(topic, rows(0, 30))
    skip = [f"{topic}/0:25-34", f"{topic}/0:0-4", f"{topic}/0:10-14", f"{topic}/0:12-16"]
    worker = reading(topic, skip=skip)
    kept = [*range(5, 10), *range(17, 25)]
    assert ids(worker.source.head(100, lambda _: True)) == kept
    worker.until(lambda: worker.source.lag() == {f"{topic}/0": 0})
    broker.send(topic, rows(30, 40))
    worker.until(lambda: 39 in worker.ids())
    assert worker.ids() == [*kept, *range(35, 40)]


@pytest.mark.parametrize("client", ["python"])
def test_a_rewind_is_advised_only_for_skips_that_were_read(broker, reading, caplog):
    topic, store = broker.create(), {}
    for stop in (20, 25, 40):
        broker.send(topic, rows(len(broker.read(topic)), stop))
        skip = [f"{topic}/0:5-9", f"{topic}/0:18-29"]
        learned = reading(topic, until_end=True, store=store, skip=skip).to_end()
    assert learned == [*range(5), *range(10, 18), *range(30, 40)]
    assert "rewind" not in caplog.text
    broker.send(topic, rows(40, 41))
    reading(topic, until_end=True, store=store, skip=[f"{topic}/0:5-12"]).to_end()
    assert f"offsets 10-12 of {topic}/0, which have been read" in caplog.text


@pytest.mark.parametrize("client", ["python"])
@pytest.mark.parametrize("skip", ["{}/0:9-3", "{}:1-2", "{}/1:1-2", "other/0:1-2"])
def test_a_bad_skip_is_refused(broker, reading, skip):
    topic = broker.create()
    with pytest.raises(OptionError, match="--skip"):
        reading(topic, skip=[skip.format(topic)])


def test_partitions_added_later_are_read_without_a_group(broker, reading):
    topic = broker.create()
    broker.send(topic, rows(0, 5))
    worker = reading(topic)
    worker.until(worker.ids)
    broker.grow(topic, 2)
    broker.send(topic, rows(5, 10), partition=1)
    worker.until(lambda: worker.ids() == list(range(10)))


@pytest.mark.parametrize("client", ["python"])
@pytest.mark.parametrize("codec", ["gzip", "lz4", "zstd"])
def test_a_batch_that_expands_past_the_limit_costs_only_itself(broker, reading, monkeypatch, codec):
    monkeypatch.setattr(limits, "DECOMPRESSED_BYTES", 100_000)
    topic, producer = broker.create(), broker.producer(compression_type=codec)
    for message in [{"id": 0}, b'{"id": 1}' + b" " * 200_000, {"id": 2}]:
        broker.send(topic, [message], producer=producer)
    worker = reading(topic, until_end=True)
    assert worker.to_end() == [0, 2]
    faults = [fault for chunk in worker.chunks for fault in chunk.batch.faults.values()]
    assert [fault.reason for fault in faults] == [Reason.TOO_LARGE]


@pytest.mark.parametrize("stamp", ["CreateTime", "LogAppendTime"])
@pytest.mark.parametrize(("count", "bits"), [(300, 15), (9000, 7.5)])
def test_records_are_unpacked_as_librdkafka_unpacks_them(broker, stamp, count, bits):
    topic = broker.create(config={"message.timestamp.type": stamp})
    producer, random = broker.producer(linger_ms=5000, batch_size=10**6), np.random.default_rng(0)
    for _ in range(count):
        key, value, header = (random.bytes(int(2 ** random.uniform(-1, bits))) for _ in range(3))
        producer.produce(
            topic,
            None if random.random() < 0.1 else value,
            None if random.random() < 0.3 else key,
            timestamp=int(1000 * time.time() - 2 ** random.uniform(0, 26)),
            headers=[("é", header), ("b", b"1")][: random.integers(3)],
        )
    producer.flush()
    client = choose_client(KafkaAddress.parse(broker.url(topic)), KafkaOptions("python"))
    records = Records()
    with closing(client.reader({Partition(topic, 0): 0}, None, 2**20)) as reader:
        while len(records) < count:
            for fetched in reader.fetch(0.1):
                records.extend(fetched.records)
    assert list(zip(*astuple(records), strict=True)) == [
        (m.offset(), m.value(), m.key(), m.headers(), m.timestamp()[1]) for m in broker.read(topic)
    ]


@pytest.mark.parametrize("piece", [1, 3, 7, 1000])
def test_responses_are_framed_wherever_the_socket_cuts_them(piece):
    bodies = [b"first", b"", b"x" * 70_000, b"last"]
    wire = b"".join(len(body).to_bytes(4) + body for body in bodies)
    parser = SimpleNamespace(_validate_frame_size=int, _process_response=lambda f: f.read())
    frames = _Frames(parser)
    cuts = range(0, len(wire), piece)
    found = [body for at in cuts for body in frames(wire[at : at + piece])]
    assert found == bodies
    assert type(found[0]) is bytes, "a SASL exchange calls the methods of bytes on it"


def test_a_backlog_does_not_wait_for_the_next_look_at_its_topic(broker, reading, monkeypatch):
    broker.send(topic := broker.create(), rows(0, 1))
    reader = reading(topic)
    reader.until(reader.ids)
    monkeypatch.setattr(Watch, "_period", 3600)
    # Long enough for the watch to have begun a pause of the new length.
    reader.source._watch.hurry(measure=False)
    time.sleep(0.5)
    broker.send(topic, [row | {"padding": "x" * 2**19} for row in rows(1, 41)])
    reader.until(lambda: len(reader.ids()) > 16)
    assert reader.ids()[:17] == list(range(17))
