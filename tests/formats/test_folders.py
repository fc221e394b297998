"""Tables that are folders of part files."""

import json
import shutil
import tempfile
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from online_sqn.batch import concatenate
from online_sqn.errors import SourceError
from online_sqn.formats.options import DEFAULTS
from online_sqn.sources.files.source import FileSource
from tests.formats.reading import rows_of
from tests.support import tables
from tests.support.cli import inspect, learn
from tests.support.tables import LINEAR


class Store:
    """A ledger that keeps the cursors of each run for the next."""

    def __init__(self):
        self.cursors = {}

    def published(self):
        return dict(self.cursors)

    def claim(self, partitions):
        return {name: self.cursors[name] for name in partitions if name in self.cursors}

    def read(self, address, most_chunks=None):
        source, batches = FileSource(str(address), DEFAULTS, 3, resumes=True), []
        while not source.finished(self) and len(batches) != most_chunks:
            for chunk in source.poll(self):
                self.cursors[chunk.partition] = chunk.cursor
                batches.append(chunk.batch)
        source.close()
        return rows_of(concatenate(batches))


def put(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content)
    return folder


def column(*values):
    return "".join(f"{value}\n" for value in ("x", *values))


@pytest.mark.slow
@pytest.mark.parametrize("format", ["parquet", "csv"])
def test_a_partitioned_table_gives_the_model_of_its_csv(tmp_path, format):
    table, folder = tables.regression(600), tmp_path / "table"
    (category,) = table.select_dtypes(exclude="number")
    ds.write_dataset(
        pa.table(table), folder, format=format, partitioning=[category], partitioning_flavor="hive"
    )
    put(folder, {"_SUCCESS": "{}", "._SUCCESS.crc": "crc", "_temporary/0/part-9.csv": "y\n1\n"})
    whole = tables.saved(table, tmp_path / "whole.csv")
    for at, address in enumerate([folder, folder / "*" / "part-*", folder / "**"]):
        store = tmp_path / str(at)
        assert learn(address, store, *LINEAR).json["rows"] == 600
        found = tables.predictions(store, whole).prediction
        np.testing.assert_allclose(found, tables.lstsq_predictions(table), atol=1e-9)
    np.testing.assert_allclose(sorted(tables.predictions(store, folder).prediction), sorted(found))


@pytest.mark.slow
def test_parts_in_order_give_the_hidden_layer_of_their_csv(tmp_path):
    table = tables.regression(1_500).sort_values("y")
    whole, folder = tables.saved(table, tmp_path / "whole.csv"), tmp_path / "table"
    put(folder, {f"part-{n}.csv": table[125 * n :][:125].to_csv(index=False) for n in range(12)})
    for source in (whole, folder):
        learn(source, f"{source}.store", "--target", "y", "--hidden", 8, "--layer", "sampled")
    one, other = (tables.predictions(f"{s}.store", whole).prediction for s in (whole, folder))
    np.testing.assert_allclose(one, other, rtol=1e-7)


@pytest.mark.slow
def test_a_part_added_later_adds_only_its_own_rows(tmp_path):
    parts = [tables.regression(100, seed) for seed in range(4)]
    folder, store = tmp_path / "table", tmp_path / "store"
    put(folder, {f"part-{n}.csv": parts[n].to_csv(index=False) for n in (0, 2, 3)})
    assert learn(folder / "part-3.csv", store, *LINEAR).json["rows"] == 100
    assert learn(folder, store).json["rows"] == 200
    put(folder, {"part-1.csv": parts[1].to_csv(index=False)})
    for address, rows in [(folder, 100), (folder, 0), (folder / "part-2.csv", 0)]:
        assert learn(address, store).json["rows"] == rows
    whole = pd.concat(parts)
    found = tables.predictions(store, tables.saved(whole, tmp_path / "whole.csv")).prediction
    np.testing.assert_allclose(found, tables.lstsq_predictions(whole), atol=1e-9)
    assert sorted(inspect(store)["offsets"].values()) == [100, 100, 200]


