"""The merged cells, durations and zero-padded codes of an .ods sheet, which the library omits."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator
from itertools import chain, repeat
from typing import NamedTuple
from zipfile import ZipFile

from online_sqn.formats.files.workbook_markup import Attributes, Merges, Row, tags, words_in
from online_sqn.formats.files.workbook_ods_styles import Styles, read_styles
from online_sqn.formats.files.workbook_padding import shown

CONTENT = "content.xml"

_MERGE_WORD = b"-spanned"
_TIME_WORD = b"time-value"
_COVERED = "table:covered-table-cell"
_DURATION = re.compile(
    r"(-?)P(?:0+Y)?(?:0+M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d*)?)S)?)?"
)


class _Cell(NamedTuple):
    column: int
    """Counted as in the library's rows."""
    style: str
    time: dt.timedelta | None
    rows_spanned: int
    is_covered: bool


def amended(rows: Iterator[Row], archive: ZipFile, sheet: str, columns: range) -> Iterator[Row]:
    """`rows` start at the top of the sheet, and hold its `columns`."""
    styles = read_styles(archive)
    words = words_in(archive, CONTENT, {_MERGE_WORD, _TIME_WORD})
    if not (words or styles.padded):
        yield from rows
        return
    durations: set[int] = set()
    if _TIME_WORD in words:
        durations = _duration_columns(_row_runs(archive, sheet, columns), styles)
    runs = _row_runs(archive, sheet, columns)
    markup = chain.from_iterable(repeat(cells, count) for cells, count in runs)
    merges = Merges()
    for number, row in enumerate(rows):
        for cell in next(markup, ()):
            if cell.is_covered:
                row[cell.column] = ""  # it may keep a value from before the merge
            elif cell.time is not None and cell.column in durations:
                row[cell.column] = cell.time
            elif cell.style in styles.padded:
                row[cell.column] = shown(row[cell.column], styles.padded[cell.style])
            if cell.rows_spanned > 1:
                merges.add(cell.column, number, number + cell.rows_spanned - 1)
        merges.fill(number, row)
        yield row


def _duration_columns(runs: Iterator[tuple[list[_Cell], int]], styles: Styles) -> set[int]:
    """The format has one type for times of day and durations. One duration settles a column."""
    columns = set()
    for cells, _ in runs:
        for cell in cells:
            if cell.time is not None and (cell.time.days != 0 or cell.style in styles.elapsed):
                columns.add(cell.column)
    return columns


def _row_runs(archive: ZipFile, sheet: str, columns: range) -> Iterator[tuple[list[_Cell], int]]:
    """The cells of each row that lie in `columns`, and how many times the row is repeated."""
    column_styles: list[str] = []
    row: Attributes = {}
    cells: list[_Cell] = []
    column = 0
    for name, attributes in _tags_of(archive, sheet):
        if attributes is None:
            if name == "table:table-row":
                yield cells, int(row.get("table:number-rows-repeated", 1))
        elif name == "table:table-column":
            style = attributes.get("table:default-cell-style-name", "")
            room = columns.stop - len(column_styles)
            column_styles += [style] * min(_repeats(attributes), room)
        elif name == "table:table-row":
            row = attributes
            cells = []
            column = 0
        elif name in ("table:table-cell", _COVERED):
            end = column + _repeats(attributes)
            own = attributes.get("table:style-name") or row.get("table:default-cell-style-name")
            time = _time(attributes.get("office:time-value"))
            rows_spanned = int(attributes.get("table:number-rows-spanned", 1))
            for at in range(max(column, columns.start), min(end, columns.stop)):
                style = own or (column_styles[at] if at < len(column_styles) else "")
                cells.append(_Cell(at - columns.start, style, time, rows_spanned, name == _COVERED))
            column = end


def _tags_of(archive: ZipFile, sheet: str) -> Iterator[tuple[str, Attributes | None]]:
    """Without those of any table that is drawn inside the sheet."""
    depth = 0
    is_wanted = False
    for name, attributes in tags(archive, CONTENT):
        if name != "table:table":
            if is_wanted and depth == 1:
                yield name, attributes
        elif attributes is not None:
            depth += 1
            if depth == 1:
                is_wanted = attributes.get("table:name") == sheet
        else:
            depth -= 1
            if is_wanted and depth == 0:
                return


def _repeats(attributes: Attributes) -> int:
    return int(attributes.get("table:number-columns-repeated", 1))


def _time(value: str | None) -> dt.timedelta | None:
    """
    >>> _time("PT25H30M00S").total_seconds()
    91800.0
    """
    match = _DURATION.fullmatch(value) if value else None
    if match is None:
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in match.groups()[1:])
    time = dt.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    return -time if match[1] else time
