import base64
import json

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_sqn.errors import DataError
from online_sqn.formats.messages.decoder import MessageDecoder, decode_request, encode_messages
from online_sqn.formats.messages.envelopes import _warn_of_unmarked_updates
from online_sqn.formats.messages.uniform_json import uniform_message, uniform_rows
from online_sqn.formats.options import DEFAULTS
from online_sqn.formats.records import from_records
from tests.formats.reading import decode, rows_of
from tests.formats.saving import RECORDS, ROWS, TABLE, arrow_stream


def as_json(value):
    return json.dumps(value).encode()


def connect(payload, **fields):
    fields = [{"field": name, **schema} for name, schema in fields.items()]
    return as_json({"schema": {"type": "struct", "fields": fields}, "payload": payload})


def change(op, after):
    return {"before": None, "after": after, "source": {"db": "shop"}, "op": op, "ts_ms": 1}


BODIES = {
    "array": as_json(RECORDS),
    "lines": b"\r\n".join(map(as_json, RECORDS)) + b"\n\n",
    "utf-16": json.dumps(RECORDS, indent=2).encode("utf-16"),
    "arrow": arrow_stream(TABLE, 50),
    "arrow lz4": arrow_stream(TABLE, compression="lz4"),
}


@pytest.mark.parametrize("form", BODIES)
def test_messages_and_requests_give_the_rows_that_files_do(form):
    assert rows_of(decode(BODIES[form])) == rows_of(decode_request(BODIES[form])) == ROWS


def test_mixed_messages_keep_their_order_and_a_bad_one_its_place():
    batch = decode(
        b'{"x": 0}',
        arrow_stream(pa.table({"x": [1, 2]})),
        b'{"x": 3',
        b'[{"x": 4}, 5, {"y": "6"}]',
        None,
        b"[]",
        b'{"x": 7}\n{"x": \n{"x": 9}',
        arrow_stream(pa.table({"x": [1, 2]}))[:-20],
        b"",
        b'{"x": 10}',
    )
    x = [{"x": value} for value in range(11)]
    bad = "malformed"
    expected = [*x[:3], bad, x[4], bad, {"y": 6}, "tombstone", x[7], bad, x[9], bad, bad, x[10]]
    assert rows_of(batch) == expected
    assert batch.positions.tolist() == [0, 1, 1, 2, 3, 3, 3, 4, 6, 6, 6, 7, 8, 9]
    assert [batch.faults[row].raw for row in (3, 5, 9)] == [b'{"x": 3', b"5", b'{"x": ']


@pytest.mark.parametrize("text", [b'[\n{"x": 1},\n{"x": 2}\n', b'{\n"a": [\n{"x": 1}\n'])
def test_pieces_of_a_broken_document_are_not_rows(text):
    assert rows_of(decode(text)) == ["malformed"]


def test_rows_of_numbers_read_alike_whatever_their_neighbours():
    values = [b'{"a": 1, " b": 2}', b'{" b": 3, "a": null}', b'{"a": 4}', b'{"a": true, " b": "5"}']
    values += [b'{"a": 1, " b": 2, "c": 3}', b'{"a": NaN, " b": 1e999}', b'{"a\\"": 1}']
    assert rows_of(decode(*values)) == [decode_request(value).row(0) for value in values]


# A longer number that the first rows did not show leaves the fast path, to keep its digits.
NUMBERS = st.none() | st.integers(1 - 2**53, 2**53 - 1) | st.floats(-9e15, 9e15)
WORDS = st.sampled_from([None, True, False, "a", " A ", "", "NA", "12", "007", "$5", "TRUE", "é"])


@pytest.mark.slow
@given(
    st.lists(
        st.fixed_dictionaries({"n": NUMBERS, "k": WORDS}, optional={" w": WORDS, "m": NUMBERS}),
        min_size=1,
        max_size=20,
    )
)
def test_the_fast_path_gives_the_cells_that_records_do(records):
    records = [
        {"n": 1, " w": "first" * 1000, "m": None, "k": True},
        *records,
    ]  # long enough for that path
    expected, lines = from_records(records), list(map(as_json, records))
    found = [uniform_message(body, DEFAULTS) for body in (as_json(records), b"\r\n".join(lines))]
    for batch in [*found, uniform_rows(lines, DEFAULTS)[0]]:
        assert (batch.names, list(batch.texts)) == (expected.names, list(expected.texts))
        assert np.array_equal(batch.numbers, expected.numbers, equal_nan=True)
        assert rows_of(batch) == rows_of(expected)


