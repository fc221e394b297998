"""One table, as the usual tools save it."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa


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
    "records.npy": lambda: saved(lambda file: np.save(file, _structured())),
}
