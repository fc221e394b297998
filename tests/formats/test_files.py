import bz2
import datetime as dt
import gzip
import lzma
import os
import pickle
import queue
import sqlite3
import struct
import tarfile
import threading
from decimal import Decimal

import h5py
import lz4.frame
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import zstandard
from pyarrow import orc
from sklearn.datasets import dump_svmlight_file

from online_sqn.errors import DataError, OptionError, SourceError
from online_sqn.formats.files.readers import default_target, position_unit, read_file
from online_sqn.formats.options import ReadOptions
from online_sqn.formats.records import from_records
from tests.formats.reading import read_path, rows_of
from tests.formats.saving import FORMS, FRAME, ROWS, TABLE, saved, zipped
from tests.support.needs import shared_data

COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress, zstandard.compress, zipped]


def idx(array, code=8):
    return struct.pack(f">HBB{array.ndim}I", 0, code, array.ndim, *array.shape) + array.tobytes()


def npy(array):
    return saved(lambda file: np.save(file, array))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_every_form_of_a_table_gives_the_same_rows(read, form, compress):
    assert rows_of(read(compress(FORMS[form]()), form)) == ROWS


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_rows_do_not_depend_on_where_chunks_are_cut(read, small_chunks, form):
    small_chunks(61)
    assert rows_of(read(FORMS[form](), form)) == ROWS


@pytest.mark.parametrize("form", ["pandas.csv", "german.csv", "spark.csv", "strings.jsonl"])
def test_appending_rows_changes_none_before_them(read, form):
    lines = FORMS[form]().splitlines(keepends=True)
    for rows in (1, 2, 3, 10):
        head = b"".join(lines[: rows + form.endswith("csv")])
        assert rows_of(read(head.rstrip(), form)) == ROWS[:rows]


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_compression_is_found_by_content(read, compress):
    assert rows_of(read(compress(b"a,b\n1,2\n"))) == [{"a": 1, "b": 2}]


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_a_truncated_archive_is_an_error(read, compress):
    whole = compress("".join(f"{n},{n * n}\n" for n in range(5_000)).encode())
    with pytest.raises(DataError, match="damaged"):
        read(whole[: len(whole) // 2])


@pytest.mark.parametrize(
    "form", ["pandas.parquet", "pandas.feather", "stream.arrow", "rows.json", "blocks.avro"]
)
def test_a_truncated_file_is_an_error(read, form):
    with pytest.raises(DataError, match="cut short"):
        read(FORMS[form]()[:-100])


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_form_can_come_through_a_named_pipe(tmp_path, form):
    os.mkfifo(pipe := tmp_path / form)
    writer = threading.Thread(target=pipe.write_bytes, args=[FORMS[form]()], daemon=True)
    writer.start()
    assert default_target(str(pipe)) is None
    position_unit(str(pipe))
    assert rows_of(read_path(pipe)) == ROWS


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        [b"a,b\n1,2\n", b"3,4\n"],
        [b"a;b\r\n1,0;2\r\n", b"3;4\r\n"],
        [b'{"a":1,"b":2}\n', b'{"a":3,"b":4}\n'],
        [b'[{"a":1,"b":2},', b'{"a":3,"b":4}]'],
        [gzip.compress(b"a,b\n1,2\n"), gzip.compress(b"3,4\n")],
    ],
)
def test_a_slow_pipe_delivers_each_row_before_the_next_is_written(tmp_path, parts):
    os.mkfifo(pipe := tmp_path / "pipe")
    batches = queue.Queue()
    deliver = lambda: [batches.put(rows_of(batch)) for batch in read_file(str(pipe))]  # noqa: E731
    threading.Thread(target=deliver, daemon=True).start()
    with open(pipe, "wb", buffering=0) as writer:
        for part, row in zip(parts, [{"a": 1, "b": 2}, {"a": 3, "b": 4}], strict=True):
            writer.write(part)
            assert batches.get(timeout=30) == [row]


def test_a_bad_json_line_costs_only_itself(read):
    batch = read('{"a": 1\n{"a": 2}\n\n7\n{"a": NaN, "b": "x"}\n{"a": 3}')
    assert rows_of(batch) == ["malformed", {"a": 2}, "malformed", {"a": None, "b": "x"}, {"a": 3}]
    assert batch.positions.tolist() == [1, 2, 4, 5, 6]
    assert batch.faults[0].raw == b'{"a": 1'


@pytest.mark.parametrize("chunk", [1, 2, 3, 2**20])
def test_a_bad_element_of_a_json_array_costs_only_itself(read, small_chunks, chunk):
    small_chunks(chunk)
    batch = read(r'[{"a": "],\"{\\"}, 5, {"a": oops}, null, {"a": [1, {"b": 2}]},]')
    expected = [{"a": '],"{\\'}, "malformed", "malformed", "tombstone", {"a.0": 1, "a.1.b": 2}]
    assert rows_of(batch) == expected
    assert batch.positions.tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("name", ["one.jsonl", "one"])
