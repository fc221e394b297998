"""`produce` and `learn` on a topic, through the command line."""

import base64
import io
import json
import time
from contextlib import ExitStack

import fastavro
import numpy as np
import pandas as pd
import pytest

import online_sqn as library
from online_sqn.sources.kafka.partition_buffer import PartitionBuffer
from tests.support.broker import CLIENTS, free_port
from tests.support.cli import run
from tests.support.faults import (
    arrow_message,
    inspect,
    kafka_flags,
    online_sqn,
    running,
    stored_rows,
    wait_while_running,
)
from tests.support.registry import SchemaRegistry

LINEAR = ["--target=y", "--task=regression", "--hidden=0", "--l2=0"]
AVRO = {"type": "record", "name": "Row", "fields": [{"name": n, "type": "double"} for n in "xy"]}


def points(count, seed=0, slope=2):
    x, noise = np.random.default_rng(seed).normal(size=(2, count))
    return pd.DataFrame({"x": x, "y": slope * x + noise}).round(2).to_dict("records")


def assert_fits(store, rows, weights=None):
    report, table = inspect(store), pd.DataFrame(rows)
    expected = np.polyfit(table.x, table.y, 1, w=None if weights is None else np.sqrt(weights))
    assert report["rows"] == len(rows)
    assert [report["coefficients"]["x"], report["intercept"]] == pytest.approx(expected, abs=1e-8)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def learn(broker, store):
    def run(topic, *flags, client="confluent", status=0):
        arguments = [broker.url(topic), "--store", store, "--until-end", *kafka_flags(client)]
        return online_sqn("learn", *arguments, *LINEAR, *flags, status=status)

    return run


@pytest.fixture
def registry():
    """A schema registry in which 7 is an Avro schema and 8 a JSON Schema."""
    with SchemaRegistry() as server:
        server.register(AVRO, id=7)
        server.register({}, id=8, schemaType="JSON")
        yield server.url


def test_files_produced_to_two_topics_feed_one_model(broker, learn, store, tmp_path):
    rows, topics = points(3000), [broker.name(), broker.name()]
    for topic, part, format, client in zip(
        topics, (rows[:1000], rows[1000:]), ("json", "arrow"), CLIENTS, strict=True
    ):
        pd.DataFrame(part).to_csv(file := tmp_path / f"{topic}.csv", index=False)
        flags = [f"--format={format}", "--rows-per-message=100", f"--kafka-client={client}"]
        online_sqn("produce", file, broker.url(topic), "--partitions=2", *flags)
    learn(",".join(topics))
    assert_fits(store, rows)
    assert list(inspect(store)["offsets"].values()) in ([5, 5, 10, 10], [10, 10, 5, 5])
    assert json.loads(learn(",".join(topics), "--json").stdout)["rows"] == 0


def test_every_payload_is_learned_and_the_rest_become_dead_letters(
    broker, client, learn, store, registry
):
    def avro(row):
        fastavro.schemaless_writer(stream := io.BytesIO(), AVRO, row)
        return stream.getvalue()

    def connect(row):
        decimal = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
        fields = [{"field": "x", "type": "bytes", **decimal}, {"field": "y", "type": "double"}]
        cents = base64.b64encode(round(100 * row["x"]).to_bytes(4, signed=True)).decode()
        return {"schema": {"type": "struct", "fields": fields}, "payload": row | {"x": cents}}

    def change(operation, row):
        return {"op": operation, "before": None, "after": row, "source": {}, "ts_ms": 0}

    topic, dead, rows, schema_id = broker.create(), broker.name(), points(40), b"\0\0\0\0\7"
    messages = [
        b"{oops",
        [*rows[:33], {"x": 1.0}],
        None,
        change("u", {"x": 1.0, "y": 1000.0}),
        change("c", rows[33]),
        change("r", rows[34]),
        connect(rows[35]),
        arrow_message({name: [value] for name, value in rows[36].items()}),
        b"\0\0\0\0\x08" + json.dumps(rows[37]).encode(),
        schema_id + avro(rows[38]),
    ]
    broker.send(topic, messages, key="k")
    broker.send(topic, [avro(rows[39])], headers=[("__value_schema_id", schema_id)])
    learn(topic, "--schema-registry", registry, "--dead-letter", broker.url(dead), client=client)
    assert_fits(store, rows)
    counted = {"malformed": 1, "no_target": 1, "tombstone": 1, "change_event": 1}
    assert inspect(store)["rejected"] == counted
    malformed, no_target = (json.loads(message.value()) for message in broker.read(dead))
    assert (
        malformed.items() >= {"place": f"{topic}/0, offset 0", "raw": "{oops", "key": "k"}.items()
    )
    assert no_target.items() >= {"position": 1, "reason": "no_target", "row": {"x": 1}}.items()


def test_an_offset_is_not_stored_until_its_dead_letter_is(broker, learn, store):
    topic, too_small = broker.create(), broker.create(config={"max.message.bytes": "100"})
    broker.send(topic, [*points(50), b"{oops"])
    learn(topic, "--dead-letter", broker.url(too_small), status=1)
    assert stored_rows(store) == 0


def test_a_changed_schema_stops_the_run_before_the_topic_is_burned_through(broker, learn, store):
    topic = broker.create()
    broker.send(topic, points(1100) + [{"x": 1, "renamed": 2}] * 20_000)
    assert "--max-rejected" in learn(topic, status=1).stderr
    assert inspect(store)["offsets"][f"{topic}/0"] < 5000


