"""Ids and roles in chunks that files do not give: message keys, floats and sparse columns."""

import json

import numpy as np
import pyarrow as pa

from online_sqn.batch import Batch, SparseColumns
from online_sqn.formats.messages.decoder import MessageDecoder
from online_sqn.formats.messages.uniform_json import uniform_rows
from online_sqn.formats.options import ReadOptions
from online_sqn.formats.records import from_records
from online_sqn.pipeline.join.shard.records import FAULTY, LABEL, LABELLED_ROW, ROW, RecordReader
from online_sqn.sources.base import Chunk
from online_sqn.store.cursor import Cursor

READER = RecordReader("id", "y", None, ("-1",), ("a", "b", "c"))
NAN = np.nan


def read(batch, keys=None):
    return READER.read(Chunk("t/0", batch, Cursor(len(batch)), keys=keys))


def test_the_key_is_the_id_only_where_the_column_is_missing_and_the_message_has_one_row():
    ids = pa.array(["own", None, None, None, None, None, "x" * 1025])
    batch = Batch(("a",), np.ones((7, 1)), {"id": ids}, positions=np.array([0, 1, 2, 2, 3, 4, 5]))
    records = read(batch, [b"key", b"\xff\x00", b"both", b"both", None, b"", None])
    assert records.ids.to_pylist() == [b"own", b"\xff\x00", *[None] * 5]
    assert records.faults.keys() == {2, 3, 4, 5, 6}


def test_an_id_that_a_float_cannot_hold_is_refused():
    records = read(Batch(("ID", "a"), np.array([[17, 1], [2.5, 1], [2.0**53, 1], [NAN, 1]])))
    assert records.ids.to_pylist() == [b"17", b"2.5", None, None]
    assert records.features.columns == ("a",)


def test_a_code_for_a_missing_target_makes_a_row():
    numbers = np.array([[1, 5, 5, -1], [1, 5, NAN, 0], [1, 5, 5, 0], [1, NAN, NAN, -1]])
    roles = read(Batch(("id", "a", "b", "y"), numbers)).roles
    assert roles.tolist() == [ROW, LABEL, LABELLED_ROW, FAULTY]


def test_sparse_cells_are_features():
    sparse = SparseColumns.of(("a", "z"), 3, np.array([0, 2]), np.array([1, 0]), np.array([4.0, 7]))
    records = read(Batch(("id", "y"), np.array([[1, NAN], [1, 0], [2, 1]]), sparse=sparse))
    assert records.roles.tolist() == [ROW, LABEL, LABELLED_ROW]
    assert [records.features.row(row) for row in range(3)] == [{"z": 4}, {}, {"a": 7}]
    assert records.labels.columns == ("y",)


def test_messages_with_ids_take_the_fast_path_and_keep_their_ids_exact():
    ids = [2**70 + 1, "007", None, 1.5, True, "1e3", -4]
    texts = [json.dumps({"a": at, "id": id}).encode() for at, id in enumerate(ids)]
    texts.append(b'{"a": 7}')
    options = ReadOptions(keep_text=("id",))
    assert uniform_rows(texts, options)[1] == [3, 4]
    fast = MessageDecoder(options).decode(texts, [None] * len(texts))
    plain = from_records([json.loads(text) for text in texts], options)
    assert list(map(fast.row, range(8))) == list(map(plain.row, range(8)))