def test_a_lone_json_line_is_one_row(read, name):
    batch = read('{"id": 1, "items": [{"n": 2}]}\n', name)
    assert rows_of(batch) == [{"id": 1, "items.0.n": 2}]


def test_arrow_types_read_as_their_json_spellings_do(read):
    moment = dt.datetime(2024, 3, 1, 12, 30, tzinfo=dt.timezone(dt.timedelta(hours=2)))
    row = {"d": Decimal("0.10"), "t": moment, "day": moment.date(), "v": [1.5, 2], "s": {"k": True}}
    table = pa.Table.from_pylist([row]).append_column("c", pa.array(["x"]).dictionary_encode())
    assert rows_of(read(saved(lambda file: pq.write_table(table, file)))) == [
        {"d": 0.1, "t": "2024-03-01T12:30:00+02:00", "day": "2024-03-01", "c": "x"}
        | {"v.0": 1.5, "v.1": 2, "s.k": "true"}
    ]


def test_nested_parquet_as_spark_writes_it_reads_as_its_records_do(read, monkeypatch):
    monkeypatch.setattr("online_sqn.formats.columns.BATCH_ROWS", 7)
    rows = [
        {"tags": ["a", f"b{n}"][: n % 3], "user": {"name": f"n{n}"}, "attrs": {"k": f"v{n}"}}
        | {"at": dt.datetime(2024, 1, 1, n % 24), "raw": b"x", "empty": None}
        for n in range(50)
    ]
    schema = pa.Table.from_pylist(rows).schema
    schema = schema.set(2, pa.field("attrs", pa.map_(pa.string(), pa.string())))
    table = pa.Table.from_pylist(rows, schema.set(5, pa.field("empty", pa.string())))
    content = saved(
        lambda file: pq.write_table(table, file, 20, flavor="spark", store_schema=False)
    )
    assert rows_of(read(content)) == rows_of(from_records(rows))


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f8", ">f4", "<f2", "<i2"])
def test_npy_reads_in_any_order_and_type(read, compress, order, dtype):
    array = (np.arange(60_000) % 1_001).reshape(-1, 3).astype(dtype, order=order)
    batch = read(compress(npy(array)))
    assert batch.names == ("column_1", "column_2", "column_3")
    assert (batch.numbers == array).all()
    assert batch.positions.tolist() == list(range(1, 20_001))


def test_pickled_arrays_are_refused(read):
    with pytest.raises(DataError, match="pickled"):
        read(npy(np.array([{}], object)))


@pytest.mark.parametrize("save", [idx, npy, lambda array: npy(np.asfortranarray(array))])
def test_images_are_joined_with_their_labels(read, tmp_path, save):
    images = np.arange(12, dtype=np.uint8).reshape(3, 2, 2)
    (labels := tmp_path / "labels").write_bytes(save(np.array([7, 8, 9], np.uint8)))
    batch = read(save(images), labels=str(labels))
    assert batch.row(1) == {"pixel.0": 4, "pixel.1": 5, "pixel.2": 6, "pixel.3": 7, "label": 8}
    assert batch.numbers.dtype == np.uint8
    with pytest.raises(DataError, match=r"2 rows.* 3 .*--labels"):
        read(save(images[:2]), labels=str(labels))
    with pytest.raises(DataError, match="ends before its 3 rows"):
        read(save(images)[:-1])
    with pytest.raises(OptionError, match="--labels"):
        read("a,b\n1,2\n", labels=str(labels))


def test_mnist_has_its_known_digits():
    folder = shared_data("mnist")
    labels = str(folder / "t10k-labels-idx1-ubyte.gz")
    batch = read_path(folder / "t10k-images-idx3-ubyte.gz", labels=labels)
    assert batch.numbers.shape == (10_000, 785)
    assert batch.numbers[:5, -1].tolist() == [7, 2, 1, 0, 4]


@pytest.mark.parametrize("zero_based", [True, False])
def test_libsvm_has_every_column_from_the_first_batch(tmp_path, small_chunks, zero_based):
    small_chunks(512)
    x = np.random.default_rng(0).integers(-2, 3, (300, 5)) / 4
    x[:-1, -1], x[-1, -1], x[7] = 0, 1, 0
    y = np.arange(300) % 2 * 2 - 1
    path = str(tmp_path / "data")
    dump_svmlight_file(x, y, path, zero_based=zero_based, comment="c", query_id=np.ones(300, int))
    batches = list(read_file(path))
    assert len(batches) > 1
    assert batches[0].names == (*(f"column_{n + 1 - zero_based}" for n in range(5)), "label")
    assert (np.vstack([batch.numbers for batch in batches]) == np.column_stack([x, y])).all()
    assert default_target(path) == "label"