NAMES = st.sampled_from(["day=1/a.csv", "day=1/b.csv", "day=2/a.csv", "day=10/a.csv"])
APPENDS = st.dictionaries(NAMES, st.lists(st.integers(1, 2), min_size=1, max_size=5), min_size=1)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.lists(st.tuples(APPENDS, st.integers(0, 4)), min_size=1, max_size=3))
def test_each_row_is_read_once_however_parts_grow_and_runs_are_cut(runs):
    store, contents, read = Store(), {}, []
    with tempfile.TemporaryDirectory() as folder:
        for appends, chunks in runs:
            for name, values in appends.items():
                contents.setdefault(name, []).extend(values)
            put(Path(folder), {name: column(*values) for name, values in contents.items()})
            read += store.read(folder, chunks)
        read += store.read(folder)
    written = [(int(name[4:-6]), x) for name, values in contents.items() for x in values]
    assert sorted((row["day"], row["x"]) for row in read) == sorted(written)


def test_renamed_parts_are_recognised_but_not_under_other_partition_values(tmp_path, caplog):
    store, folder = Store(), put(tmp_path / "t", {"k=1/a.csv": column(1), "k=1/b.csv": column(1)})
    assert len(store.read(folder)) == 2
    shutil.rmtree(folder)
    put(folder, {f"k=1/{name}.csv": column(1) for name in "cde"})
    assert store.read(folder) == [{"x": 1, "k": 1}]
    shutil.rmtree(folder)
    assert store.read(put(folder, {"k=2/a.csv": column(1)})) == [{"x": 1, "k": 2}]
    assert "twice" not in caplog.text
    shutil.rmtree(folder)
    store.read(put(folder, {"k=1/z.csv": column(5)}))
    assert "t/k=1/z.csv is new, and a.csv was learned but is gone" in caplog.text


def test_partition_values_are_decoded_and_parts_come_in_natural_order(tmp_path):
    files = {"m=10/c=a%2Fb/0": column(3), "m=2/c=__HIVE_DEFAULT_PARTITION__/0": column(2)}
    files |= {"m=2/c=x/x=9/0": column(7), "m=2/c=x/empty": "", "m=2/c=x/header": column()}
    expected = [{"x": 2, "m": 2, "c": None}, {"x": 7, "m": 2, "c": "x"}]
    assert Store().read(put(tmp_path, files)) == [*expected, {"x": 3, "m": 10, "c": "a/b"}]
    assert Store().read(tmp_path / "m=2") == expected


def test_many_parts_share_a_few_partitions(tmp_path, monkeypatch):
    monkeypatch.setattr("online_sqn.sources.files.source.PARTS_PER_PARTITION", 10)
    store, folder = Store(), put(tmp_path, {f"{n}.csv": column(n) for n in range(25)})
    assert store.read(folder) == [{"x": n} for n in range(25)]
    assert [cursor.offset for cursor in store.cursors.values()] == [10, 10, 5]
    assert store.read(folder) == []


def test_a_bad_row_and_a_lost_column_name_their_part(tmp_path):
    table = tables.regression(50)
    lacking = table.drop(columns="a").to_csv(index=False)
    put(tmp_path / "t", {"1.csv": table.to_csv(index=False), "2.csv": f"{lacking}1\n"})
    errors = learn(tmp_path / "t", tmp_path / "store", *LINEAR).err
    assert 't/2.csv lacks "a", which t/1.csv has' in errors
    assert "t/2.csv, line 52: the row has 1 cell" in errors


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (["_SUCCESS"], "no data file"),
        (["a.csv", "b.csv.gz", "README.md"], 'different kinds, such as "README.md", "a.csv"'),
        (["a.parquet", "_delta_log/0.json"], "Delta Lake"),
        (["data/a.parquet", "metadata/v1.metadata.json"], "Iceberg"),
    ],
)
def test_a_folder_that_is_no_plain_table_is_refused(tmp_path, files, message):
    with pytest.raises(SourceError, match=message):
        Store().read(put(tmp_path, dict.fromkeys(files, "x")))


