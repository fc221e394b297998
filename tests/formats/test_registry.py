import base64
import datetime as dt
import io
import json
import traceback
from decimal import Decimal

import fastavro
import pytest
from confluent_kafka import schema_registry as confluent
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from online_sqn.errors import OptionError, SourceError
from online_sqn.formats.messages.decoder import DecoderUnavailableError, MessageDecoder
from online_sqn.formats.messages.envelopes import _warn_of_unmarked_updates
from online_sqn.formats.options import ReadOptions
from tests.formats.reading import rows_of
from tests.support.registry import SchemaRegistry, decode_when_ready


def record(name, **fields):
    fields = [{"name": key, "type": kind} for key, kind in fields.items()]
    return {"type": "record", "name": name, "fields": fields}


POINT = record("Point", x="double")
CACHE = "online_sqn.formats.messages.registry.cache"
DECIMAL = "org.apache.kafka.connect.data.Decimal"


def framed(entry, value, schema=None):
    payload = io.BytesIO()
    fastavro.schemaless_writer(payload, schema or json.loads(entry["schema"]), value)
    return b"\0" + entry["id"].to_bytes(4) + payload.getvalue()


@pytest.fixture
def registry():
    with SchemaRegistry() as registry:
        yield registry


class Reading:
    """One decoder, under a clock that only the test moves."""

    def __init__(self, url):
        self.now = 0.0
        self.decoder = MessageDecoder(ReadOptions(schema_registry=url))

    def at(self, now, *values):
        self.now = now
        return rows_of(self.decoder.decode(values, [None] * len(values)))

    def waits_at(self, now, *values, match="has no schema"):
        with pytest.raises(DecoderUnavailableError, match=match):
            self.at(now, *values)


@pytest.fixture
def reading(registry, monkeypatch):
    reading = Reading(registry.url)
    monkeypatch.setattr(f"{CACHE}.monotonic", lambda: reading.now)
    monkeypatch.setattr(f"{CACHE}._ANSWER_SECONDS", 60)
    return reading


def decode(*values, schema_registry=None, headers=None, topic=None):
    decoder = MessageDecoder(ReadOptions(schema_registry=schema_registry))
    return decode_when_ready(decoder, values, headers, topic)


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
    registry.register("<schema/>", schemaType="XML")
    registry.register(record("Node", next=["null", "Missing"]))
    registry.register('{"type": "nonsense"}')
    registry.register(record("Twice", a=record("A", x="int"), b=record("A", x="string")))
    bad = [good[:-1], good + b"x", b"\0\0\0\0\2", b"\0\0\0\0\3\0", b"\0\0\0\0\4", b"\0\0\0\0\5\2\0"]
    batch = decode(*bad, good, schema_registry=registry.url)
    assert rows_of(batch) == ["malformed"] * len(bad) + [{"x": 1}]
    assert [fault.raw for fault in batch.faults.values()] == bad


@pytest.mark.parametrize("status", [408, 429, 500, 503])
def test_an_outage_of_any_length_is_waited_out(registry, reading, status):
    value = framed(registry.register(POINT), {"x": 1})
    registry.failures = [status] * 3
    for now in (0, 0.1, 0.2, 100, 10_000):
        reading.waits_at(now, b'{"x": 0}', value, match=f"HTTP {status}")
    assert len(registry.requests) == 3
    assert reading.at(10_001, b'{"x": 0}', value) == [{"x": 0}, {"x": 1}]


def test_a_registry_that_hangs_does_not_hold_up_decoding(registry):
    value = framed(registry.register(POINT), {"x": 1})
    decoder = MessageDecoder(ReadOptions(schema_registry=registry.url))
    registry.responsive.clear()
    for _ in range(3):
        with pytest.raises(DecoderUnavailableError, match="has not answered"):
            decoder.decode([value], [None])
    assert rows_of(decoder.decode([b'{"x": 0}'], [None])) == [{"x": 0}]
    registry.responsive.set()
    assert rows_of(decode_when_ready(decoder, [value])) == [{"x": 1}]
    assert len(registry.requests) == 1


def test_a_node_that_lags_costs_no_row(registry, reading):
    value = framed({"id": 1}, {"x": 1}, POINT)
    for now in (0, 10, 29):
        reading.waits_at(now, value)
    registry.register(POINT)
    assert reading.at(30, value) == [{"x": 1}]


def test_a_reference_that_lags_costs_no_row(registry, reading):
    reference = {"name": "Point", "subject": "point", "version": 1}
    entry = registry.register('"Point"', references=[reference])
    reading.waits_at(0, value := framed(entry, {"x": 1}, POINT), match="subject 'point'")
    registry.register(POINT, "point")
    assert reading.at(1, value) == [{"x": 1}]


def test_unknown_schemas_wait_together_and_once_and_their_miss_expires(registry, reading):
    values = [framed({"id": number}, {"x": 1}, POINT) for number in (1, 2, 3)]
    reading.waits_at(0, *values)
    for now in (30, 30.5, 90):
        assert reading.at(now, *values) == ["malformed"] * 3
    assert len(registry.requests) == 9
    registry.register(POINT)
    assert reading.at(91, *values) == [{"x": 1}, "malformed", "malformed"]