def test_a_bad_libsvm_line_costs_only_itself(read):
    batch = read("+1 1:0.5\n-1 9:x\n\n-1 2:2 \n")
    sound = [
        {"column_1": 0.5, "column_2": 0, "label": 1},
        {"column_1": 0, "column_2": 2, "label": -1},
    ]
    assert rows_of(batch) == [sound[0], "malformed", sound[1]]
    assert batch.positions.tolist() == [1, 2, 4]


@pytest.mark.parametrize(
    ("form", "unit"),
    [
        ("pandas.csv", "line"),
        ("pandas.jsonl", "line"),
        ("rows.json", "record"),
        ("pandas.parquet", "row"),
    ],
)
def test_positions_have_a_unit(tmp_path, form, unit):
    (path := tmp_path / "data").write_bytes(FORMS[form]())
    assert position_unit(str(path), ReadOptions()) == unit


def test_what_is_no_table_is_named(read, tmp_path):
    with pytest.raises(SourceError, match=r"nowhere\.csv: No such file"):
        read_path(tmp_path / "nowhere.csv")
    with pytest.raises(DataError, match="Save the table as CSV"):
        read(zipped(b"<Types/>", "[Content_Types].xml"))
    with pytest.raises(DataError, match="neither text nor"):
        read(np.random.default_rng(0).bytes(5_000))


def sqlite_database():
    database = sqlite3.connect(":memory:")
    database.execute("create table t (a)")
    return database.serialize()


def tar_archive(file):
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))


UNSUPPORTED = [
    ("ORC", lambda: saved(lambda file: orc.write_table(TABLE, file))),
    ("ORC", lambda: saved(lambda file: orc.write_table(TABLE, file, compression="zlib"))),
    ("HDF5", lambda: saved(lambda file: h5py.File(file, "w").close())),
    ("SQLite", sqlite_database),
    ("pickle", lambda: pickle.dumps(ROWS)),
    ("MATLAB", lambda: saved(lambda file: scipy.io.savemat(file, {"a": 1}))),
    ("Matrix Market", lambda: saved(lambda file: scipy.io.mmwrite(file, np.eye(2)))),
    ("Stata", lambda: saved(FRAME[["area"]].to_stata)),
    ("Stata", lambda: saved(lambda file: FRAME[["area"]].to_stata(file, version=118))),
    ("npz", lambda: saved(lambda file: np.savez(file, x=[1], y=[2]))),
    ("tar", lambda: saved(tar_archive)),
    ("LZ4", lambda: lz4.frame.compress(b"a,b\n1,2\n")),
    ("HTML", FRAME.to_html),
    ("XML", lambda: FRAME.to_xml(parser="etree")),
    ("SQL dump", lambda: "-- MySQL dump\n\nCREATE TABLE t (a int, b int);\n"),
    ("Git LFS", lambda: "version https://git-lfs.github.com/spec/v1\noid sha256:4d\nsize 1\n"),
    ("fastText", lambda: "__label__good fine, thanks\n__label__bad no, thanks\n"),
    ("LIBFFM", lambda: "1 0:3:1 1:7:0.5\n0 0:4:1 1:8:1\n"),
    *(
        ("Vowpal Wabbit", lambda line=line: f"{line}\n" * 30)
        for line in (
            "1 |f width:3.2 shine:0.4",
            "-1 | price:.23 sqft:.25 2006",
            "0 2 'second_house | price:.18",
            "1 1.0 zebra|MetricFeatures:3.28 height:1.5 |Says black with white stripes",
            "1 |user tom |item shoes",
            "1 | some words here",
            "| price:.46 sqft:.4",
        )
    ),
]


@pytest.mark.parametrize(("name", "save"), UNSUPPORTED, ids=[name for name, _ in UNSUPPORTED])
def test_a_format_that_is_not_read_is_named(read, name, save):
    with pytest.raises(DataError, match=name):
        read(save())


@pytest.mark.parametrize(
    "line", ["1|a b|2", "1 | 12:30 | 2", "1 | New York | 2", "1|x|2", "ORC,DUCK,SEQ", "1|a:1|2"]
)
def test_a_table_is_not_taken_for_a_format_that_it_resembles(read, line):
    batch = read(f"{line}\n" * 30, header=False)
    assert (len(batch), len(batch.columns), batch.faults) == (30, 3, {})


def test_naming_the_format_overrides_a_refusal(read):
    batch = read("1 | some words\n" * 30, format="csv", header=False)
    assert batch.row(0) == {"column_1": 1, "column_2": "some words"}