@pytest.mark.parametrize(
    ("marker", "kind"),
    [
        ("_delta_log/0.json", "a Delta Lake"),
        (".hoodie/hoodie.properties", "a Hudi"),
        ("metadata/00002-a1.metadata.json", "an Iceberg"),
        ("metadata/v2.gz.metadata.json", "an Iceberg"),
        ("metadata/v2.metadata.json.gz", "an Iceberg"),
    ],
)
def test_a_lake_table_is_refused_wherever_the_address_starts(tmp_path, marker, kind):
    table = put(tmp_path / "lake/t", {marker: "{}", "data/k=1/07/a.csv": column(1)})
    (tmp_path / "link").symlink_to(table / "data")
    above = ["lake", "lake/**/*.csv", "*/t/data/*/*/a.csv", "link", "l?nk/*/*/*.csv"]
    inside = ["data", "data/k=1", "data/k=1/07", "data/k=1/07/*.csv"]
    for address in [*(tmp_path / name for name in above), *(table / name for name in inside)]:
        with pytest.raises(SourceError, match=f"lake/t is {kind} table"):
            Store().read(address)
    assert Store().read(table / "data/k=1/07/a.csv") == [{"x": 1}]


def test_a_folder_beside_a_lake_table_or_other_metadata_is_read(tmp_path):
    files = {"t/_delta_log/0.json": "{}", "t/a.parquet": "x", "metadata/survey.metadata.json": "{}"}
    put(tmp_path, files | {"data/a.csv": column(1)})
    assert Store().read(tmp_path / "data") == Store().read(tmp_path / "*/*.csv") == [{"x": 1}]


def commit(*names, action="add", root="s3a://bucket/old%20place"):
    """A batch of a Spark sink's log, for files that hold one digit."""
    entry = {"size": len(column(1)), "isDir": False, "action": action}
    lines = (json.dumps({"path": f"{root}/{quote(name, '/=')}"} | entry) for name in names)
    return "\n".join(["v1", *lines])


def test_a_moved_spark_sink_gives_only_its_committed_files(tmp_path, caplog):
    names = ["k=a%3Ab c/1.csv", "k=z/2.csv", "k=z/3.csv", "k=z/1.csv", "k=z/5.csv", "k=z/6.csv"]
    sink = put(tmp_path / "out", {name: column(at) for at, name in enumerate(names, 1)})
    batches = {
        "8": commit(names[4]),  # it had expired by the time of the compaction
        "9.compact": commit(names[0], names[1], names[5]),
        "10": commit(names[2]),
        "11": commit(names[5], action="delete"),
        "12": commit(),
        ".13.a1.tmp": commit(names[3]),
    }
    put(sink / "_spark_metadata", batches)
    rows = [{"x": 1, "k": "a:b c"}, {"x": 2, "k": "z"}, {"x": 3, "k": "z"}]
    for address in (sink, tmp_path, tmp_path / "**/*.csv"):
        assert Store().read(address) == rows
    assert Store().read(sink / "k=z") == rows[1:]
    (message,) = caplog.messages
    assert "Leaving out 3 files that its log does not commit" in message


def test_a_spark_sink_may_be_named_like_a_partition(tmp_path, caplog):
    batch = commit("a.csv", root="file:///out/day=1")
    put(tmp_path / "day=1", {"a.csv": column(1), "_spark_metadata/0": batch})
    assert Store().read(tmp_path) == [{"x": 1, "day": 1}]
    assert not caplog.messages


def test_committed_files_that_are_gone_or_cut_short_get_a_warning(tmp_path, caplog):
    batch = commit("a.csv", "b.csv", "c.csv")
    put(tmp_path, {"a.csv": column(1), "b.csv": "", "_spark_metadata/0": batch})
    assert Store().read(tmp_path) == [{"x": 1}]
    assert "lacks 2 files that its Spark log commits" in caplog.text


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        ({"0": commit("a.csv").replace("v1", "v2")}, 'batch 0 does not start with "v1"'),
        ({"0": commit("a.csv"), "1": ""}, 'batch 1 does not start with "v1"'),
        ({"0": commit("a.csv")[:-5]}, "batch 0: .*truncated"),
        ({"0": commit("a.csv", action="move")}, "batch 0: .*'move'"),
        ({"0": commit("a.csv").replace("false", "true")}, "batch 0 commits a folder"),
        ({"1": commit("a.csv")}, "batch 0 is missing"),
        ({"9.compact": commit("a.csv"), "11": commit()}, "batch 10 is missing"),
        ({"0": commit("other.csv")}, "none of the files that it commits is here"),
        ({"0": commit()}, "no data file"),
    ],
)
def test_a_spark_log_that_cannot_be_followed_is_refused(tmp_path, batches, message):
    put(tmp_path / "_spark_metadata", batches)
    with pytest.raises(SourceError, match=message):
        Store().read(put(tmp_path, {"a.csv": column(1)}))
