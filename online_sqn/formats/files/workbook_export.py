"""A script that writes one sheet of the workbook on its standard input as CSV.

It runs as a process of its own, with a cap on memory. The library lays a sheet out as a full
grid, and aborts if that cannot be allocated, which one stray cell in a far corner can cause.

Its arguments are the cap in bytes, the decimal mark and the sheet. Its first line is JSON that
names the sheets, and the one that follows. Then comes a line for each row of the sheet.
"""

from __future__ import annotations

import csv
import datetime as dt
import json
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

_TABLE_ROWS = 10

DELIMITER = ";"
LINE_BREAK = "\v"
"""Stands for a line break inside a cell, so that lines and rows have the same numbers."""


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


def _rows(sheet: CalamineSheet, decimal: str) -> Iterator[list[str]]:
    """Cells merged down a column each get the value. Those merged across, as titles are, do not."""
    left = sheet.start[1] if sheet.start else 0
    merges: dict[int, list[tuple[int, int]]] = {}
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        merges.setdefault(top, []).append((column - left, bottom))
    carried: dict[int, tuple[int, str]] = {}
    for number, cells in enumerate(sheet.iter_rows()):
        row = [_spelled(cell, decimal) for cell in cells]
        for column, bottom in merges.get(number, ()):
            if 0 <= column < len(row):
                carried[column] = bottom, row[column]
        for column, (bottom, text) in carried.items():
            if number <= bottom:
                row[column] = text
        yield row


def _candidates(names: list[str], visible: list[str], wanted: str) -> list[str]:
    if not wanted:
        return visible
    named = [name for name in names if name.strip().casefold() == wanted.strip().casefold()]
    return named or [name for at, name in enumerate(visible, 1) if str(at) == wanted]


def _first_table(sheets: Iterator[CalamineSheet]) -> CalamineSheet | None:
    """The first that is longer than a cover sheet, or else the longest."""
    longest = None
    for sheet in sheets:
        if sheet.height >= _TABLE_ROWS:
            return sheet
        if longest is None or sheet.height > longest.height:
            longest = sheet
    return longest


def main(cap: str, decimal: str, wanted: str) -> None:
    _cap_memory(int(cap))
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(sys.stdin.buffer)
    tables = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    visible = [sheet.name for sheet in tables if sheet.visible == SheetVisibleEnum.Visible]
    sheets = map(book.get_sheet_by_name, _candidates([s.name for s in tables], visible, wanted))
    sheet = _first_table(sheets)
    with open(1, "w", encoding="utf-8", errors="replace", newline="", closefd=False) as out:
        print(json.dumps({"sheets": visible, "chosen": sheet.name if sheet else None}), file=out)
        if sheet is not None and sheet.start:
            csv.writer(out, delimiter=DELIMITER, lineterminator="\n").writerows(
                _rows(sheet, decimal)
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
