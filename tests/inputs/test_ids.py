"""A category's value keeps its digits and its spelling."""

import json
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from online_sqn import SQNRegressor, load
from online_sqn.features.columns.cells import Cells
from online_sqn.features.history.decayed_sums import NO_KEY
from online_sqn.features.history.reading import read_rows
from online_sqn.formats.files.readers import read_file
from online_sqn.formats.messages.decoder import MessageDecoder, encode_messages
from online_sqn.formats.options import DEFAULTS
from online_sqn.store.store import Store
from tests.formats.reading import read_path
from tests.formats.saving import arrow_stream
from tests.inputs.doors import FORMATS, predicted, write
from tests.serving.running import eventually, learning, serving
from tests.support import needs
from tests.support.cli import learn

ID = 1541815603606036480
LINEAR = ("--target", "y", "--hidden", 0, "--l2", 1e-6)


def rows_of(values, count=90):
    return [{"key": values[at % len(values)], "y": 0.5 + at % len(values)} for at in range(count)]


def assert_tells_apart(model, folder, values):
    asked = write(folder / "asked", "rows.json", [{"key": value} for value in values])
    assert predicted(model, asked) == pytest.approx(0.5 + np.arange(len(values)), abs=1e-3)


def categories(batch):
    return Cells.of(batch, "key").as_exact_categories().to_pylist()


@pytest.mark.slow
def test_a_column_in_which_every_code_looks_like_a_number(store, tmp_path):
    values = ["3.1", "3.10", "3.100"]
    path = write(tmp_path, "rows.csv", rows_of(values, 150_000))
    learn(path, store, *LINEAR, "--task=regression", "--categorical", "KEY")
    assert_tells_apart(store, tmp_path, values)
    assert predicted(store, path)[-3:] == pytest.approx([0.5, 1.5, 2.5])


def test_a_later_part_in_which_an_inferred_category_looks_like_numbers(store, tmp_path):
    values = ["3.1", "3.10", "beta"]
    write(tmp_path / "table" / "0", "rows.csv", rows_of(values, 1100))
    write(tmp_path / "table" / "1", "rows.csv", rows_of(values[:2], 1100))
    assert learn(tmp_path / "table", store, *LINEAR).json["rows"] == 2200
    assert_tells_apart(store, tmp_path, values)


@pytest.mark.parametrize("first", [17, ID], ids=["unexpected", "from the start"])
def test_long_integers_in_messages(first):
    ids = [first] * 10 + [ID + 1, -ID - 1, 2**64 - 1, 10**30 + 1, 5]
    lines = [json.dumps({"key": id, "x": 0.5}).encode() for id in ids * 20]
    expected = [str(id) for id in ids * 20]
    assert categories(MessageDecoder().decode(lines, [None] * len(lines))) == expected
    assert categories(MessageDecoder().decode([b"\n".join(lines)], [None])) == expected


def test_long_integers_in_arrow_messages_of_one_layout():
    ids = [1, 2, ID + 1, ID + 2]
    messages = [arrow_stream(pa.table({"key": [id], "x": [0.5]})) for id in ids]
    assert categories(MessageDecoder().decode(messages, [None] * 4)) == list(map(str, ids))


@pytest.mark.parametrize("format", ["json", "arrow"])
@pytest.mark.parametrize("values", [[ID, ID + 1], ["3.1", "3.10", "beta"]])
def test_produce_keeps_them(tmp_path, format, values):
    (batch,) = read_file(str(write(tmp_path, "rows.parquet", rows_of(values, len(values)))))
    messages = list(encode_messages(batch, format, 1))
    decoded = MessageDecoder().decode(messages, [None] * len(messages))
    assert categories(decoded) == list(map(str, values))


@pytest.mark.parametrize("values", [[ID, ID + 1], ["9E3611", "9E3612"]])
@pytest.mark.parametrize("name", ["rows.csv", "rows.parquet"])
def test_each_has_its_own_history(store, tmp_path, name, values):
    path = write(tmp_path, name, rows_of(values))
    assert learn(path, store, *LINEAR, "--history-by", "key").json["rows"] == 90
    spec = Store(store).current_spec()
    (batch,) = read_file(str(path), DEFAULTS.for_model(spec.schema))
    hashes = read_rows(spec.history, spec.schema, batch, None, labelled=False).keys
    assert len({*hashes.ravel().tolist()} - {NO_KEY}) == 2


@pytest.mark.parametrize("name", ["rows.csv", "rows.jsonl", "rows.parquet"])
def test_an_exclusion_spares_the_neighbours(store, tmp_path, name):
    path = write(tmp_path, name, rows_of([ID, ID + 1, ID + 2]))
    done = learn(path, store, *LINEAR, "--categorical=key", f"--exclude=key={ID + 1}")
    assert done.json["rows"] == 60


@pytest.mark.slow
def test_they_stay_exact_while_they_wait_in_a_servers_join(store, tmp_path):
    values = [ID, ID + 1, "3.1", "3.10"]
    rows = [row | {"id": at} for at, row in enumerate(rows_of(values, 1200))]
    options = ("--learn", *LINEAR, "--join-on=id", "--categorical=key", "--snapshot-every=0.1")
    with learning(store, *options) as client:
        client.post("/predict", json=[{"id": row["id"], "key": row["key"]} for row in rows])
        client.post("/learn", json=[{"id": row["id"], "y": row["y"]} for row in rows])
        eventually(lambda: client.get("/v2/models/default/ready").is_success)
    assert_tells_apart(store, tmp_path, values)


def test_a_tensor_of_long_integers(store, tmp_path):
    learn(write(tmp_path, "rows.csv", rows_of([ID, ID + 1])), store, *LINEAR, "--categorical=key")
    tensor = {"name": "key", "datatype": "INT64", "shape": [2], "data": [ID, ID + 1]}
    with serving(store) as client:
        reply = client.post("/v2/models/default/infer", json={"inputs": [tensor]}).json()
    assert reply["outputs"][0]["data"] == pytest.approx([0.5, 1.5], abs=1e-3)


def test_an_estimator_keeps_them_beside_floats_and_in_the_sparse_block():
    ids = ID + np.arange(3000) % 1000
    frame = pd.DataFrame({"key": ids, "x": np.zeros(3000)})
    model = SQNRegressor(l2=1e-6, kinds={"key": "categorical"})
    model.learn_many(frame, ids % 2)
    model = pickle.loads(pickle.dumps(model))
    for spell in (int, np.int64, str, lambda id: f"{id}.0"):
        found = [model.predict_one({"key": spell(ID + at), "x": 0.0}) for at in (500, 501)]
        assert found == pytest.approx([0, 1], abs=1e-3)


def test_a_model_of_format_2_still_reads_a_code_as_its_number(tmp_path):
    schema = load(needs.ROOT / "tests" / "store" / "format-2" / "learned")._schema
    column = min(schema.categories)
    for name in FORMATS.keys() - {"rows.npy"}:
        batch = read_path(write(tmp_path, name, [{column: "3.10", "other": 1.5}] * 3))
        assert schema.conform(batch).texts[column].to_pylist() == ["3.1"] * 3