@pytest.mark.parametrize(
    "odd",
    [{"x": "a", "w": "b"}, {"x": 1, "w": 2}, {"x": 1}, {"x": [1], "w": "}"}, {"w": "b", "x": 1}],
)
def test_a_row_that_is_unlike_its_neighbours_is_read_all_the_same(odd):
    records = [{"x": number, "w": f"a{number}"} for number in range(300)]
    records[200] = odd
    lines, expected = list(map(as_json, records)), rows_of(from_records(records))
    assert rows_of(decode(*lines)) == expected
    for body in (as_json(records), b"\n".join(lines)):
        assert rows_of(decode_request(body)) == expected
        assert rows_of(decode(lines[0], body, body)) == [expected[0], *expected, *expected]


def test_gaps_and_odd_rows_keep_their_places_in_a_long_run_of_messages():
    records = [{"x": number, "z": -number, "w": f"a{number % 7}"} for number in range(5000)]
    for at in range(20, 5000, 97):
        records[at] = [{"x": at, "w": "b"}, {"x": at, "z": None}, {"x": at, "new": 1}][at % 3]
    lines = list(map(as_json, records))
    assert uniform_rows(lines, DEFAULTS)[1] == [at for at, r in enumerate(records) if "new" in r]
    assert rows_of(decode(*lines)) == rows_of(from_records(records))
    alike = [record for record in records if "new" not in record]
    body = b"\n".join(map(as_json, alike))
    assert rows_of(uniform_message(body, DEFAULTS)) == rows_of(from_records(alike))


@pytest.mark.parametrize("kinds", ["f8 f8 f8", "f4 f4 f4", "i8 f8 i8", "u1 u1 u1"])
def test_large_arrow_messages_of_one_shape_keep_their_values(kinds):
    generator = np.random.default_rng(0)
    columns = generator.integers(0, 200, (3, 3, 3001))
    tables = [pa.table(list(map(np.array, c, kinds.split())), list("abc")) for c in columns]
    batch = decode(*map(arrow_stream, tables))
    assert np.array_equal(batch.numbers, np.hstack(list(columns)).T)


def test_arrow_messages_of_one_shape_read_as_pyarrow_reads_them():
    generator = np.random.default_rng(0)
    tables = [
        pa.table({name: generator.integers(0, 99, 3).astype(kind) for name, kind in kinds.items()})
        for kinds in [{"a": "f8", "b": "u1"}] * 3 + [{"a": "i8", "b": "i1"}, {"b": "f8", "a": "u1"}]
    ]
    tables += [pa.table({"a": [1.0, None, 3.0], "b": np.ones(3, "u1")}), *tables]
    for compression in (None, "lz4"):
        values = [arrow_stream(table, compression=compression) for table in tables]
        assert rows_of(decode(*values)) == [row for table in tables for row in table.to_pylist()]


def test_connect_envelopes_give_their_decimals_and_times():
    kind = "org.apache.kafka.connect.data."
    value = connect(
        {"price": base64.b64encode((-12345).to_bytes(2, signed=True)).decode()}
        | {"plain": 2.5, "day": 19783, "at": 1709296200500, "clock": 3_600_000, "none": None},
        price={"type": "bytes", "name": kind + "Decimal", "parameters": {"scale": "2"}},
        plain={"type": "bytes", "name": kind + "Decimal", "parameters": {"scale": "2"}},
        day={"type": "int32", "name": kind + "Date"},
        at={"type": "int64", "name": kind + "Timestamp"},
        clock={"type": "int32", "name": kind + "Time"},
        none={"type": "int32", "name": kind + "Date"},
    )
    assert rows_of(decode(value)) == [
        {"price": -123.45, "plain": 2.5, "day": "2024-03-01", "clock": "01:00:00", "none": None}
        | {"at": "2024-03-01T12:30:00.500000+00:00"}
    ]


def test_only_inserts_and_snapshot_reads_are_learned():
    batch = decode(*(as_json(change(op, {"x": 1})) for op in "crudt"), connect(None))
    assert rows_of(batch) == [{"x": 1}] * 2 + ["change_event"] * 3 + ["tombstone"]


def test_debezium_is_read_in_its_other_forms():
    amount = {"field": "x", "type": "struct", "name": "io.debezium.data.VariableScaleDecimal"}
    batch = decode(
        connect(
            change("c", {"x": {"scale": 1, "value": "Dw=="}}),
            after={"type": "struct", "fields": [amount]},
        ),
        as_json(change("r", '{"x": 1.5}')),
        as_json({"x": 1.5, "__op": "c", "__deleted": "false"}),
        as_json({"x": 1.5, "__deleted": "true"}),
    )
    assert rows_of(batch) == [{"x": 1.5}] * 3 + ["change_event"]


