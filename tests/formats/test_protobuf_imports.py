"""Public imports, and the files that Confluent's registry builds in."""

import datetime as dt
import importlib
import json
import uuid
from decimal import Decimal

import pytest
from google.protobuf import timestamp_pb2
from google.type import date_pb2

from online_sqn.formats.records import from_records
from tests.formats.reading import rows_of
from tests.formats.test_protobuf import decode
from tests.support.registry import SchemaRegistry

# The oldest client that we allow has no Variant.
variant_pb2 = pytest.importorskip("confluent_kafka.schema_registry.confluent.type.variant_pb2")
variant_utils = pytest.importorskip("confluent_kafka.schema_registry.confluent.type.variant_utils")

PROTO3 = 'syntax = "proto3"; '
TYPES = """calendar_period color date datetime dayofweek decimal expr fraction interval latlng money
    month phone_number postal_address quaternion timeofday"""
PROTOBUFS = "any api descriptor duration empty field_mask source_context struct timestamp type"
BUILT_IN = [
    *(f"google/type/{name}" for name in TYPES.split()),
    *(f"google/protobuf/{name}" for name in [*PROTOBUFS.split(), "wrappers"]),
    "confluent/type/decimal",
    "confluent/type/variant",
]


@pytest.fixture
def registry():
    with SchemaRegistry() as registry:
        yield registry


def register(registry, subject, text, *imports):
    """Returns the prefix of that schema's messages."""
    references = [{"name": name, "subject": name, "version": 1} for name in imports]
    entry = registry.register(PROTO3 + text, subject, schemaType="PROTOBUF", references=references)
    return b"\0" + entry["id"].to_bytes(4)


def test_a_file_of_one_public_import_stands_for_that_file(registry):
    register(registry, "a", "package p; message A { int32 a = 1; } message B { int32 b = 1; }")
    register(registry, "c", "message C { int32 c = 1; }")
    direct = register(registry, "direct", 'import "c"; import public "a";', "a", "c")
    chained = register(registry, "chained", 'import public "direct";', "direct")
    using = register(registry, "using", 'import "direct"; message M { p.B m = 1; }', "direct")
    own = register(registry, "own", 'import public "a"; message M { int32 m = 1; }', "a")
    both = register(registry, "both", 'import public "a"; import public "c";', "a", "c")
    seven = b"\x08\x07"
    values = [direct + b"\0", direct + b"\2\2", chained + b"\0", using + b"\0\x0a\2", own + b"\0"]
    batch = decode(registry, *(value + seven for value in [*values, both + b"\0"]))
    assert rows_of(batch) == [{"a": 7}, {"b": 7}, {"a": 7}, {"m.b": 7}, {"m": 7}, "malformed"]
    assert "several public imports" in batch.faults[5].message


def test_every_built_in_file_needs_no_reference(registry):
    imports = ['import "confluent/meta.proto";']
    fields = []
    for number, name in enumerate(BUILT_IN, 2):
        module = name.replace("/", ".").replace("conf", "confluent_kafka.schema_registry.conf")
        file = importlib.import_module(f"{module}_pb2").DESCRIPTOR
        kind, *_ = [*file.message_types_by_name.values(), *file.enum_types_by_name.values()]
        imports.append(f'import "{name}.proto";')
        fields.append(f"repeated {kind.full_name} f{number} = {number};")
    text = f"{' '.join(imports)} message M {{ int32 x = 1; {' '.join(fields)} }}"
    assert rows_of(decode(registry, register(registry, "m", text) + b"\0\x08\x07")) == [{"x": 7}]


def holding(registry, file, *messages):
    """Each message, as the field `v` of a row."""
    kind = messages[0].DESCRIPTOR.full_name
    prefix = register(registry, "m", f'import "{file}.proto"; message M {{ {kind} v = 1; }}')
    # A Variant's first field is bytes, which are laid out as a message is.
    rows = [variant_pb2.Variant(metadata=message.SerializeToString()) for message in messages]
    return decode(registry, *(prefix + b"\0" + row.SerializeToString() for row in rows))


def variants(registry, *values):
    messages = [variant_pb2.Variant(metadata=bytes(m), value=bytes(v)) for m, v in values]
    return holding(registry, "confluent/type/variant", *messages)


@pytest.mark.parametrize(
    "document",
    [
        {"z": [1, -300, 70_000, 2**40, 0.25], "a": {"é": "word", "on": True, "off": False}},
        {"none": None, "long": "word " * 20 + "end"},
        {f"key {number}": number for number in range(300)},
        list(range(300)),
    ],
)
def test_a_variant_gives_the_cells_of_the_same_json(registry, document):
    variant = variant_utils.parse_json(json.dumps(document))
    batch = variants(registry, (variant.metadata, variant.value))
    assert rows_of(batch) == rows_of(from_records([{"v": document}]))


def test_a_variants_other_types_have_their_values(registry):
    micros = int(dt.datetime(2024, 3, 1, 12, tzinfo=dt.UTC).timestamp()) * 10**6
    cases = [
        ("decimal", Decimal("-1.25"), -1.25),
        ("decimal", Decimal("12345678901.5"), 12345678901.5),
        ("decimal", Decimal("1" + "0" * 20 + ".5"), 1e20),
        ("float", 0.5, 0.5),
        ("binary", b"abc", "abc"),
        ("uuid", uuid.UUID(int=10), "00000000-0000-0000-0000-00000000000a"),
        ("date", 365, "1971-01-01"),
        ("time", 3_600_000_000, "01:00:00"),
        ("timestamp_tz", micros, "2024-03-01T12:00:00+00:00"),
        ("timestamp_ntz", micros, "2024-03-01T12:00:00"),
        ("timestamp_nanos_tz", micros * 1000, "2024-03-01T12:00:00+00:00"),
        ("timestamp_nanos_ntz", micros * 1000, "2024-03-01T12:00:00"),
        ("timestamp_tz", 2**63 - 1, None),
    ]
    built = []
    for kind, value, _ in cases:
        builder = variant_utils.VariantBuilder()
        getattr(builder, f"append_{kind}")(value)
        variant = builder.build()
        built.append((variant.metadata, variant.value))
    assert rows_of(variants(registry, *built)) == [{"v": cell} for _, _, cell in cases]


def test_a_broken_variant_costs_its_message_and_is_named(registry):
    no_keys = b"\1\0\0"
    seven = b"\x0c\x07"
    shared = seven
    for _ in range(40):
        shared = bytes([3, 2, 0, 0, len(shared)]) + shared
    broken = [b"\x0c", b"\xfc", b"\2\1\0\0\2" + seven, shared]
    batch = variants(registry, *((no_keys, v) for v in broken), (b"\2", seven), (no_keys, seven))
    assert rows_of(batch) == ["malformed"] * 5 + [{"v": 7}]
    for fault in batch.faults.values():
        assert 'field "v" holds a value that is not a valid confluent.type.Variant' in fault.message


def test_a_timestamp_out_of_range_is_missing(registry):
    never = timestamp_pb2.Timestamp(seconds=2**63 - 1)
    assert rows_of(holding(registry, "google/protobuf/timestamp", never)) == [{"v": None}]


def test_a_date_that_does_not_exist_is_named(registry):
    batch = holding(registry, "google/type/date", date_pb2.Date(year=2023, month=2, day=30))
    assert 'field "v" holds a value that is not a valid google.type.Date' in batch.faults[0].message