def test_an_outage_does_not_count_towards_giving_a_schema_up(registry, reading):
    reading.waits_at(0, value := framed({"id": 1}, {"x": 1}, POINT))
    registry.failures = [503]
    reading.waits_at(1, value, match="HTTP 503")
    reading.waits_at(100, value)
    assert reading.at(130, value) == ["malformed"]


def test_an_id_is_that_of_the_topics_context_and_so_are_its_references(registry):
    trip = record("Trip", to="Point", cost="double")
    reference = {"name": "Point", "subject": "point", "version": 1}
    registry.register(record("Point", wrong="double"), "point")
    registry.register(record("Other", cost="double", x="double"), "others-value")
    registry.register(POINT, ":.eu:point")
    entry = registry.register(trip, ":.eu:trips-value", references=[reference])
    value = framed(entry, {"to": {"x": 1}, "cost": 2}, record("Trip", to=POINT, cost="double"))
    decoder = MessageDecoder(ReadOptions(schema_registry=registry.url))
    assert rows_of(decode_when_ready(decoder, [value], topic="trips")) == [{"to.x": 1, "cost": 2}]
    assert rows_of(decode_when_ready(decoder, [value], topic="others")) == [{"cost": 1, "x": 2}]


def test_a_union_of_references_gives_each_branch_with_its_connect_types(registry):
    birth = record("Birth", day={"type": "int", "connect.name": "io.debezium.time.Date"})
    references = []
    for schema in (POINT, birth):
        registry.register(schema, name := schema["name"])
        references.append({"name": name, "subject": name, "version": 1})
    entry = registry.register(["Point", "Birth"], references=references)
    values = [framed(entry, row, [POINT, birth]) for row in ({"x": 2}, {"day": 365})]
    rows = rows_of(decode(*values, schema_registry=registry.url))
    assert rows == [{"x": 2}, {"day": "1971-01-01"}]


def test_debeziums_variable_decimals_are_read_wherever_avro_names_their_type(registry):
    decimal = record("Decimal", scale="int", value="bytes")
    decimal["connect.name"] = "io.debezium.data.VariableScaleDecimal"
    entry = registry.register(record("Row", a=decimal, b={"type": "map", "values": "Decimal"}))
    value = framed(
        entry, {"a": {"scale": 1, "value": b"\x0f"}, "b": {"k": {"scale": 2, "value": b"\xff"}}}
    )
    assert rows_of(decode(value, schema_registry=registry.url)) == [{"a": 1.5, "b.k": -0.01}]


def test_connects_types_are_decoded_under_json_schema(registry):
    price = {"type": "number", "title": DECIMAL, "connect.parameters": {"scale": "2"}}
    day = {"type": "integer", "title": "org.apache.kafka.connect.data.Date"}
    registry.register({"definitions": {"day": day}}, "dates", schemaType="JSON")
    properties = {
        "price": price,
        "optional": {"oneOf": [{"type": "null"}, price]},
        "list": {"type": "array", "items": {"$ref": "#/properties/price"}},
        "map": {"type": "object", "connect.type": "map", "additionalProperties": price},
        "day": {"$ref": "dates.json#/definitions/day"},
        "parent": {"$ref": "#"},
        "text": {"type": "string"},
    }
    references = [{"name": "dates.json", "subject": "dates", "version": 1}]
    registry.register({"properties": properties}, schemaType="JSON", references=references)
    cents = base64.b64encode((-12345).to_bytes(2, signed=True)).decode()
    row = {"price": cents, "optional": cents, "list": [cents], "map": {"k": cents}}
    value = b"\0\0\0\0\2" + json.dumps(row | {"day": 365, "text": cents}).encode()
    assert rows_of(decode(value, schema_registry=registry.url)) == [
        dict.fromkeys(["price", "optional", "list.0", "map.k"], -123.45)
        | {"day": "1971-01-01", "text": cents}
    ]


def test_a_row_of_numbers_is_read_by_the_schema_in_its_header(registry):
    registry.register(
        {"properties": {"day": {"title": "io.debezium.time.Date"}}}, schemaType="JSON"
    )
    headers = [[("__value_schema_id", b"\0\0\0\0\1")], None]
    batch = decode(*[b'{"day": 365}'] * 2, headers=headers, schema_registry=registry.url)
    assert rows_of(batch) == [{"day": "1971-01-01"}, {"day": 365}]


@pytest.mark.parametrize("headers", [None, [("__op", b"c")]])
def test_a_flattened_debezium_schema_warns_unless_a_header_has_the_operation(
    registry, caplog, headers
):
    _warn_of_unmarked_updates.cache_clear()
    entry = registry.register(POINT | {"connect.name": "shop.public.points.Value"})
    batch = decode(framed(entry, {"x": 1}), headers=[headers], schema_registry=registry.url)
    assert rows_of(batch) == [{"x": 1}]
    assert ("add.fields=op" in caplog.text) == (headers is None)


def test_a_wrong_path_rejects_no_row(registry):
    with pytest.raises(SourceError, match="HTTP 404") as caught:
        decode(framed(registry.register(POINT), {"x": 1}), schema_registry=f"{registry.url}/api")
    assert not isinstance(caught.value, DecoderUnavailableError)


def test_the_password_is_sent_and_never_shown():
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