def test_mysql_times_keep_their_hours_and_their_sign():
    hours = {1.5: "01:30:00", 24: "24:00:00", 838: "838:00:00", -0.25: "-00:15:00"}
    spent = {"type": "int64", "name": "io.debezium.time.MicroTime"}
    values = [connect({"spent": int(count * 3600e6)}, spent=spent) for count in hours]
    assert rows_of(decode(*values)) == [{"spent": text} for text in hours.values()]


@pytest.mark.parametrize(
    ("wrapped", "cell"),
    [
        ({"$oid": "5f1d7f3e9b1e8b3a2c4d5e6f"}, "5f1d7f3e9b1e8b3a2c4d5e6f"),
        ({"$numberLong": "-7"}, -7),
        ({"$numberInt": "7"}, 7),
        ({"$numberDecimal": "1.25E+2"}, 125),
        ({"$numberDouble": "NaN"}, None),
        ({"$date": 1709296200000}, "2024-03-01T12:30:00+00:00"),
        ({"$date": {"$numberLong": "-1000"}}, "1969-12-31T23:59:59+00:00"),
        ({"$date": "2024-03-01T12:30:00Z"}, "2024-03-01T12:30:00+00:00"),
        ({"$timestamp": {"t": 1709296200, "i": 4}}, "2024-03-01T12:30:00+00:00"),
        ({"$binary": "aGk=", "$type": "00"}, "aGk="),
        ({"$binary": {"base64": "aGk=", "subType": "00"}}, "aGk="),
        ({"$undefined": True}, None),
    ],
)
def test_mongodbs_wrappers_are_one_cell_under_the_fields_own_name(wrapped, cell):
    document = {"_id": 1, "x": wrapped, "in": [{"x": wrapped}]}
    batch = decode(as_json(change("c", json.dumps(document))), as_json(document))
    assert rows_of(batch) == [{"_id": 1, "x": cell, "in.0.x": cell}] * 2


def test_a_mongodb_wrapper_with_the_wrong_content_costs_its_row():
    assert rows_of(decode(as_json({"_id": {"$numberLong": "seven"}}))) == ["malformed"]


@pytest.mark.parametrize(
    ("value", "warnings"),
    [
        ({"x": 1, "__deleted": "false"}, 1),
        ({"schema": {"type": "struct", "name": "shop.db.sales.Value"}, "payload": {"x": 1}}, 1),
        ({"x": 1, "__deleted": "false", "__op": "c"}, 0),
        ({"x": 1}, 0),
    ],
)
def test_flattened_rows_that_hide_their_updates_warn_once(value, warnings, caplog):
    _warn_of_unmarked_updates.cache_clear()
    assert rows_of(decode(as_json(value), as_json(value))) == [{"x": 1}] * 2
    assert caplog.text.count("add.fields=op") == warnings


@pytest.mark.parametrize("value", [b'{"x": 1}', connect({"x": 1})])
def test_a_flattened_rows_operation_may_be_in_a_header(value):
    headers = [[("trace", b"u"), ("__op", op)] for op in (b"c", b"u", b'"d"', b"r")]
    rows = rows_of(decode(*[value] * 4, headers=headers))
    assert rows == [{"x": 1}, "change_event", "change_event", {"x": 1}]


@pytest.mark.parametrize(
    "row", [{"op": "c", "before": 1, "after": 2}, {"schema": "public", "payload": 3}]
)
def test_a_row_that_only_shares_an_envelopes_names_is_a_row(row):
    assert rows_of(decode(as_json(row))) == [row]


@pytest.mark.parametrize("body", [b"", b"{", b"3", b"null", b"\xff\xff\xff\xff\x08", b"x=1"])
def test_an_unreadable_request_raises(body):
    with pytest.raises(DataError):
        decode_request(body)


def test_a_bad_row_of_a_request_keeps_its_place():
    assert rows_of(decode_request(b'[{"x": 1}, 2]')) == [{"x": 1}, "malformed"]


@pytest.mark.parametrize("format", ["json", "arrow"])
@pytest.mark.parametrize("rows_per_message", [1, 2, 1_000])
@pytest.mark.parametrize(
    "records",
    [
        RECORDS,
        [{"a": 1, "b": "x"}, {"a": "y"}, {"a": None, "b": 1e22}, {}, {}, {"b": 0.1 + 0.2}],
        [{"a": float("inf"), "b": "007"}, {"a": -float("inf"), "b": 2**53}],
    ],
)
def test_encoding_keeps_every_cell(format, rows_per_message, records):
    batch = from_records(records)
    values = list(encode_messages(batch, format, rows_per_message))
    decoded = MessageDecoder().decode(values, [None] * len(values))
    assert rows_of(decoded) == rows_of(batch)
    assert np.bincount(decoded.positions).max() <= rows_per_message
