"""Avro that Java reads gives the same rows from a container file and from a topic."""

import base64
import io
import json
import struct

import fastavro
import pytest

from online_sqn import limits
from online_sqn.errors import DataError, LimitError
from online_sqn.formats.messages.avro.logical_types import _warn_once
from online_sqn.formats.messages.envelopes import _warn_of_unmarked_updates
from online_sqn.formats.records import from_records
from tests.formats.reading import rows_of
from tests.formats.test_registry import DECIMAL, decode, record
from tests.support.registry import SchemaRegistry


def long(number):
    fastavro.schemaless_writer(out := io.BytesIO(), "long", number)
    return out.getvalue()


def sized(data):
    return long(len(data)) + data


def container(schema, payloads):
    """Put together by the specification, since fastavro's writer refuses most of these."""
    sync = bytes(range(16))
    header = long(1) + sized(b"avro.schema") + sized(json.dumps(schema).encode()) + long(0)
    return b"Obj\x01" + header + sync + long(len(payloads)) + sized(b"".join(payloads)) + sync


def on_topic(schema, payloads):
    with SchemaRegistry() as registry:
        registry.register(schema)
        values = [b"\0\0\0\0\1" + payload for payload in payloads]
        return decode(*values, schema_registry=registry.url)


@pytest.fixture(params=["file", "topic"])
def decoded(request, read):
    _warn_once.cache_clear()
    if request.param == "topic":
        return on_topic
    return lambda schema, payloads: read(container(schema, payloads))


def logical(kind, name, /, **more):
    return {"type": kind, "logicalType": name, **more}


def connects(kind, name, **parameters):
    return {"type": kind, "connect.name": name, "connect.parameters": parameters}


def enum(*symbols, **more):
    return {"type": "enum", "name": "E", "symbols": symbols, **more}


def row_with(kind, **more):
    fields = [{"name": "v", "type": kind, **more}, {"name": "y", "type": "long"}]
    return {"type": "record", "name": "Row", "namespace": "shop", "fields": fields}


CENTS = sized((12345).to_bytes(2))
SCALED = record("Scaled", scale="int", value="bytes")
SCALED["connect.name"] = "io.debezium.data.VariableScaleDecimal"
MONEY = logical("bytes", "decimal", precision=9, scale=2)
UUID = "123e4567-e89b-12d3-a456-426614174000"

SCHEMAS = {
    "null default": (row_with("string", default=None), sized(b"a"), "a"),
    "text default": (row_with(["null", "int"], default="null"), long(1) + long(4), 4),
    "whole default": (row_with({"type": "double"}, default=0), struct.pack("<d", 0.5), 0.5),
    "enum default": (row_with(enum("A", "B", default="C")), long(1), "B"),
    "aliases": (row_with("int", aliases=None), long(4), 4),
    "symbols": (row_with(enum("in-stock", "größer", "")), long(1), "größer"),
    "type name": (row_with({"type": "fixed", "name": "1-a b", "size": 1}), b"a", "a"),
    "unknown type": (row_with(logical("int", "colour")), long(4), 4),
    "wrong base": (row_with(logical("string", "date")), sized(b"a"), "a"),
    "not a name": (row_with(logical("int", ["date"])), long(4), 4),
    "no precision": (row_with(logical("bytes", "decimal", scale=2)), sized(b"a"), "a"),
    "text precision": (row_with(MONEY | {"precision": "9"}), sized(b"a"), "a"),
    "large scale": (row_with(MONEY | {"scale": 10}), sized(b"a"), "a"),
    "small fixed": (row_with(MONEY | {"type": "fixed", "name": "F", "size": 3}), b"abc", "abc"),
    "short duration": (row_with(logical("fixed", "duration", name="F", size=1)), b"a", "a"),
    "no scale": (row_with(connects("bytes", DECIMAL)), sized(b"a"), "a"),
    "only null": (row_with("null"), b"", None),
}
VALUES = {
    "last timestamp": (logical("long", "timestamp-millis"), long(2**63 - 1), None),
    "first timestamp": (logical("long", "local-timestamp-micros"), long(-(2**63)), None),
    "last date": (logical("int", "date"), long(2**31 - 1), None),
    "year 0": (logical("int", "date"), long(-719163), None),
    "year 1": (logical("int", "date"), long(-719162), "0001-01-01"),
    "end of day": (logical("int", "time-millis"), long(86_400_000), "24:00:00"),
    "negative time": (logical("long", "time-micros"), long(-500_000), "-00:00:00.500000"),
    "empty uuid": (logical("string", "uuid"), sized(b""), None),
    "other uuid": (logical("string", "uuid"), sized(b"guest"), "guest"),
    "uuid": (logical("string", "uuid"), sized(UUID.upper().encode()), UUID),
    "long decimal": (MONEY | {"precision": 3}, CENTS, 123.45),
    "full fixed": (MONEY | {"type": "fixed", "name": "F", "size": 4}, b"\xff" * 4, -0.01),
    "latin-1": ("string", sized(b"caf\xe9"), "caf\\xe9"),
    "connect decimal": (connects("bytes", DECIMAL, scale="2"), CENTS, 123.45),
    "negative scale": (
        MONEY | {"scale": -2} | connects("bytes", DECIMAL, scale="-2"),
        CENTS,
        1_234_500,
    ),
    "variable scale": (SCALED, long(3) + CENTS, 12.345),
    "debezium date": (connects("int", "io.debezium.time.Date"), long(365), "1971-01-01"),
    "debezium infinity": (connects("long", "io.debezium.time.Timestamp"), long(2**63 - 1), None),
}
CASES = SCHEMAS | {name: (row_with(kind), *rest) for name, (kind, *rest) in VALUES.items()}