def test_rewinding_and_skipping_undo_poisoned_rows(broker, learn, store):
    topic, before, after = broker.create(), points(100), points(100, seed=1)
    broker.send(topic, before)
    learn(topic)
    sound = inspect(store)["version"]
    broker.send(topic, points(20, slope=-500) + after)
    learn(topic)
    assert inspect(store)["coefficients"]["x"] < 0
    online_sqn("snapshots", "rewind", store, sound)
    learn(topic, f"--skip={topic}/0:100-119")
    assert_fits(store, before + after)


def test_a_half_life_in_time_weighs_the_rows_of_all_partitions_by_age(broker, learn, store):
    """Partition 0 is idle from the third hour on, and one record is dated in a hundred years."""
    # By default a topic refuses times that are more than an hour ahead.
    topic = broker.create(3, config={"message.timestamp.after.max.ms": str(2**62)})
    producer, start = broker.producer(), int(time.time()) - 10 * 3600
    rows, hours = [], []

    def send(partition, hour, *, counts_as=None):
        part = points(50, seed=len(rows), slope=partition + len(rows) / 100)
        stamp = 1000 * (start + 3600 * hour)
        broker.send(topic, part, partition=partition, producer=producer, timestamp=stamp)
        rows.extend(part)
        hours.extend([counts_as or hour] * len(part))

    for partition, hour in [(0, 1), (0, 2), (1, 1), (1, 4), (2, 5), (2, 3)]:
        send(partition, hour)
    learn(topic, "--half-life=2h")
    send(1, 6)
    send(1, 876_000, counts_as=6)
    send(2, 8)
    learn(topic)
    assert_fits(store, rows, np.exp2(np.array(hours) / 2))


def test_a_model_that_depends_on_order_refuses_a_second_worker(broker, learn, store):
    topic = broker.create(2)
    broker.send(topic, points(1100))
    flags = [*LINEAR, "--half-life=500", "--snapshot-every=0.1"]
    with running("learn", broker.url(topic), "--store", store, *flags) as first:
        wait_while_running(first, lambda: stored_rows(store) == 1100)
        assert "half-life in rows" in learn(topic, status=1).stderr
        broker.send(topic, points(10), partition=1)
        wait_while_running(first, lambda: stored_rows(store) == 1110)


def test_a_saved_model_goes_on_learning_from_a_topic(broker, learn, store, tmp_path):
    topic, rows, model = broker.create(2), points(300), library.SQNRegressor(l2=0)
    backfill = pd.DataFrame(rows[:200])
    model.learn_many(backfill[["x"]], backfill.y)
    model.save(saved := tmp_path / "backfill.safetensors")
    broker.send(topic, rows[200:], partition=1)
    learn(topic, "--init", saved)
    assert_fits(store, rows)


def test_a_password_reaches_neither_the_log_nor_the_store(broker, security, login, store, tmp_path):
    topic, config = broker.create(), tmp_path / "kafka.toml"
    broker.send(topic, [*points(50), b"{oops"])
    config.write_text(f"kafka_option = {json.dumps([f'{k}={v}' for k, v in login.items()])}")
    url = f"kafka://127.0.0.1:{security.sasl_port}/{topic}"
    done = online_sqn("learn", url, "--store", store, "--until-end", "--config", config, *LINEAR)
    assert stored_rows(store) == 50
    files = [path.read_text("latin-1") for path in store.rglob("*") if path.is_file()]
    shown = [done.stdout, done.stderr, online_sqn("inspect", store).stdout]
    assert not any(security.password in text for text in [*files, *shown])


def test_an_absent_topic_or_broker_ends_the_command_with_one_message(broker, store):
    causes = {
        broker.url("misspelt"): 'no topic "misspelt"',
        f"kafka://127.0.0.1:{free_port()}/orders": "Cannot reach Kafka",
    }
    deadline = time.monotonic() + 30
    with ExitStack() as stack:
        runs = [
            (cause, stack.enter_context(running("learn", url, "--store", store, *LINEAR, *flags)))
            for url, cause in causes.items()
            for flags in map(kafka_flags, CLIENTS)
        ]
        for cause, process in runs:
            assert process.wait(deadline - time.monotonic()) == 1
            *progress, message = process.stderr.read().splitlines()
            assert cause in message
            assert not any(line.startswith(("Warning", "Error", "Traceback")) for line in progress)


def test_one_message_of_many_bad_rows_does_not_stop_the_topic(broker, learn, store):
    topic, rows = broker.create(), points(50)
    broker.send(topic, rows)
    learn(topic)
    broker.send(topic, [json.dumps(list(range(2000))).encode()])
    assert "rewind first" in learn(topic, f"--skip={topic}/0:3").stderr
    assert inspect(store)["offsets"] == {f"{topic}/0": 51}
    assert_fits(store, rows)


@pytest.mark.parametrize(
    ("flags", "grows"), [([], True), (["--batch-size=2048"], False), (["--method=newton"], False)]
)
def test_batches_grow_only_where_nothing_depends_on_them(
    broker, tmp_path, monkeypatch, flags, grows
):
    topic, asked, take = broker.create(), set(), PartitionBuffer.take
    broker.send(topic, [points(100)])

    def watched(buffer, view, decoder, rows):
        asked.add(rows)
        return take(buffer, view, decoder, rows)

    monkeypatch.setattr(PartitionBuffer, "take", watched)
    run(
        "learn",
        broker.url(topic),
        "--store",
        tmp_path,
        "--target=y",
        "--hidden=0",
        "--until-end",
        *flags,
    )
    (rows,) = asked
    assert rows > 16_000 if grows else rows == 2048


def test_a_refit_relearns_what_the_topic_still_has_and_says_what_it_lacks(broker, learn, store):
    topic, rows = broker.create(), points(600)
    broker.send(topic, rows)
    learn(topic)
    broker.expire(topic, 0, 200)
    assert "leaves out 200 rows" in learn(topic, "--refit").stderr
    assert_fits(store, rows[200:])
