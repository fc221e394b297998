"""The demo's data: UCI's image segments, as River ships them."""

from __future__ import annotations

import shutil
import zipfile
from importlib.resources import files
from pathlib import Path

from online_sqn.errors import StoreError

TARGET = "category"


def prepare(folder: Path) -> tuple[Path, Path]:
    """Write the data, and clear the store of an earlier demo. Returns their paths."""
    data = folder / "segments.csv"
    store = folder / "store"
    table = _segments_csv()
    is_earlier_demo = data.is_file() and data.read_bytes() == table
    if not is_earlier_demo and (data.exists() or store.exists()):
        raise StoreError(f"{folder} holds files that are not the demo's. Choose another --folder.")
    shutil.rmtree(store, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    data.write_bytes(table)
    return data, store


def _segments_csv() -> bytes:
    with (files("river") / "datasets" / "segment.csv.zip").open("rb") as file:
        archive = zipfile.ZipFile(file)
        return archive.read(archive.namelist()[0])