@pytest.mark.parametrize("case", CASES)
def test_an_odd_schema_or_value_is_read(decoded, case):
    schema, data, cell = CASES[case]
    batch = decoded(schema, [data + long(1), data + long(2)])
    assert rows_of(batch) == [{"v": cell, "y": 1}, {"v": cell, "y": 2}]


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("last timestamp", "outside the years"),
        ("debezium infinity", "outside the years"),
        ("large scale", "read as bytes"),
        ("no scale", "read as bytes"),
    ],
)
def test_a_value_that_loses_its_meaning_is_warned_of_once(decoded, caplog, case, words):
    schema, data, _ = CASES[case]
    decoded(schema, [data + long(1)] * 3)
    (message,) = caplog.messages
    assert '"v"' in message
    assert words in message


@pytest.mark.parametrize(
    ("kind", "good", "odd", "cause"),
    [
        (enum("A"), long(0), long(1), "enum"),
        (enum("A"), long(0), long(-1), "enum"),
        (MONEY, CENTS, sized(b"\x7f" * 5_000), "decimal"),
    ],
    ids=["past the symbols", "negative index", "endless digits"],
)
def test_a_value_that_cannot_be_read_costs_its_row_and_is_named(decoded, kind, good, odd, cause):
    schema = record("Row", a=record("Part", v=kind), b="Part")
    batch = decoded(schema, [good + good, good + odd, good + good])
    assert list(batch.faults) == [1]
    assert f'column "b.v" holds a value that is not a valid {cause}' in batch.faults[1].message
    assert batch.row(0) == batch.row(2)


def test_names_are_found_as_java_finds_them(decoded):
    fields = {
        "early": "Late",
        "late": record("Late", x="int"),
        "in an object": {"type": "shop.Late"},
        "bare": record("Bare", x="int") | {"namespace": ""},
        "bare-again": "Bare",
        "other": record("other.Late", z="int"),
        "failure": record("Failure", x="int") | {"type": "error"},
    }
    schema = record("shop.Row", **fields)
    columns = [f"{name}.{'z' if name == 'other' else 'x'}" for name in fields]
    batch = decoded(schema, [b"".join(map(long, range(7)))])
    assert rows_of(batch) == [dict(zip(columns, range(7), strict=True))]


def test_the_top_level_may_be_a_union_or_an_array(decoded):
    schema = ["null", record("A", a="int"), {"type": "array", "items": "A"}]
    payloads = [long(1) + long(5), long(0), b"".join(map(long, [2, 2, 6, 7, 0]))]
    assert rows_of(decoded(schema, payloads)) == [{"a": 5}, "tombstone", {"a": 6}, {"a": 7}]


