"""Formats that people have and that are not read. They are named, and never taken for CSV."""

from __future__ import annotations

import re

from online_sqn.errors import DataError

_CONVERT = "Convert it to Parquet or CSV."
_UNPACK = "Unpack it first."

_BINARY = {
    rb"(?s)ORC.{0,16}?[\0\x02-\x08]": ("an ORC file", _CONVERT),
    rb"\x89HDF\r\n": ("an HDF5 file", _CONVERT),
    rb"CDF[\x01\x02\x05]\0": ("a NetCDF file", _CONVERT),
    rb"FEA1\0": ("a Feather 1 file", "Save it as Feather 2."),
    rb"SEQ[\x04-\x06]": ("a Hadoop SequenceFile", _CONVERT),
    rb"SQLite format 3\0": ("an SQLite database", "Export the table as CSV."),
    rb"(?s).{8}DUCK.\0\0": ("a DuckDB database", "Export the table as Parquet."),
    rb"\x80[\x02-\x05]": ("a Python pickle, which is not safe to load", _CONVERT),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", _CONVERT),
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": ("an R data file", _CONVERT),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": ("a SAS file", _CONVERT),
    rb"\$FL[23]@": ("an SPSS file", _CONVERT),
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": ("a Stata file", _CONVERT),
    rb"%PDF-": ("a PDF document", "Save the table as CSV."),
    rb"\x89PNG|\xff\xd8\xff": ("an image", "Save the pixels of all images as one .npy file."),
    rb"(?s).{257}ustar[\0 ]": ("a tar archive", _UNPACK),
    rb"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb"\x04\x22\x4d\x18": ("compressed with LZ4", _UNPACK),
    rb"\xff\x06\0\0sNaPpY": ("compressed with Snappy", _UNPACK),
}

# A label, perhaps a weight and a tag, and a bar. A table with bars has no word right after one
# and a space before it, and no features of the form name:value.
_VW_LABEL = rb"(?:[-+]?\d[-+\d.,:e ]*+(?:'?\w[^\s|]*+ ?)?)?"
_VOWPAL_WABBIT = (
    rb"(?:[-+]?\d[-+\d.,:e]*+ )++(?:'[^\s|]*+ ?)?\|[A-Za-z_][^\s|]*+ [^\s|]"
    rb"|[-+]?\d[-+\d.,:e]*+ (?:[\d.]++ )?(?:'[^\s|]*+ ?)?\| [^\s|]++ [^|\n]++(?:\n|\Z)"
    rb"|%s\|[^\n]{0,999}?(?<= )[A-Za-z_][^\s|:]*+:[-+]?[\d.]++(?:\s|\Z)" % _VW_LABEL
)

_TEXT = {
    _VOWPAL_WABBIT: ("in Vowpal Wabbit's format", "Convert it to LIBSVM or JSON Lines."),
    rb"[-+]?\d++ \d++:\d++:[-\d.]++ \d++:": ("in LIBFFM's format", "Convert it to LIBSVM."),
    rb"__label__\S++ ": ("in fastText's format", "Save the label and the text as CSV columns."),
    rb"%%MatrixMarket": ("a Matrix Market file", "Convert it to LIBSVM."),
    rb"(?i)(?:#[^\n]*+\s++)*+@problemname ": ("a .ts file of time series", _CONVERT),
    rb"(?i)<(?:!doctype html|html|table)[\s>]": ("an HTML page", "Download or export the table."),
    rb"<\?xml |<\w++ xmlns": ("an XML file", "Convert it to CSV or JSON."),
    rb"(?:--[^\n]*+\s++|/\*[^\n]*+\s++)*+(?:CREATE TABLE|DROP TABLE|INSERT INTO|SET \w+ =)": (
        "an SQL dump",
        "Export the table as CSV.",
    ),
    rb"version https://git-lfs": ("a Git LFS pointer", "Run git lfs pull to get the data."),
}

_SUFFIXES = {
    ".vw": _TEXT[_VOWPAL_WABBIT],
    ".tfrecord": ("a TFRecord file", _CONVERT),
    ".tfrecords": ("a TFRecord file", _CONVERT),
    ".snappy": ("compressed with Snappy", _UNPACK),
    ".deflate": ("compressed with Hadoop's deflate", _UNPACK),
}


def refuse_binary_formats(head: bytes, suffix: str) -> None:
    found = next((kind for start, kind in _BINARY.items() if re.match(start, head)), None)
    if found := found or _SUFFIXES.get(suffix):
        raise DataError(f"this is {found[0]}, and cannot be read. {found[1]}")


def refuse_text_formats(head: bytes) -> None:
    for start, (name, remedy) in _TEXT.items():
        if re.match(start, head):
            raise DataError(
                f"this is {name}, and cannot be read. {remedy} "
                "If it is a table after all, pass --input-format csv."
            )
