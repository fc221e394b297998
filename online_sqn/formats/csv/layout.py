"""Where the table is in a CSV file, and how it is delimited, from its first lines."""

from __future__ import annotations

import logging
import re
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from online_sqn.errors import DataError, LimitError
from online_sqn.formats.cells import trim
from online_sqn.formats.columns import check_width, distinct, numbered
from online_sqn.formats.csv.header import Kind, is_header, kind_of, kinds_of, value_columns
from online_sqn.formats.csv.records import Record, Splitter, is_blank
from online_sqn.formats.files.text import TOO_LONG, TOO_LONG_FAULT
from online_sqn.formats.options import ReadOptions

log = logging.getLogger(__name__)

_DELIMITERS = "\x01\t;|,"  # the first is Hive's
_NO_DELIMITER = "\x1f"
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 50_000
_FEWEST_ROWS = 8
_MOST_NOTES = 10
_UNPADDED = re.compile(rb"[!-~]*+")
_EXCEL_HINT = re.compile(rb'"?sep=([ -!#-~\t])"?\n', re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    splitter: Splitter
    names: tuple[str, ...]
    padding: int
    """Empty cells that most rows have after the named ones."""
    margin: int
    """Unnamed columns at the left that are empty, or number the rows as pandas and R do."""
    header: bytes | None
    start: int
    """Where the rows begin in the text."""


class _Row(NamedTuple):
    record: Record
    cells: list[str]
    kinds: list[Kind]

    @property
    def filled(self) -> int:
        """The first cell always counts, since a header leaves it empty above an index."""
        return 1 + sum(map(bool, self.cells[1:]))


class _Sample:
    """The first rows, as one delimiter splits them."""

    def __init__(self, text: bytes, delimiter: str, is_final: bool) -> None:
        self.splitter = Splitter(delimiter)
        self.rows: list[_Row] = []
        self.is_full = is_final
        cells = 0
        for record in self.splitter.records(text, None, is_final):
            if record.cells is None or is_blank(record.cells) or record.is_decoration:
                continue
            if TOO_LONG in record.raw:
                continue
            texts = list(map(bytes.decode, record.cells))
            if not _UNPADDED.fullmatch(record.raw):
                texts = list(map(trim, texts))
            if delimiter == " " and texts[0] == "#" and texts[1:]:
                del texts[0]
            self.rows.append(_Row(record, texts, kinds_of(texts)))
            cells += len(texts)
            if len(self.rows) >= (_SAMPLE_ROWS if cells < _SAMPLE_CELLS else _FEWEST_ROWS):
                self.is_full = True
                break
        table = [row for row in self.rows if not row.record.is_comment] or self.rows
        widths = Counter(len(row.cells) for row in table)
        self.width = max(widths, key=lambda width: (widths[width], width), default=0)
        self.regular = [row for row in table if len(row.cells) == self.width]
        self.share = len(self.regular) / max(len(table), 1)
        kinds = [kind for row in self.regular for kind in row.kinds if kind != Kind.MISSING]
        self.values = sum(kind != Kind.TEXT for kind in kinds) / max(len(kinds), 1)

    def merit(self) -> tuple[bool, float, float]:
        has_names = set(self.regular[0].kinds) <= {Kind.TEXT, Kind.MISSING}
        return has_names and self.values > 0, round(self.values, 1), self.share


def find_layout(text: bytes, options: ReadOptions, is_final: bool, line: int) -> Layout | None:
    """None if the text holds no table, or too little of one to tell while more may come."""
    delimiter = options.delimiter
    hint = _EXCEL_HINT.match(text)
    if hint:
        delimiter = delimiter or hint[1].decode()
        text = b" " * (hint.end() - 1) + text[hint.end() - 1 :]
    if text.lstrip().startswith(TOO_LONG):
        raise LimitError(f"the first line cannot be read: {TOO_LONG_FAULT.message}")
    sample = _Sample(text, delimiter, is_final) if delimiter else _best_sample(text, is_final)
    if not sample.rows:
        return None
    check_width(max(sample.width, sample.rows[0].filled))
    if not sample.is_full and not _is_enough(sample):
        return None
    header, body = _split_off_header(sample, options, line)
    first = (header or body[0]).record
    if sample.rows[0].record is not first:
        _announce_start(line + first.line)
    if header is None:
        return Layout(sample.splitter, numbered(sample.width), 0, 0, None, first.start)
    rows = [row for row in body if len(row.cells) == sample.width]
    names = _names(header, rows, sample.width)
    start = first.start + len(first.raw) + 1
    padding = max(sample.width - len(names), 0)
    return Layout(sample.splitter, distinct(names), padding, _margin(names, rows), first.raw, start)


@lru_cache  # once, though a file is opened several times
def _announce_start(line: int) -> None:
    log.info("The table seems to start on line %d. Pass --skip-lines if it does not.", line)


def _best_sample(text: bytes, is_final: bool) -> _Sample:
    samples = [_Sample(text, mark, is_final) for mark in _DELIMITERS if mark.encode() in text]
    samples = [sample for sample in samples if sample.width > 1 and not _is_one_column(sample)]
    most = max((sample.share for sample in samples), default=0)
    samples = [sample for sample in samples if sample.share >= 0.7 * most]
    best = max(samples, key=_Sample.merit) if samples else _Sample(text, _NO_DELIMITER, is_final)
    if not best.rows or (spaced := _Sample(text, " ", is_final)).width < 2:
        return best
    # Spaces also occur inside cells, so they must explain the rows much better.
    if samples:
        is_better = spaced.share >= best.share and spaced.values > best.values + 0.3
    else:
        is_quoted = spaced.share > 0.6 and spaced.rows[0].record.raw.startswith(b'"')
        is_better = is_quoted or spaced.values > best.values
    return spaced if is_better else best


def _is_one_column(sample: _Sample) -> bool:
    """Under a heading of one cell, rows such as 1,5 are numbers with decimal commas."""
    is_number = (kind_of(row.record.raw.decode()) == Kind.NUMBER for row in sample.regular)
    return sample.splitter.delimiter == b"," and len(sample.rows[0].cells) == 1 and all(is_number)


def _is_enough(sample: _Sample) -> bool:
    """Whether a slow pipe has shown a row of data, and not only titles and a header."""
    last = sample.rows[-1]
    values = sum(kind in (Kind.NUMBER, Kind.TIME) for kind in last.kinds)
    if len(last.cells) != sample.width or 2 * last.filled <= sample.width:
        return False
    if values == sample.width:
        return True
    alike = [row for row in sample.rows if len(row.cells) >= last.filled <= row.filled]
    return len(alike) > 1 and (sample.width > 1 or len(alike) >= _FEWEST_ROWS)


def _split_off_header(
    sample: _Sample, options: ReadOptions, line: int
) -> tuple[_Row | None, list[_Row]]:
    rows = sample.rows
    at = 0 if options.skip_lines is not None else _table_start(sample)
    first, rest = rows[at], rows[at + 1 :]
    has_header = options.header
    if has_header is None:
        body = [row.cells for row in rest if len(row.cells) == sample.width]
        has_header = is_header(first.cells, body)
    if has_header is None:
        raise DataError(
            f"line {line + first.record.line} may be a header or a row "
            "of data. Pass --header or --no-header."
        )
    return (first, rest) if has_header else (None, rows[at:])


def _table_start(sample: _Sample) -> int:
    """The index of the header, or else of the first row of data. Titles and notes come before."""
    rows, width = sample.rows, sample.width
    columns = value_columns([row.kinds for row in sample.regular])
    fills = sorted(row.filled for row in sample.regular)
    usual, most = fills[len(fills) // 2], fills[-1]

    def is_data(row: _Row) -> bool:
        if len(row.cells) != width or row.record.is_comment or 2 * row.filled <= usual:
            return False
        return 2 * sum(row.kinds[at] in (Kind.NUMBER, Kind.TIME) for at in columns) > len(columns)

    def may_be_header(row: _Row) -> bool:
        if row.record.is_comment:
            return len(row.cells) == width
        return usual < 2 * row.filled and row.filled <= width and len(row.cells) >= usual - 1

    def merit(at: int) -> tuple[int, bool, bool]:
        row = rows[at]
        return min(row.filled, most), len(row.cells) == width, not row.record.is_comment

    # A note such as "Printed,2024-03-05" can pass for data, but not above a full row of names.
    top = next(at for at, row in enumerate(rows) if row.filled >= most)
    if top >= _MOST_NOTES or not columns or set(rows[top].kinds) != {Kind.TEXT}:
        top = 0
    first_data = next((at for at in range(top, len(rows)) if is_data(rows[at])), len(rows))
    if fitting := [at for at in range(first_data) if may_be_header(rows[at])]:
        return max(fitting, key=merit)
    # Under a header that is too wide, every row is rejected with its count of cells.
    above = [at for at in range(first_data) if not rows[at].record.is_comment]
    return max((at for at in above if rows[at].filled > width > 1), default=first_data % len(rows))


def _names(header: _Row, rows: list[_Row], width: int) -> list[str]:
    names = list(header.cells)
    # numpy.savetxt puts "# " before its header, but "# of rooms" is a name.
    if re.fullmatch(r"# \S+", names[0]) and all(Kind.TEXT not in row.kinds for row in rows):
        names[0] = names[0][2:]
    used = max((at + 1 for row in rows for at, cell in enumerate(row.cells) if cell), default=0)
    # R's write.table gives its row names no heading.
    if len(names) + 1 == used == width:
        is_quoted = all(row.record.raw.startswith(b'"') for row in [header, *rows])
        if is_quoted or [row.cells[0] for row in rows[:3]] == ["1", "2", "3"]:
            return ["", *names]
    while len(names) > max(used, 1) and not names[-1]:
        names.pop()
    return names


def _margin(names: list[str], rows: list[_Row]) -> int:
    for at, name in enumerate(names[:-1]):
        cells = [row.cells[at] for row in rows if at < len(row.cells)]
        is_index = at == 0 and all(map(str.isdigit, cells))
        if name not in ("", "Unnamed: 0") or (any(cells) and not is_index):
            return at
    return len(names) - 1
