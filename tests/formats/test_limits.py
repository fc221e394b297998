import gzip
import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard

from online_sqn import limits
from online_sqn.errors import LimitError
from online_sqn.formats.messages.decoder import decode_request
from tests.formats.reading import decode, rows_of
from tests.formats.saving import arff, arrow_stream, saved, workbook, zstandard_avro

MILLION = range(10**6)


def repeated_text(rows):
    return pa.table({"x": pa.DictionaryArray.from_arrays(np.zeros(rows, "i4"), ["a" * 10**6])})


def zeros():
    return pa.table({"x": pa.chunked_array([np.zeros(2**20)] * 40)})


MESSAGES = {
    "deep": lambda: b'{"a":' * 100_000 + b"1" + b"}" * 100_000,
    "just too deep": lambda: b'{"a":' * 65 + b"1" + b"}" * 65,
    "wide": lambda: json.dumps(dict.fromkeys(range(limits.COLUMNS + 1), 1)).encode(),
    "long array": lambda: json.dumps({"a": [0] * (limits.COLUMNS + 1)}).encode(),
    "long name": lambda: json.dumps({"a" * 1_025: 1}).encode(),
    "large": lambda: b" " * limits.MESSAGE_BYTES + b"{}",
    "many values": lambda: b"[" + b"[]," * limits.JSON_VALUES + b"[]]",
    "many rows": lambda: b"[" + b"{}," * limits.MESSAGE_ROWS + b"{}]",
    "compressed": lambda: arrow_stream(zeros(), compression="zstd"),
    "rows of nothing": lambda: arrow_stream(pa.table({"x": pa.nulls(10**6)})),
    "repeated text": lambda: arrow_stream(repeated_text(16_000)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MESSAGES)
def test_a_message_past_a_limit_costs_only_itself(name):
    value = MESSAGES[name]()
    assert rows_of(decode(b'{"x": 1}', value)) == [{"x": 1}, "too_large"]
    with pytest.raises(LimitError):
        decode_request(value)


def test_what_is_at_a_limit_is_read():
    assert decode_request(b'{"a":' * 64 + b"1" + b"}" * 64).row(0) == {".".join("a" * 64): 1}
    widest = json.dumps(dict.fromkeys(range(limits.COLUMNS), 1)).encode()
    assert decode_request(widest).numbers.sum() == limits.COLUMNS


def test_a_row_with_thousands_of_keys_of_its_own_costs_only_itself():
    stranger = json.dumps(dict.fromkeys(range(15_000), 1)).encode()
    batch = decode(*[b'{"x": 1}'] * 5_000, stranger)
    assert (list(batch.faults), batch.names) == ([5_000], ("x",))


@pytest.mark.parametrize(
    "text", ['x\n1\n"{}\n2\n', '{{"x": 1}}\n{{"x": 1}}{}\n{{"x": 2}}\n'], ids=["csv", "jsonl"]
)
def test_a_line_past_the_limit_costs_only_itself(read, small_chunks, monkeypatch, text):
    small_chunks(64)
    monkeypatch.setattr(limits, "MESSAGE_BYTES", 200)
    batch = read(text.format(" " * 500), "data.csv" if text[0] == "x" else "data.jsonl")
    assert rows_of(batch) == [{"x": 1}, "too_large", {"x": 2}]


@pytest.mark.slow
def test_lines_of_stray_quotes_are_each_searched_once(read):
    # In quadratic time this would run into the suite's timeout.
    batch = read(b"x,y,z\n1,2,3\n" + b'a","b\n' * 30_000 + b"4,5,6\n", skip_lines=0)
    assert (len(batch), len(batch.faults)) == (30_002, 30_000)


def bomb(compress, unit):
    return compress(b"x,y\n") + compress(unit * (2**22 // len(unit))) * 1_024


def workbook_bomb():
    file = io.BytesIO(workbook(Sheet=[["x"], [1]]))
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(2**28))
    return file.getvalue()


FILES = {
    "deep.json": lambda: b"[" * 100_000 + b"]" * 100_000,
    "deep.jsonl": MESSAGES["deep"],
    "wide.csv": lambda: f"{','.join(map('c{}'.format, MILLION))}\n{'1,' * 999_999}1\n".encode(),
    "wide over narrow.csv": lambda: f"{';'.join(map('c{}'.format, MILLION))}\n1;2\n3;4\n".encode(),
    "wide.svm": lambda: ("1 " + " ".join(f"{at}:1" for at in MILLION)).encode(),
    "wide.idx": lambda: b"\0\0\x08\x02" + b"\x7f\xff\xff\xff" * 2,
    "rows.csv.gz": lambda: bomb(gzip.compress, b"1,2\n"),
    "zeros.gz": lambda: bomb(gzip.compress, b"\0"),
    "rows.csv.zst": lambda: bomb(zstandard.compress, b"1,2\n"),
    "corner.xlsx": lambda: workbook(Sheet=[["x"], [1], *[[]] * 9_000, {"XFD": 1}]),
    "nearer corner.xlsx": lambda: workbook(Sheet=[["x"], [1], *[[]] * 5_000, {"XFD": 1}]),
    "bomb.xlsx": workbook_bomb,
    "wide.arff": lambda: arff(dict.fromkeys(map(str, range(20_001)), "real"), [[1] * 20_001]),
    "bomb.avro": lambda: zstandard_avro({"x": "long"}, 2**28 + 1, bytes(2**28 + 1)),
    # An array of 2²² booleans.
    "long.avro": lambda: zstandard_avro(
        {"x": {"type": "array", "items": "boolean"}}, 1, b"\x80\x80\x80\x04" + bytes(2**22 + 1)
    ),
    "zeros.arrow": lambda: arrow_stream(zeros().combine_chunks(), compression="zstd"),
    "repeated.arrow": MESSAGES["repeated text"],
    "repeated.parquet": lambda: saved(
        lambda file: pq.write_table(repeated_text(16_000), file, store_schema=False)
    ),
}

READ_UNDER_A_CAP = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
from online_sqn.errors import LimitError
from online_sqn.formats.files.readers import read_file
for path in sys.argv[1:]:
    try:
        print(next(read_file(path)).faults[0].reason)
    except LimitError:
        print("too_large")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_files_past_a_limit_are_refused_before_any_row_within_2_gb(tmp_path):
    for name, make in FILES.items():
        (tmp_path / name).write_bytes(make())
    command = [sys.executable, "-c", READ_UNDER_A_CAP, *FILES]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    outcomes = dict(zip(FILES, result.stdout.split(), strict=False))
    assert outcomes == dict.fromkeys(FILES, "too_large"), result.stderr
