"""One table, as the usual tools save it."""

import datetime as dt
import io
import json
import zipfile

import fastavro
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import zstandard


def _rows():
    generator = np.random.default_rng(5)
    for at in range(120):
        area, city = round(generator.uniform(20, 2_000), 2), at % 3
        yield {
            "area": area,
            "rooms": None if at % 11 == 3 else float(generator.integers(1, 6)),
            "city": ("Köln", "New York, NY", 'The "Hill"')[city],
            "garden": "true" if at % 4 else "false",
            "sold": f"2024-{at % 12 + 1:02}-{at % 28 + 1:02}",
            "price": round(3 * area + 500 * city + generator.normal(0, 40), 1),
        }


ROWS = list(_rows())
"""As a decoder gives them."""
RECORDS = [row | {"garden": row["garden"] == "true"} for row in ROWS]
FRAME = pd.DataFrame(RECORDS)
TABLE = pa.Table.from_pylist(RECORDS)


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def arrow_stream(table, rows=None, **options):
    sink = io.BytesIO()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, rows)
    return sink.getvalue()


def zipped(content, name="data.csv"):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return file.getvalue()


def _structured():
    types = {"city": "U20", "sold": "M8[D]"}
    return FRAME.assign(sold=pd.to_datetime(FRAME.sold)).to_records(False, column_dtypes=types)


def _polars():
    return pl.DataFrame(RECORDS).with_columns(
        pl.col("sold").str.to_date(), pl.col("city").cast(pl.Categorical)
    )


def workbook(merged=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    return saved(book.save)


def avro(fields, records, **options):
    fields = [{"name": name, "type": kind} for name, kind in fields.items()]
    schema = {"type": "record", "name": "Row", "fields": fields}
    return saved(lambda file: fastavro.writer(file, schema, records, **options))


def zstandard_avro(fields, count, block):
    """fastavro needs a further package to write this codec."""
    file = io.BytesIO(header := avro(fields, []).replace(b"\x08null", b"\x12zstandard"))
    file.seek(0, 2)
    fastavro.schemaless_writer(file, "long", count)
    fastavro.schemaless_writer(file, "bytes", zstandard.compress(block, 1))
    return file.getvalue() + header[-16:]


def arff(attributes, rows, sparse=False):
    """As Weka writes it. A sparse row leaves out zeros and the first of the nominal values."""

    def spelled(cell):
        if isinstance(cell, str):
            return "'{}'".format(cell.translate({39: "\\'", 92: "\\\\", 10: "\\n", 37: "\\%"}))
        return "?" if cell is None else repr(cell)

    lines, defaults = ["% A comment, with commas", "", "@RELATION 'a table'"], []
    for name, kind in attributes.items():
        is_nominal = not isinstance(kind, str)
        declared = f"{{{', '.join(map(spelled, kind))}}}" if is_nominal else kind
        lines.append(f"@attribute {spelled(name)}\t{declared}")
        defaults.append(kind[0] if is_nominal else 0)
    lines.append("@data")
    for row in rows:
        given = [f"{at} {spelled(cell)}" for at, cell in enumerate(row) if cell != defaults[at]]
        lines.append(f"{{{', '.join(given)}}}" if sparse else ",".join(map(spelled, row)))
    return "\n".join(lines).encode()


def _dated():
    return [record | {"sold": dt.date.fromisoformat(record["sold"])} for record in RECORDS]


def _arff(sparse):
    kinds = {"city": sorted({*FRAME.city}), "garden": ["true", "false"], "sold": "date yyyy-MM-dd"}
    return arff(dict.fromkeys(FRAME, "numeric") | kinds, map(dict.values, ROWS), sparse)


_AVRO_FIELDS = {"area": "double", "rooms": ["null", "double"], "city": "string"} | {
    "garden": "boolean",
    "sold": {"type": "int", "logicalType": "date"},
    "price": "double",
}

FORMS = {
    "pandas.csv": lambda: FRAME.to_csv().encode(),
    "german.csv": lambda: FRAME.to_csv(sep=";", decimal=",", index=False).encode("cp1252"),
    "unicode.txt": lambda: FRAME.to_csv(sep="\t", index=False, na_rep="N/A").encode("utf-16"),
    "spark.csv": lambda: _polars().write_csv().replace('""Hill""', r"\"Hill\"").encode(),
    "reversed.csv": lambda: FRAME.iloc[:, ::-1].to_csv(sep="|", index=False).encode(),
    "pandas.jsonl": lambda: FRAME.to_json(orient="records", lines=True).encode(),
    "strings.jsonl": lambda: "\r\n".join(
        json.dumps({key: str(cell or "") for key, cell in row.items()}) for row in ROWS
    ).encode("utf-8-sig"),
    "rows.json": lambda: json.dumps(RECORDS).encode(),
    "powershell.json": lambda: json.dumps(RECORDS, indent=4, ensure_ascii=False).encode("utf-16"),
    "jq.json": lambda: "\n".join(json.dumps(row, indent=2) for row in RECORDS).encode(),
    "firehose": lambda: "".join(map(json.dumps, RECORDS)).encode(),
    "api.json": lambda: json.dumps({"count": 120, "results": RECORDS}).encode(),
    "lists.json": lambda: json.dumps(TABLE.to_pydict()).encode(),
    **{
        f"{orient}.json": lambda orient=orient: FRAME.to_json(orient=orient).encode()
        for orient in ("columns", "index", "split")
    },
    "pandas.parquet": lambda: saved(FRAME.set_axis([7, *range(119)]).to_parquet),
    "polars.parquet": lambda: saved(_polars().write_parquet),
    "pandas.feather": lambda: saved(FRAME.to_feather),
    "polars.arrow": lambda: saved(_polars().write_ipc),
    "stream.arrow": lambda: arrow_stream(TABLE, 50, compression="zstd"),
    "polars.arrows": lambda: saved(_polars().write_ipc_stream),
    "report.xlsx": lambda: workbook(
        merged=["B1:G1"],
        Sales=[[None, "Sales, 2024"], [], [None, *FRAME], *([None, *r.values()] for r in _dated())],
    ),
    "pandas.xlsx": lambda: saved(FRAME.to_excel),
    "dense.arff": lambda: _arff(sparse=False),
    "sparse.arff": lambda: _arff(sparse=True),
    "blocks.avro": lambda: avro(_AVRO_FIELDS, _dated(), codec="deflate", sync_interval=500),
    "records.npy": lambda: saved(lambda file: np.save(file, _structured())),
}
