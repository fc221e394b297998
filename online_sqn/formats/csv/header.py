"""Telling a header from a row of data."""

from __future__ import annotations

import re
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from itertools import pairwise

from online_sqn.formats.cells import rules_for
from online_sqn.formats.options import DEFAULTS

_RULES = rules_for(DEFAULTS, marks=".,")
_PLAIN_NUMBERS = re.compile(r"(?:-?[0-9]{1,15}+(?:\.[0-9]{1,30}+)?(?:e-[0-9]{1,3}+)?\n)++")
_TIME = re.compile(r"\d{1,4}[-/.:]\d\d?(?:[-/.:]\d[-+/.:\d TZAPMapm]*)?")


class Kind(IntEnum):
    MISSING = 0
    NUMBER = 1
    TIME = 2
    TEXT = 3


@lru_cache(maxsize=2**15)
def _kind_of_short(cell: str) -> Kind:
    value = _RULES.read(cell)
    if isinstance(value, float):
        return Kind.NUMBER if value == value else Kind.MISSING
    if cell.isdigit():
        return Kind.NUMBER
    return Kind.TIME if _TIME.fullmatch(cell) else Kind.TEXT


def kind_of(cell: str) -> Kind:
    return _kind_of_short(cell) if len(cell) < 100 else Kind.TEXT


def kinds_of(row: Sequence[str]) -> list[Kind]:
    """A row of plain numbers, which may have thousands, is matched at once."""
    text = "\n".join([*row, ""])
    if text.count("\n") == len(row) and _PLAIN_NUMBERS.fullmatch(text):
        return [Kind.NUMBER] * len(row)
    return list(map(kind_of, row))


def value_columns(rows: Sequence[Sequence[Kind]]) -> list[int]:
    """The columns that hold mostly numbers or times, in rows of one width."""
    indices = []
    for at, kinds in enumerate(zip(*rows, strict=True)):
        values = kinds.count(Kind.NUMBER) + kinds.count(Kind.TIME)
        if values and values >= kinds.count(Kind.TEXT):
            indices.append(at)
    return indices


def is_header(first: Sequence[str], body: Sequence[Sequence[str]]) -> bool | None:
    """None where it cannot be told. The rows of `body` have one width."""
    kinds = list(map(kind_of, first))
    if any(row != first for row in body):
        body = [row for row in body if row != first]  # joined files repeat their header
    if not body or len(first) < len(body[0]):
        return Kind.TEXT in kinds and kinds.count(Kind.TEXT) >= kinds.count(Kind.NUMBER)
    columns = list(zip(*body, strict=True))
    indices = value_columns(list(map(kinds_of, body)))
    # A word that comes again further down, such as "unknown", is no heading.
    words = [at for at in indices if kinds[at] == Kind.TEXT and first[at] not in columns[at]]
    times = [at for at in indices if kinds[at] == Kind.TIME]
    words += [at for at in times if Kind.TIME not in map(kind_of, columns[at])]
    values = sorted({at for at in indices if kinds[at] in (Kind.NUMBER, Kind.TIME)} - set(words))
    if _are_headings([first[at] for at in values], [columns[at] for at in values]):
        return True
    if words:
        return (
            True if 2 * len(words) >= len(values) or _rise([first[at] for at in values]) else None
        )
    if values:
        return False
    repeated = sum(cell in column for cell, column in zip(first, columns, strict=False) if cell)
    return not repeated or (False if 2 * repeated > sum(map(bool, first)) else None)


def _rise(cells: Sequence[str]) -> bool:
    """Whether cells could be a scale, such as wavelengths, along the top of a table."""
    numbers = [_RULES.read(cell) for cell in cells]
    if not all(isinstance(number, float) for number in numbers):
        return False
    steps = [float(b) - float(a) for a, b in pairwise(numbers)]
    return all(step > 0 for step in steps) or all(step < 0 for step in steps)


def _are_headings(cells: Sequence[str], columns: Sequence[Sequence[str]]) -> bool:
    """Whether numbers are the 0, 1, 2… of a frame without names, or years above other figures."""
    if len(cells) < 2 or not all(cell.isascii() and cell.isdigit() for cell in cells):
        return False
    numbers = list(map(int, cells))
    if numbers == list(range(len(numbers))):
        counts = all(cell.isdigit() for column in columns for cell in column)
        return len(numbers) > 3 or not counts
    is_year = re.compile(r"(?:19|20)\d\d").fullmatch
    below = [cell for column in columns for cell in column]
    few_below = 2 * sum(map(bool, map(is_year, below))) < len(below)
    return all(map(is_year, cells)) and _rise(cells) and few_below