NODE = record("Node", x="int", next=["null", "Node"])
NULLS = record("Row", a="int", b={"type": "array", "items": "null"}, c=record("Empty"))


def chain(length):
    return (long(7) + long(1)) * (length - 1) + long(7) + long(0)


def test_a_type_may_contain_itself(decoded):
    batch = decoded(NODE, [chain(limits.NESTING + 1), chain(2)])
    assert rows_of(batch) == ["too_large", {"x": 7, "next.x": 7, "next.next": None}]


def test_a_type_may_hold_nothing(decoded):
    batch = decoded(NULLS, [long(7) + long(1) + long(0)])
    assert rows_of(batch) == [{"a": 7, "b.0": None}]


def doubling(levels):
    kind = record("T0")
    for level in range(levels):
        kind = record(f"T{level + 1}", a=kind, b=f"T{level}")
    return record("Row", x="int", nothing=kind)


@pytest.mark.parametrize(
    ("schema", "payload"),
    [
        (NODE, chain(10**5)),
        (record("Loop", again="Loop"), b"\0"),
        (NULLS, long(7) + long(2**60) + long(0)),
        (doubling(40), long(7)),
    ],
    ids=["deep", "endless", "many nulls", "doubling"],
)
def test_a_few_bytes_cannot_decode_without_end(read, schema, payload):
    assert rows_of(on_topic(schema, [payload])) == ["too_large"]
    with pytest.raises(LimitError):
        read(container(schema, [payload]))


@pytest.mark.parametrize(
    ("schema", "message"),
    [
        (record("Row", a="Missing"), "not valid Avro: the type 'Missing' is not defined"),
        (record("Row", a={"type": "array"}), "has no 'items'"),
        (record("Row", a="null"), "holds nothing"),
        ("long", "not a record"),
    ],
)
def test_a_file_whose_schema_gives_no_rows_says_why(read, schema, message):
    with pytest.raises(DataError, match=message):
        read(container(schema, [b""]))


@pytest.mark.parametrize(
    "case",
    [
        *("connect decimal", "no scale", "variable scale", "debezium date", "debezium infinity"),
        *("long decimal", "full fixed", "negative time", "uuid", "year 1", "unknown type"),
    ],
)
def test_a_model_of_format_2_gets_the_cells_that_fastavro_gave_it(read, case):
    schema, data, _ = CASES[case]
    file = container(schema, [data + long(1)])
    learned = from_records(list(fastavro.reader(io.BytesIO(file))))
    assert rows_of(read(file, as_format_2=True)) == rows_of(learned)


@pytest.mark.parametrize("case", ["null default", "last timestamp", "empty uuid", "end of day"])
def test_a_model_of_format_2_also_gets_files_that_it_could_not_read(read, case):
    schema, data, cell = CASES[case]
    batch = read(container(schema, [data + long(1)]), as_format_2=True)
    assert rows_of(batch) == [{"v": cell, "y": 1}]


def test_flattened_debezium_rows_are_warned_of(decoded, caplog):
    _warn_of_unmarked_updates.cache_clear()
    decoded(record("Value", x="int") | {"connect.name": "shop.public.points.Value"}, [long(1)])
    assert "add.fields=op" in caplog.text


@pytest.mark.parametrize("door", ["topic", "rows.jsonl", "rows.json", "rows"])
def test_connects_json_envelopes_give_the_same_rows_from_a_file(read, door):
    price = {"field": "price", "type": "bytes", "name": DECIMAL, "parameters": {"scale": "2"}}
    day = {"field": "day", "type": "int32", "name": "io.debezium.time.Date"}
    table = {"type": "struct", "fields": [price, day]}
    change = {"type": "struct", "fields": [table | {"field": "after"}]}
    row = {"price": base64.b64encode((12345).to_bytes(2)).decode(), "day": 365}
    envelopes = [
        (table, row),
        (change, {"op": "c", "after": row}),
        (change, {"op": "u", "after": row}),
        (table, None),
    ]
    lines = [json.dumps({"schema": s, "payload": p}).encode() for s, p in envelopes]
    batch = decode(*lines) if door == "topic" else read(b"\n".join(lines), door)
    cells = {"price": 123.45, "day": "1971-01-01"}
    assert rows_of(batch) == [cells, cells, "change_event", "tombstone"]
