"""A folder or a glob of part files, as Spark and Hive write a table."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.errors import LimitError, SourceError
from online_sqn.features.columns.faults import listing
from online_sqn.formats.columns import beside
from online_sqn.formats.files import spark_sink
from online_sqn.formats.files.lake_tables import refuse_lake_table
from online_sqn.formats.options import ReadOptions
from online_sqn.formats.records import from_records

_WILDCARD = re.compile(r"[*?\[]")
_PARTITION = re.compile(r"([^=]+)=(.*)", re.DOTALL)
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_NO_DATA = re.compile(r"\..*|_[^=]*|~\$.*|.*(?:\.crc|\.tmp|\.inprogress|\._COPYING_|\$folder\$)")
"""Markers such as _SUCCESS, checksums, and files that are still being written."""
_COMPRESSED = re.compile(r"\.(?:gz|bz2|xz|zst|zip)$")
_FORMAT_SUFFIX = re.compile(r"\.[a-z]+$")


@dataclass(frozen=True)
class Part:
    """One file to read."""

    path: str
    name: str
    """In a folder, its path from and including the table's own folder."""


def printable(name: str) -> str:
    """A file name need not be valid text, but a partition's name is stored as JSON."""
    return os.fsencode(name).decode(errors="replace")


def parts_of(address: str) -> list[Part] | None:
    """The files in a folder, or that a glob matches, in order. None for any other address."""
    if os.path.isdir(address):
        root, matches = Path(address), [address]
    elif _WILDCARD.search(address) and not os.path.lexists(address):
        address = os.path.expanduser(address)
        root = Path(*takewhile(lambda name: not _WILDCARD.search(name), Path(address).parts))
        matches = glob.glob(address, recursive=True)
        matches = [m for m in matches if not any(map(_is_hidden, Path(m).relative_to(root).parts))]
    else:
        return None
    start = Path(os.path.abspath(root))
    root = start
    while _PARTITION.fullmatch(root.name):
        root = root.parent
    found: dict[str, None] = {}
    try:
        _refuse_lake_tables_around([start])
        for match in matches:
            for path in _data_files(os.path.abspath(match), set()):
                found[path] = None
                if len(found) > limits.PART_FILES:
                    raise LimitError(
                        f"{address} has more than {limits.PART_FILES:,} files. "
                        "Learn its subfolders one at a time."
                    )
        folders = _by_folder(found)
        _refuse_lake_tables_around(folders)
        left_out = _uncommitted(folders, start)
    except OSError as error:
        raise SourceError(f"Cannot read {error.filename}: {error.strerror}.") from None
    paths = [path for path in found if path not in left_out]
    if not paths:
        raise SourceError(f"There is no data file in {address}. Check the path.")
    _refuse_mixed_kinds(address, paths)
    names = (printable(Path(path).relative_to(root.parent).as_posix()) for path in paths)
    return sorted(map(Part, paths, names), key=_natural_order)


def partition_values(name: str) -> dict[str, str | None]:
    """
    >>> partition_values("sales/year=2024/city=New%20York/part-0.csv")
    {'year': '2024', 'city': 'New York'}
    """
    pairs = filter(None, map(_PARTITION.fullmatch, name.split("/")[:-1]))
    return {unquote(p[1]): None if p[2] == _NULL_PARTITION else unquote(p[2]) for p in pairs}


def with_partition_columns(batch: Batch, part: Part, options: ReadOptions) -> Batch:
    """A column that the file itself has keeps the file's values."""
    own = {name.casefold() for name in batch.dense_columns} if "=" in part.name else set()
    values = {k: v for k, v in partition_values(part.name).items() if k.casefold() not in own}
    if not values:
        return batch
    repeated = from_records([values], options).take(np.zeros(len(batch), np.intp))
    return replace(beside([batch, repeated]), positions=batch.positions)


def _is_hidden(name: str) -> bool:
    return bool(_NO_DATA.fullmatch(name))


def _data_files(path: str, above: set[str]) -> Iterator[str]:
    if not os.path.isdir(path):
        if os.path.getsize(path):
            yield path
    elif (real := os.path.realpath(path)) not in above:  # a link may lead back up
        refuse_lake_table(Path(path))
        for name in os.listdir(path):
            if not _is_hidden(name):
                yield from _data_files(os.path.join(path, name), above | {real})


def _by_folder(paths: Iterable[str]) -> dict[Path, list[str]]:
    folders: dict[str, list[str]] = {}
    for path in paths:
        folders.setdefault(os.path.dirname(path), []).append(path)
    return {Path(folder): files for folder, files in folders.items()}


def _refuse_lake_tables_around(folders: Iterable[Path]) -> None:
    """An address may start anywhere in a table, or reach it through a link."""
    around: set[Path] = set()
    for folder in folders:
        real = Path(os.path.realpath(folder))
        around.update([folder, *folder.parents, real, *real.parents])
    for folder in sorted(around):
        refuse_lake_table(folder)


def _uncommitted(folders: dict[Path, list[str]], start: Path) -> set[str]:
    """The files that lie in a Spark streaming sink, but are no part of its table."""
    is_sink = cache(spark_sink.is_sink)
    sinks: dict[Path, dict[Path, str]] = {}
    for folder, paths in folders.items():
        real = Path(os.path.realpath(folder))
        sink = next(filter(is_sink, [real, *real.parents]), None)
        if sink is not None:
            files = sinks.setdefault(sink, {})
            files.update({real / os.path.basename(path): path for path in paths})
    within = Path(os.path.realpath(start))
    left_out: set[str] = set()
    for sink, files in sinks.items():
        left_out.update(files[file] for file in spark_sink.uncommitted(sink, files, within))
    return left_out


def _refuse_mixed_kinds(address: str, paths: list[str]) -> None:
    """A README or a table of results beside the parts would otherwise be learned with them."""
    examples: dict[str, str] = {}
    for name in sorted(map(os.path.basename, paths)):
        suffix = _FORMAT_SUFFIX.search(_COMPRESSED.sub("", name.lower()))
        examples.setdefault(suffix[0] if suffix else "", name)
    if len(examples) > 1:
        raise SourceError(
            f"{address} holds files of different kinds, such as {listing(examples.values(), 3)}. "
            "Name the parts with a glob in quotes, such as 'FOLDER/**/*.csv'."
        )


def _natural_order(part: Part) -> tuple[list[str], str]:
    """month=2 comes before month=10."""
    pieces = re.split(r"([0-9]+)", part.name)
    return [piece.zfill(20) if at % 2 else piece for at, piece in enumerate(pieces)], part.name
