import base64
import datetime as dt
import importlib
import sys
from decimal import Decimal
from pathlib import Path

import google.type
import pytest
from confluent_kafka import schema_registry as confluent
from confluent_kafka.schema_registry.common.protobuf import decimal_to_protobuf
from confluent_kafka.schema_registry.confluent.types import decimal_pb2
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.api import monitored_resource_pb2
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, type_pb2
from google.rpc import error_details_pb2
from google.type import date_pb2, datetime_pb2, timeofday_pb2

from online_sqn import limits
from online_sqn.errors import MissingExtraError
from online_sqn.formats.messages.decoder import MessageDecoder
from online_sqn.formats.messages.registry.protobuf_text import parse_proto
from online_sqn.formats.options import ReadOptions
from tests.formats.reading import rows_of
from tests.support.registry import SchemaRegistry, decode_when_ready

SHOP = 'syntax = "proto3"; package shops; message Shop { sint32 size = 1; }'
SALE = """
syntax = "proto3";
package sales;  // message NotThis {}
import "shop.proto";
import "confluent/type/decimal.proto";
import "google/protobuf/struct.proto";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
import "google/type/date.proto";
import "google/type/timeofday.proto";
option java_package = "com.example;}";

message Unused {}
message Sale {
  enum Kind { option allow_alias = true; CASH = 0; CARD = 1; PLASTIC = 1; }
  message Line { double price = 1; Line part_of = 2; }
  reserved 20 to 30;
  double price = 1 [(confluent.field_meta) = { params: [{ key: "a", value: "b" }] }];
  optional int64 discount = 2;
  Kind kind = 3;
  oneof buyer { string person = 4; uint32 firm = 5; }
  shops.Shop shop = 6;
  repeated float at = 7;
  map<string, Kind> earlier = 8;
  repeated Line lines = 9;
  bool gift = 10;
}
message Known {
  google.protobuf.Timestamp at = 1;
  google.protobuf.DoubleValue tip = 2;
  google.protobuf.Struct extra = 3;
  google.type.Date day = 4;
  google.type.TimeOfDay clock = 5;
  confluent.type.Decimal total = 6;
}
"""
EMPTY_SALE = {"price": 0, "discount": None, "kind": "CASH", "gift": "false"}
EMPTY_SALE |= {"person": None, "firm": None, "shop": None}


@pytest.fixture
def registry():
    with SchemaRegistry() as registry:
        yield registry


def classes(**texts):
    """Finds message classes by name, as generated code would hold them."""
    pool = descriptor_pool.DescriptorPool()
    googles = ("struct", "timestamp", "wrappers")
    modules = [importlib.import_module(f"google.protobuf.{name}_pb2") for name in googles]
    for module in (*modules, date_pb2, timeofday_pb2):
        pool.AddSerializedFile(module.DESCRIPTOR.serialized_pb)
    decimal = descriptor_pb2.FileDescriptorProto()
    decimal_pb2.Decimal.DESCRIPTOR.file.CopyToProto(decimal)
    decimal.name = "confluent/type/decimal.proto"  # Older clients have it under "types".
    pool.AddSerializedFile(decimal.SerializeToString())
    for name, text in texts.items():
        file = parse_proto(text)
        file.name = f"{name}.proto"
        pool.AddSerializedFile(file.SerializeToString())
    return lambda name: message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


def decode(registry, *values, headers=None):
    decoder = MessageDecoder(ReadOptions(schema_registry=registry.url))
    return decode_when_ready(decoder, values, headers, "rows")


def serialize(registry, message, place="prefix"):
    conf = {
        "schema.id.serializer": getattr(confluent, f"{place}_schema_id_serializer"),
        "subject.name.strategy": confluent.topic_subject_name_strategy,
    }
    client = confluent.SchemaRegistryClient({"url": registry.url})
    context = SerializationContext("rows", MessageField.VALUE, headers := [])
    return ProtobufSerializer(type(message), client, conf)(message, context), headers


@pytest.fixture(params=["prefix", "header", "source text"])
def sent(request, registry):
    """The row that a message gives, once Confluent's serializer has registered and framed it."""

    def sent(message):
        place = request.param.replace("source text", "prefix")
        value, headers = serialize(registry, message, place)
        if request.param == "source text":
            for entry in registry.entries:
                entry["schema"] = SHOP if entry["subject"] == "shop.proto" else SALE
        (row,) = rows_of(decode(registry, value, headers=[headers]))
        return row

    return sent


def test_every_kind_of_field_gives_its_cell(sent):
    sale = classes(shop=SHOP, sale=SALE)("sales.Sale")(
        price=2.5,
        discount=0,
        kind="PLASTIC",
        firm=0,
        shop={"size": -3},
        at=[0.5, 2],
        earlier={"may": 0, "june": 7},
        lines=[{"price": 1}],
        gift=True,
    )
    assert sent(sale) == {
        "price": 2.5,
        "discount": 0,
        "kind": "CARD",
        "person": None,
        "firm": 0,
        "shop.size": -3,
        "at.0": 0.5,
        "at.1": 2,
        "earlier.may": "CASH",
        "earlier.june": 7,
        "lines.0.price": 1,
        "lines.0.part_of": None,
        "gift": "true",
    }


def test_an_unset_field_is_its_default_or_with_presence_missing(sent):
    assert sent(classes(shop=SHOP, sale=SALE)("sales.Sale")()) == EMPTY_SALE


def test_message_indexes_find_a_nested_message_that_contains_itself(sent):
    line = classes(shop=SHOP, sale=SALE)("sales.Sale.Line")(part_of={"price": 4})
    assert sent(line) == {"price": 0, "part_of.price": 4, "part_of.part_of": None}


