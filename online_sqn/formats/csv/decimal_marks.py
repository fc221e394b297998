"""Whether 1.234 in a CSV file is about one or about a thousand."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping

import pyarrow as pa
import pyarrow.compute as pc

from online_sqn.batch import Texts
from online_sqn.errors import DataError
from online_sqn.features.columns.numbers import parse_number
from online_sqn.formats.cells import trim

_MARKED = r"^[^\pL]*[.,]\d[^\pL]*(?:[eE][-+]?\d+\s*)?$"
_SHORT_WHOLE = re.compile(r"\s*-?[1-9]\d\d?\s*", re.ASCII)
_CLEAR = re.compile(r"-?[0-9]+([.,])(?:[0-9]{1,2}|[0-9]{4,})")
"""Thousands would have three digits after the mark."""
_ENOUGH_VOTES = 40
_ENOUGH_GROUPED = 8
_EITHER = "?"


class DecimalMarks:
    """Settled once, by the first rows that hold a number with a point or a comma."""

    def __init__(self, delimiter: bytes, given: str | None, learned: str | None) -> None:
        self.usual = given
        self._learned = learned
        self._delimiter = delimiter
        self._own: dict[str, str] = {}

    def of(self, column: str) -> str:
        """The marks to try, in order. A comma-separated file has no stray decimal commas."""
        mark = self._own.get(column, self.usual)
        if mark == ",":
            return ",."
        return "." if self._delimiter == b"," else ".,"

    def settle(self, columns: Mapping[str, Texts], may_wait: bool) -> bool:
        """Whether these rows can be read now. If not, later rows may show what they mean."""
        spellings, own = {}, {}
        for name, marked in _marked(columns):
            spellings[name] = _spellings(marked)
            votes = Counter(spellings[name].values())
            # Beside 1,2,3 the cell 1,2 is a list.
            if votes["."] != votes[","] and votes[""] <= (votes["."] + votes[","]) / 4:
                own[name] = "." if votes["."] > votes[","] else ","
                if self._delimiter == b"," and own[name] == ".":
                    self.usual = "."
                    return True
        if own:
            votes = Counter(own.values())
            self.usual = max(",." if self._delimiter == b";" else ".,", key=votes.__getitem__)
            self._own = own
            return True
        unclear = {
            name: cells
            for name, found in spellings.items()
            if (cells := [cell for cell, mark in found.items() if mark == _EITHER])
        }
        if unclear and not may_wait:
            self.usual = self._without_proof(unclear, columns)
        return not unclear or not may_wait

    def _without_proof(self, unclear: dict[str, list[str]], columns: Mapping[str, Texts]) -> str:
        if self._learned is not None:
            return self._learned
        if self._delimiter == b",":
            return "."
        wholes = {name: _short_wholes(columns[name]) for name in unclear}
        for name, cells in unclear.items():
            # Many such as 1.234 beside 950 are thousands, but 10.125 beside 11 may be eighths.
            largest = max(abs(parse_number(cell.replace(",", "."), ".") or 0) for cell in cells)
            if len(cells) >= _ENOUGH_GROUPED and max(wholes[name], default=0) > 2 * largest:
                return "," if "." in cells[0] else "."
        for name, cells in unclear.items():
            doubtful = len(cells) >= _ENOUGH_GROUPED and wholes[name]
            if "," in cells[0] or self._delimiter == b";" or doubtful:
                raise DataError(
                    f'column "{name}" holds numbers such as "{cells[0]}", which may have decimals '
                    'or thousands. Pass --decimal "." or --decimal "," to name the decimal mark.'
                )
        return "."


def _marked(columns: Mapping[str, Texts]) -> Iterator[tuple[str, Texts]]:
    """The cells that may be numbers with a point or a comma, in the columns that have any."""
    if not columns:
        return iter(())
    # In one search, since compiling the pattern takes a millisecond each time.
    cells = pa.concat_arrays(list(columns.values()))
    is_marked = pc.match_substring_regex(cells, _MARKED)
    counts = is_marked.to_numpy(zero_copy_only=False).reshape(len(columns), -1).sum(axis=1)
    marked, ends = cells.filter(is_marked), counts.cumsum().tolist()
    spans = zip(columns, counts.tolist(), ends, strict=True)
    return ((name, marked[end - count : end]) for name, count, end in spans if count)


def _short_wholes(cells: Texts) -> list[int]:
    return [abs(int(text)) for text in cells.unique().to_pylist() if _SHORT_WHOLE.fullmatch(text)]


def _spellings(cells: Texts) -> dict[str, str]:
    """For cells with a point or a comma, the decimal mark with which each is a number."""
    found: dict[str, str] = {}
    votes = 0
    for text in map(trim, dict.fromkeys(cells.to_pylist())):
        if clear := _CLEAR.fullmatch(text):
            marks = clear[1]
        else:
            marks = "".join(mark for mark in ".," if parse_number(text, mark) is not None)
        found[text] = _EITHER if len(marks) == 2 else marks
        votes += len(marks) < 2
        if votes >= _ENOUGH_VOTES:
            break
    return found
