"""The table of file formats. A new format is one reader module and one entry here.

Readers are named and not imported, so that `--help` and a small file load only what they use.
"""

from typing import NamedTuple


class FileFormat(NamedTuple):
    reader: str
    """MODULE:FUNCTION under `formats`. From a `Stream` and `ReadOptions`, it yields batches."""
    text_unit: str | None = None
    """What positions count in a format of text, which is read as UTF-8. Otherwise they are rows."""
    start: bytes = b"(?!)"
    """A regular expression for how such a file starts."""
    suffixes: tuple[str, ...] = ()
    """Of text files that are in this format however they start."""
    target: str | None = None


FORMATS = {
    "csv": FileFormat("csv.file:read_csv", "line"),
    "jsonl": FileFormat("json.file:read_json_lines", "line", suffixes=(".jsonl", ".ndjson")),
    "json": FileFormat("json.file:read_json", "record"),
    # A table's first column may be called PAR1, but no control byte comes after a name.
    "parquet": FileFormat("arrow.file:read_parquet", start=rb"PAR1(?:\x15|\Z)"),
    "arrow": FileFormat("arrow.file:read_arrow", start=rb"\xff\xff\xff\xff|ARROW1"),
    "npy": FileFormat("files.array_file:read_arrays", start=rb"\x93NUM"),
    "idx": FileFormat("files.array_file:read_arrays", start=rb"\0\0[\x08\x09\x0b-\x0e][\x01-\x08]"),
    "avro": FileFormat("files.avro:read_avro", start=rb"Obj\x01"),
    "excel": FileFormat("files.workbook:read_workbook", start=rb"PK\x03\x04|\xd0\xcf\x11\xe0"),
    "arff": FileFormat(
        "files.arff:read_arff",
        "line",
        start=rb"(?i)(?:%[^\n]*+\s++)*+@(?:relation|attribute)\s",
        suffixes=(".arff",),
    ),
    "libsvm": FileFormat(
        "files.libsvm:read_libsvm",
        "line",
        start=rb"(?:\s*+(?:#[^\n]*+|[-+]?\d++[ \t]*+)\n)*+\s*+[-+\d.,eE]++(?: qid:\d++)?"
        rb"(?:[ \t]++\d++:[-+.\deEnaif]++)++[ \t]*+(?:[#\r\n]|\d*:?\Z)",
        suffixes=(".libsvm", ".svm"),
        target="label",
    ),
}
