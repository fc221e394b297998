"""The same rows in each format that can hold ids, codes, times and text."""

import csv
import io
import json
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tests.formats.saving import arff, arrow_stream, avro, saved, workbook
from tests.support.cli import run


def spelled(rows):
    """With times as ISO 8601."""
    return [
        {
            name: cell.isoformat() if isinstance(cell, datetime) else cell
            for name, cell in row.items()
        }
        for row in rows
    ]


def _first(rows, name):
    return next(row[name] for row in rows if row[name] is not None)


def _csv(rows):
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0])
    writer.writeheader()
    writer.writerows(spelled(rows))
    return text.getvalue().encode()


def _lines(rows):
    return "".join(json.dumps(row) + "\n" for row in spelled(rows)).encode()


def without_nulls(rows):
    return [{name: cell for name, cell in row.items() if cell is not None} for row in rows]


def _avro(rows):
    """Avro's timestamps have no offset."""
    types = {int: "long", float: "double"}
    kinds = {name: ["null", types.get(type(_first(rows, name)), "string")] for name in rows[0]}
    return avro(kinds, spelled(rows))


def _sheet(rows):
    """A sheet's numbers have 15 digits, and its times no zone."""

    def cell(value):
        if isinstance(value, datetime) and value.tzinfo:
            return value.isoformat()
        return str(value) if isinstance(value, int) and value > 10**15 else value

    return workbook(Data=[list(rows[0]), *([*map(cell, row.values())] for row in rows)])


def _arff(rows):
    kinds = {name: "numeric" if type(_first(rows, name)) is float else "string" for name in rows[0]}
    return arff(kinds, map(dict.values, spelled(rows)))


def _npy(rows):
    columns = []
    for name in rows[0]:
        gap = np.nan if type(_first(rows, name)) is float else ""
        columns.append(np.array([gap if r[name] is None else r[name] for r in spelled(rows)]))
    return saved(lambda file: np.save(file, np.rec.fromarrays(columns, names=list(rows[0]))))


FORMATS = {
    "rows.csv": _csv,
    "rows.jsonl": _lines,
    "spark.jsonl": lambda rows: _lines(without_nulls(rows)),
    "rows.json": lambda rows: json.dumps(spelled(rows)).encode(),
    "rows.parquet": lambda rows: saved(lambda f: pq.write_table(pa.Table.from_pylist(rows), f)),
    "rows.arrow": lambda rows: arrow_stream(pa.Table.from_pylist(rows)),
    "rows.avro": _avro,
    "rows.xlsx": _sheet,
    "rows.arff": _arff,
    "rows.npy": _npy,
}


def write(folder, name, rows):
    folder.mkdir(exist_ok=True, parents=True)
    path = folder / name
    path.write_bytes(FORMATS[name](rows))
    return path


def predicted(model, path, *options):
    out = run("predict", model, path, *options).out
    return pd.read_csv(io.StringIO(out), skip_blank_lines=False).prediction.to_numpy()
