"""The files that a Spark streaming sink has committed. A failed or running batch leaves others.

The log has a file for each batch: the line "v1", and then a line of JSON for each data file.
A batch called N.compact also repeats the entries of all those before it.
"""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Collection, Iterator
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Literal
from urllib.parse import unquote

import msgspec

from online_sqn.errors import SourceError
from online_sqn.features.columns.faults import counted

log = logging.getLogger(__name__)

_LOG_FOLDER = "_spark_metadata"
_BATCH_NAME = re.compile(r"([0-9]+)(\.compact)?")


class _Entry(msgspec.Struct, rename="camel"):
    path: str
    """An absolute URI, from where the sink was written."""
    size: int
    action: Literal["add", "delete"]
    is_dir: bool = False


def is_sink(folder: Path) -> bool:
    return os.path.isdir(folder / _LOG_FOLDER)


def uncommitted(sink: Path, files: Collection[Path], within: Path) -> set[Path]:
    """Those of the sink's `files` that its log does not commit, with a warning.

    Another warning tells of committed files under `within` that are not as they were written.
    """
    sizes = _located(sink, _committed(sink))
    left_out = {file for file in files if file not in sizes}
    if left_out:
        _warn(
            f"{sink} was written by a Spark stream. Leaving out {counted(len(left_out), 'file')} "
            f"that its log does not commit, such as {min(left_out).name}."
        )
    wanted = (file for file in sizes if file.is_relative_to(within))
    changed = [file for file in wanted if _size(file) != sizes[file]]
    if changed:
        _warn(
            f"{sink} lacks {counted(len(changed), 'file')} that its Spark log commits, or has "
            f"another size for them, such as {changed[0].name}. Rows may be missing."
        )
    return left_out


@cache  # once, though a folder is listed several times
def _warn(message: str) -> None:
    log.warning("%s", message)


def _size(file: Path) -> int | None:
    return file.stat().st_size if file.is_file() else None


def _committed(sink: Path) -> dict[str, int]:
    """The size of each file, by its URI."""
    sizes: dict[str, int] = {}
    for name in _current_batches(sink):
        for entry in _entries(sink, name):
            if entry.is_dir:
                raise _not_understood(sink, f"batch {name} commits a folder")
            if entry.action == "add":
                sizes[entry.path] = entry.size
            else:
                sizes.pop(entry.path, None)
    return sizes


def _current_batches(sink: Path) -> Iterator[str]:
    """The names of the last compact batch, and of all after it."""
    matches = map(_BATCH_NAME.fullmatch, sorted(os.listdir(sink / _LOG_FOLDER)))
    names = {int(match[1]): match[0] for match in matches if match}
    compact = [number for number, name in names.items() if name.endswith(".compact")]
    for number in range(max(compact, default=0), max(names, default=-1) + 1):
        if number not in names:
            raise _not_understood(sink, f"batch {number} is missing")
        yield names[number]


def _entries(sink: Path, batch: str) -> Iterator[_Entry]:
    with open(sink / _LOG_FOLDER / batch, "rb") as lines:
        if lines.readline().strip() != b"v1":
            raise _not_understood(sink, f'batch {batch} does not start with "v1"')
        try:
            for line in filter(bytes.strip, lines):
                yield msgspec.json.decode(line, type=_Entry)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise _not_understood(sink, f"batch {batch}: {error}") from None


def _located(sink: Path, sizes: dict[str, int]) -> dict[Path, int]:
    """The same by local path. The sink may have moved, so only the end of a URI counts.

    That is the file and its partition folders. The sink's own folder may be named like one of
    those, so fewer of them are tried until a file is found.
    """
    if not sizes:
        return {}
    uris = [(unquote(uri).split("/"), size) for uri, size in sizes.items()]
    folders = reversed(uris[0][0][:-1])
    partitions = list(takewhile(lambda name: "=" in name, folders))
    for depth in range(len(partitions) + 1, 0, -1):
        local = {sink.joinpath(*names[-depth:]): size for names, size in uris}
        if any(map(os.path.isfile, local)):
            return local
    raise _not_understood(sink, "none of the files that it commits is here")


def _not_understood(sink: Path, cause: str) -> SourceError:
    return SourceError(
        f"{sink} was written by a Spark stream, but its log in {_LOG_FOLDER} cannot be followed "
        f"({cause}). Copy the whole folder again, or export it with Spark as plain Parquet."
    )
