import datetime as dt
import io
import json
import sys
import traceback
from decimal import Decimal

import fastavro
import pytest
from confluent_kafka import schema_registry as confluent
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from online_sqn.errors import MissingExtraError, OptionError, SourceError
from online_sqn.formats.messages.decoder import MessageDecoder
from online_sqn.formats.options import ReadOptions
from tests.formats.reading import decode, rows_of
from tests.support.registry import SchemaRegistry


def record(name, **fields):
    fields = [{"name": key, "type": kind} for key, kind in fields.items()]
    return {"type": "record", "name": name, "fields": fields}


POINT = record("Point", x="double")


def framed(entry, value, schema=None):
    payload = io.BytesIO()
    fastavro.schemaless_writer(payload, schema or json.loads(entry["schema"]), value)
    return b"\0" + entry["id"].to_bytes(4) + payload.getvalue()


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setattr("online_sqn.formats.messages.registry._PAUSES", (0, 0, 0))
    with SchemaRegistry() as registry:
        yield registry


@pytest.mark.parametrize("place", ["prefix", "header"])
def test_what_confluents_serializer_writes_is_read(registry, place):
    schema = record(
        "Sale",
        price={"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
        day={"type": "int", "logicalType": "date"},
        note=["null", "string"],
        shop=record("Shop", size="long"),
    )
    client = confluent.SchemaRegistryClient({"url": registry.url})
    conf = {
        "schema.id.serializer": getattr(confluent, f"{place}_schema_id_serializer"),
        "subject.name.strategy": confluent.topic_subject_name_strategy,
    }
    context = SerializationContext("sales", MessageField.VALUE, headers := [])
    sale = {
        "price": Decimal("-1.25"),
        "day": dt.date(2024, 3, 1),
        "note": None,
        "shop": {"size": 3},
    }
    value = AvroSerializer(client, json.dumps(schema), conf=conf)(sale, context)
    assert bool(headers) == (place == "header")
    registry.requests.clear()
    batch = decode(value, value, headers=[headers] * 2, schema_registry=registry.url)
    assert (
        rows_of(batch) == [{"price": -1.25, "day": "2024-03-01", "note": None, "shop.size": 3}] * 2
    )
    assert len(registry.requests) == 1


def test_json_schema_is_read_with_or_without_the_registry(registry):
    registry.register({"type": "object"}, schemaType="JSON")
    for url in (registry.url, None):
        assert rows_of(decode(b'\0\0\0\0\1{"x": 2}', schema_registry=url)) == [{"x": 2}]


def test_avro_without_a_registry_names_the_option(registry):
    batch = decode(framed(registry.register(POINT), {"x": 1}))
    assert "--schema-registry" in batch.faults[0].message


def test_references_are_followed(registry):
    registry.register(POINT, "a/point")
    reference = {"name": "Point", "subject": "a/point", "version": 1}
    entry = registry.register(record("Trip", to="Point"), references=[reference])
    value = framed(entry, {"to": {"x": 2}}, record("Trip", to=POINT))
    assert rows_of(decode(value, schema_registry=registry.url)) == [{"to.x": 2}]


def test_debezium_in_avro_gives_rows_with_their_dates(registry):
    row = record("Value", born=["null", {"type": "int", "connect.name": "io.debezium.time.Date"}])
    entry = registry.register(
        record("Envelope", before=["null", row], after=["null", "Value"], op="string")
    )
    insert = framed(entry, {"before": None, "after": {"born": 365}, "op": "c"})
    delete = framed(entry, {"before": {"born": 365}, "after": None, "op": "d"})
    batch = decode(insert, delete, schema_registry=registry.url)
    assert rows_of(batch) == [{"born": "1971-01-01"}, "change_event"]


def test_a_message_that_no_schema_explains_costs_only_itself(registry):
    good = framed(registry.register(POINT), {"x": 1})
    registry.register("message P {}", schemaType="PROTOBUF")
    registry.register(record("Node", next=["null", "Node"]))
    registry.register('{"type": "nonsense"}')
    bad = [good[:-1], good + b"x", b"\0\0\0\0\2", b"\0\0\0\0\3\0", b"\0\0\0\0\4", b"\0\0\0\0\5"]
    batch = decode(*bad, good, schema_registry=registry.url)
    assert rows_of(batch) == ["malformed"] * len(bad) + [{"x": 1}]
    assert [fault.raw for fault in batch.faults.values()] == bad


def test_an_outage_rejects_no_row_and_is_not_remembered(registry):
    value = framed(registry.register(POINT), {"x": 1})
    decoder = MessageDecoder(ReadOptions(schema_registry=registry.url))
    registry.failures = [503] * 4
    with pytest.raises(SourceError, match="HTTP 503"):
        decoder.decode([value], [None])
    assert rows_of(decoder.decode([value], [None])) == [{"x": 1}]


def test_a_wrong_path_rejects_no_row(registry):
    with pytest.raises(SourceError, match="HTTP 404"):
        decode(framed(registry.register(POINT), {"x": 1}), schema_registry=f"{registry.url}/api")


def test_the_password_is_sent_and_never_shown(monkeypatch):
    monkeypatch.setattr("online_sqn.formats.messages.registry._PAUSES", (0,))

    def failure(login):
        url = registry.url.replace("//", f"//{login}@")
        with pytest.raises((SourceError, OptionError)) as caught:
            decode(value, schema_registry=url)
        shown = "".join(traceback.format_exception(caught.value.with_traceback(None)))
        assert "secret" not in shown + repr(ReadOptions(schema_registry=url))
        return shown

    with SchemaRegistry("me:secret/1") as registry:
        value = framed(registry.register(POINT), {"x": 1})
        url = registry.url.replace("//", "//me:secret%2F1@")
        assert rows_of(decode(value, schema_registry=url)) == [{"x": 1}]
        assert "HTTP 401" in failure("me:secret")
        assert "percent-encoded" in failure("me:secret/1")
    assert "Cannot reach" in failure("me:secret%2F1")


def test_avro_names_its_extra(registry, monkeypatch):
    value = framed(registry.register(POINT), {"x": 1})
    monkeypatch.setitem(sys.modules, "fastavro", None)
    with pytest.raises(MissingExtraError, match=r"\[registry\]"):
        decode(value, schema_registry=registry.url)
