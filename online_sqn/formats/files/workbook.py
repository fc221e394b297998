"""Excel and OpenDocument workbooks to batches. A sheet is read by the rules for CSV."""

from __future__ import annotations

import json
import logging
import os
import re
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import IO

import pyarrow.compute as pc

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.errors import DataError, LimitError, OptionError
from online_sqn.features.columns.faults import clip, listing
from online_sqn.formats.csv.file import read_csv
from online_sqn.formats.files import workbook_export
from online_sqn.formats.files.stream import CHUNK_BYTES, Stream, check_expansion
from online_sqn.formats.options import ReadOptions

log = logging.getLogger(__name__)


def read_workbook(stream: Stream, options: ReadOptions) -> Iterator[Batch]:
    as_csv = replace(options, delimiter=workbook_export.DELIMITER)
    with stream.seekable_file() as file:
        _check_size(file)
        text = _exported(file, as_csv)
        try:
            yield from map(_with_line_breaks, read_csv(Stream(text), as_csv))
        finally:
            text.close()


def _check_size(file: IO[bytes]) -> None:
    stored = file.seek(0, 2)
    try:
        with zipfile.ZipFile(file) as archive:
            expanded = sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, RuntimeError, ValueError, OSError):
        expanded = stored  # the .xls format, or damage that the export reports
    check_expansion(expanded, stored)


def _exported(file: IO[bytes], options: ReadOptions) -> Generator[bytes, None, None]:
    # The child reads the descriptor, whose offset a buffered seek may leave where it was.
    os.lseek(file.fileno(), 0, os.SEEK_SET)
    request = workbook_export.Request(
        memory_cap=limits.WORKBOOK_BYTES,
        decimal=options.decimal or ".",
        sheet=options.sheet or "",
        expected=options.expected,
        skip_lines=options.skip_lines or 0,
        as_format_2=options.as_format_2,
    )
    command = [sys.executable, "-P", "-m", workbook_export.__name__, json.dumps(request._asdict())]
    # The child must import this same package, even if it is not installed.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with (
        tempfile.TemporaryFile() as errors,
        # In a session of its own, so that Ctrl-C stops the run tidily and is not taken for damage.
        subprocess.Popen(
            command,
            stdin=file,
            stdout=subprocess.PIPE,
            stderr=errors,
            env=environment,
            start_new_session=True,
        ) as child,
    ):
        assert child.stdout is not None
        try:
            if contents := child.stdout.readline():
                _check_choice(options.sheet, **json.loads(contents))
            while chunk := child.stdout.read(CHUNK_BYTES):
                yield chunk
            if child.wait():
                errors.seek(0)
                raise _failure(errors.read(2**16).decode(errors="replace"), child.returncode)
        finally:
            child.kill()


def _check_choice(wanted: str | None, sheets: list[str], chosen: str | None) -> None:
    if chosen is None and wanted:
        raise OptionError(
            f'--sheet: there is no sheet "{clip(wanted)}". The sheets are {listing(sheets)}.'
        )
    if chosen is not None and not wanted and len(sheets) > 1:
        _announce(chosen, listing([sheet for sheet in sheets if sheet != chosen]))


@lru_cache  # once, though a file is opened several times
def _announce(chosen: str, others: str) -> None:
    log.warning('Reading the sheet "%s", and not %s. --sheet chooses.', clip(chosen), others)


def _failure(errors: str, status: int) -> DataError:
    # The library has no class for these, and the system ends a process with signal 9.
    if re.search("memory allocation|MemoryError|Cell limit", errors) or status == -9:
        return LimitError(
            f"the sheet needs more than the limit of {limits.WORKBOOK_BYTES // 2**30} GiB of "
            "memory. Delete any stray cells far from the table, or save the table as CSV."
        )
    if "PasswordError" in errors:
        return DataError("the workbook has a password. Save a copy without one.")
    cause = clip(errors.strip().rpartition("\n")[2].rpartition("Error: ")[2], 100)
    return DataError(f"this is no workbook, or a damaged one ({cause}). Save the table as CSV.")


def _with_line_breaks(batch: Batch) -> Batch:
    mark = workbook_export.LINE_BREAK
    texts = {
        name.replace(mark, "\n"): pc.replace_substring(column, mark, "\n")
        for name, column in batch.texts.items()
    }
    names = tuple(name.replace(mark, "\n") for name in batch.names)
    return replace(batch, names=names, texts=texts)
