"""Recognising Delta Lake, Iceberg and Hudi tables, whose files are not the table's rows."""

from __future__ import annotations

import os
import re
from pathlib import Path

from online_sqn.errors import SourceError

_TABLE_LOGS = {"_delta_log": "a Delta Lake table", ".hoodie": "a Hudi table"}
_ICEBERG_METADATA = re.compile(
    r"(?:v?\d+|[0-9a-f]{8})(?:-.*)?(?:\.gz)?\.metadata\.json(?:\.gz)?|snap-\d+-.*\.avro"
)
"""Not just any NAME.metadata.json, since every folder above the data is looked at."""


def refuse_lake_table(folder: Path) -> None:
    """Raise if this is the top folder of such a table."""
    kind = _table_kind(folder)
    if kind is not None:
        raise SourceError(
            f"{folder} is {kind}, whose files also hold deleted and replaced rows. "
            "Export it as plain Parquet, to a folder outside the table."
        )


def _table_kind(folder: Path) -> str | None:
    for name, kind in _TABLE_LOGS.items():
        if os.path.isdir(folder / name):
            return kind
    try:
        names = os.listdir(folder / "metadata")
    except OSError:
        return None
    return "an Iceberg table" if any(map(_ICEBERG_METADATA.fullmatch, names)) else None
