"""A script that writes one sheet of the workbook on its standard input as CSV.

It runs as a process of its own, with a cap on memory. The library lays a sheet out as a full
grid, and aborts if that cannot be allocated, which one stray cell in a far corner can cause.

Its argument is a `Request` as JSON. Its first line is JSON that names the sheets, and the one that
follows. Then comes a line for each row of the sheet. It must not import NumPy or Arrow, which
would slow its start and use up its memory.
"""

from __future__ import annotations

import csv
import datetime as dt
import json
import sys
import unicodedata
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple, cast

from online_sqn.formats.files import workbook_ods, workbook_xlsx
from online_sqn.formats.files.workbook_markup import Merges, Row

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

_TABLE_ROWS = 10
_TOP_ROWS = 200

DELIMITER = ";"
LINE_BREAK = "\v"
"""Stands for a line break inside a cell, so that lines and rows have the same numbers."""


class Request(NamedTuple):
    """The cap on memory in bytes, and those `ReadOptions` that bear on the export."""

    memory_cap: int
    decimal: str
    sheet: str
    expected: Sequence[str]
    skip_lines: int
    as_format_2: bool


def _cap_memory(size: int) -> None:
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(ValueError, OSError):  # a lower cap is in force, or there are no caps
            resource.setrlimit(resource.RLIMIT_AS, (size, size))


def _spelled(cell: object, decimal: str) -> str:
    match cell:
        case bool():
            return "true" if cell else "false"
        case int() | float():
            if abs(cell) < 1e15 and cell == int(cell):
                return str(int(cell))
            # Beside texts with decimal commas, 1.234 could be taken for a thousand.
            text = repr(float(cell)).replace(".", decimal)
            return f"{text}0" if text[-4:-3] == decimal and "e" not in text else text
        case dt.timedelta():
            return _spelled(cell.total_seconds(), decimal)
        case dt.date() | dt.time():
            return cell.isoformat()
    return str(cell).replace("\r\n", "\n").replace("\r", "\n").replace("\n", LINE_BREAK)


def _rows(sheet: CalamineSheet, archive: zipfile.ZipFile | None = None) -> Iterator[Row]:
    """From the top of the sheet. With the archive, also what only its XML says of the cells."""
    if not sheet.start:
        return
    left = sheet.start[1]
    rows = cast("Iterator[Row]", sheet.iter_rows())
    if archive is not None and workbook_ods.CONTENT in archive.namelist():
        rows = workbook_ods.amended(rows, archive, sheet.name, range(left, left + sheet.width))
    elif archive is not None:
        rows = workbook_xlsx.with_codes(rows, archive, sheet.name, left)
    merges = Merges()
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        merges.add(column - left, top, bottom)
    for number, row in enumerate(rows):
        merges.fill(number, row)
        yield row


def _archive() -> zipfile.ZipFile | None:
    """None for the .xls format."""
    file = sys.stdin.buffer
    file.seek(0)
    return zipfile.ZipFile(file) if file.read(2) == b"PK" else None


def _candidates(names: list[str], visible: list[str], wanted: str) -> list[str]:
    if not wanted:
        return visible
    named = [name for name in names if name.strip().casefold() == wanted.strip().casefold()]
    return named or [name for at, name in enumerate(visible, 1) if str(at) == wanted]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def _headings(sheet: CalamineSheet, skip_lines: int) -> set[str]:
    """The cells that may name a column: those down to the first full row, except in titles.

    A sheet that describes the columns has their names too, but further down.
    """
    top = list(islice(_rows(sheet), skip_lines, skip_lines + _TOP_ROWS))
    # The first cell always counts, since a header leaves it empty above an index.
    fills = [1 + sum(cell != "" for cell in row[1:]) for row in top]
    most = max(fills, default=0)
    names: set[str] = set()
    for row, filled in zip(top, fills, strict=True):
        if 2 * filled > most:
            names.update(_spelled(cell, ".").replace(LINE_BREAK, "\n") for cell in row)
        if filled == most and any(names):
            break
    return set(map(_folded, names))


def _best_table(sheets: Iterator[CalamineSheet], request: Request) -> CalamineSheet | None:
    """Of those with the most expected columns: the first longer than a cover, or the longest."""
    expected = set(map(_folded, request.expected))
    # An older model keeps the first sheet that it can read at all.
    enough = min(len(expected), 1) if request.as_format_2 else len(expected)
    best = None
    best_merit = (-1, 0)
    for sheet in sheets:
        found = len(expected & _headings(sheet, request.skip_lines)) if expected else 0
        merit = min(found, enough), min(sheet.height, _TABLE_ROWS)
        if merit == (enough, _TABLE_ROWS):
            return sheet  # and the later ones need not be loaded
        if merit > best_merit:
            best = sheet
            best_merit = merit
    return best


def main(request: Request) -> None:
    _cap_memory(request.memory_cap)
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(sys.stdin.buffer)
    tables = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    visible = [sheet.name for sheet in tables if sheet.visible == SheetVisibleEnum.Visible]
    names = _candidates([sheet.name for sheet in tables], visible, request.sheet)
    sheet = _best_table(map(book.get_sheet_by_name, names), request)
    with open(1, "w", encoding="utf-8", errors="replace", newline="", closefd=False) as out:
        print(json.dumps({"sheets": visible, "chosen": sheet.name if sheet else None}), file=out)
        if sheet is None:
            return
        writer = csv.writer(out, delimiter=DELIMITER, lineterminator="\n")
        for row in _rows(sheet, None if request.as_format_2 else _archive()):
            writer.writerow([_spelled(cell, request.decimal) for cell in row])


if __name__ == "__main__":
    main(Request(**json.loads(sys.argv[1])))
