import csv

import pandas as pd
import pyarrow as pa
import pytest

from online_sqn.errors import SourceError
from online_sqn.formats.output import open_output

TABLE = pa.table({"id": ["a,b", 'say "hi"\n', "é"], "prediction": [-0.1, None, 1 / 3]})
READERS = {
    "out.csv": pd.read_csv,
    "out.csv.gz": pd.read_csv,
    "out.jsonl": lambda path: pd.read_json(path, lines=True),
    "out.parquet": pd.read_parquet,
}


def written(path, *tables):
    with open_output(str(path)) as output:
        for table in tables:
            output.write(table)
    return path


@pytest.mark.parametrize("name", READERS)
def test_pandas_reads_back_what_was_written(tmp_path, name):
    frame = READERS[name](written(tmp_path / name, TABLE[:1], TABLE[1:]))
    pd.testing.assert_frame_equal(frame, TABLE.to_pandas())


def test_no_text_can_run_as_a_formula(tmp_path):
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1", "＝1"]
    path = written(tmp_path / "out.csv", pa.table({"=name": [*formulas, "-1.5", "a;=1"]}))
    with open(path, newline="", encoding="utf-8") as file:
        cells = [cell for (cell,) in csv.reader(file, delimiter=";")]
    assert cells == ["'=name", *(f"'{text}" for text in formulas), "-1.5", "a;=1"]


def test_an_empty_prediction_keeps_its_row(tmp_path):
    path = written(tmp_path / "out.csv", TABLE.select(["prediction"]))
    assert pd.read_csv(path).prediction.isna().tolist() == [False, True, False]


def test_an_unwritable_path_is_named(tmp_path):
    with pytest.raises(SourceError, match=r"nowhere.*--output"):
        written(tmp_path / "nowhere" / "out.csv")