def test_well_known_types_are_one_cell_each(sent):
    known = classes(shop=SHOP, sale=SALE)("sales.Known")(
        tip={}, day={"year": 2024, "month": 3, "day": 1}, clock={"hours": 7, "minutes": 5}
    )
    known.at.FromDatetime(dt.datetime(2024, 3, 1, 12, 30, 0, 500))
    known.extra.update({"n": 2, "list": ["a", None, {"deep": True}]})
    known.total.ParseFromString(decimal_to_protobuf(Decimal("-1.25"), 2).SerializeToString())
    assert sent(known) == {
        "at": "2024-03-01T12:30:00.000500+00:00",
        "tip": 0,
        "day": "2024-03-01",
        "extra.n": 2,
        "extra.list.0": "a",
        "extra.list.1": None,
        "extra.list.2.deep": "true",
        "clock": "07:05:00",
        "total": -1.25,
    }


def test_classes_that_protoc_generated_are_read(registry):
    messages = [
        error_details_pb2.RetryInfo(retry_delay={"seconds": -1, "nanos": -500_000_000}),
        error_details_pb2.BadRequest.FieldViolation(field="x"),
        monitored_resource_pb2.MonitoredResource(type="vm", labels={"zone": "a"}),
        datetime_pb2.TimeZone(id="CET"),
        type_pb2.EnumValue(name="A", number=-2),
    ]
    rows = rows_of(decode(registry, *(serialize(registry, message)[0] for message in messages)))
    assert rows[1]["field"] == "x"
    assert [rows[0], *rows[2:]] == [
        {"retry_delay": -1.5},
        {"type": "vm", "labels.zone": "a"},
        {"id": "CET", "version": None},
        {"name": "A", "number": -2},
    ]


def test_proto2_defaults_hold_where_they_are_declared(registry):
    registry.register(
        """message Row {
          enum Size { SMALL = 1; LARGE = -2; }
          required int32 a = 1; optional int32 b = 2; optional int32 c = 3 [default = -0x10];
          optional double d = 4 [deprecated = true, default = 1.5e-3];
          optional Size e = 5 [default = LARGE]; optional string f = 6 [default = "é\\"]"];
          extensions 100 to max;
        }""",
        schemaType="PROTOBUF",
    )
    assert rows_of(decode(registry, b"\0\0\0\0\1\0\x08\x07")) == [
        {"a": 7, "b": None, "c": -16, "d": 0.0015, "e": "LARGE", "f": 'é"]'}
    ]


def outline(scope):
    """What decoding depends on, with type names cut to their last part."""
    is_file = isinstance(scope, descriptor_pb2.FileDescriptorProto)
    fields = [
        (f.name, f.number, f.label, f.type_name.rpartition(".")[2] or f.type, f.proto3_optional)
        + ((f.oneof_index,) if f.HasField("oneof_index") else ())
        for f in ([] if is_file else scope.field)
    ]
    enums = {e.name: [(v.name, v.number) for v in e.value] for e in scope.enum_type}
    inner = scope.message_type if is_file else scope.nested_type
    return fields, enums, {m.name: (m.options.map_entry, outline(m)) for m in inner}


def test_source_text_parses_as_protoc_parsed_googles_own_files():
    root = Path(next(iter(google.type.__path__))).parent
    sources = [path for path in root.rglob("*.proto") if Path(f"{str(path)[:-6]}_pb2.py").exists()]
    assert len(sources) > 40
    for path in sources:
        name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        module = importlib.import_module(f"{name}_pb2")
        expected = descriptor_pb2.FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
        found = parse_proto(path.read_text())
        assert (found.package, found.dependency) == (expected.package, expected.dependency)
        assert outline(found) == outline(expected), path


def test_what_does_not_fit_costs_only_its_message(registry):
    schemas = [SHOP, "message A { B b = 1; }", "message A {", base64.b64encode(b"\xff").decode()]
    for schema in [*schemas, 'edition = "2023"; message A {}', "message A { int32 a = 1e9; }"]:
        registry.register(schema, schemaType="PROTOBUF")
    bad = [b"\0\0\0\0\1" + rest for rest in (b"", b"\2", b"\2\2", b"\1", b"\x80" * 999, b"\0\x08")]
    bad += [b"\0\0\0\0%c\0" % number for number in range(2, 7)]
    batch = decode(registry, *bad, b"\0\0\0\0\1\0\x08\x03")
    assert rows_of(batch) == ["malformed"] * len(bad) + [{"size": -2}]


def test_a_few_bytes_cannot_decode_to_much(registry):
    fields = " ".join(f"double f{number} = {number};" for number in range(2, 1002))
    text = f'syntax = "proto3"; message Wide {{ repeated Wide more = 1; {fields} }}'
    registry.register(text, schemaType="PROTOBUF")
    deep = inner = classes(wide=text)("Wide")()
    for _ in range(limits.NESTING):
        inner = inner.more.add()
    payloads = [b"\x0a\0" * 10**6, b"\x0a\0" * 10**4, deep.SerializeToString(), b"\x0a\0"]
    batch = decode(registry, *(b"\0\0\0\0\1\0" + payload for payload in payloads))
    assert rows_of(batch)[:3] == ["too_large"] * 3
    assert len(batch.row(3)) == 2_000


def test_protobuf_names_its_extra(registry, monkeypatch):
    registry.register(SHOP, schemaType="PROTOBUF")
    monkeypatch.delitem(sys.modules, "online_sqn.formats.messages.registry.protobuf", raising=False)
    monkeypatch.setitem(sys.modules, "google.protobuf.message", None)
    with pytest.raises(MissingExtraError, match=r"\[registry\]"):
        decode(registry, b"\0\0\0\0\1\0")
