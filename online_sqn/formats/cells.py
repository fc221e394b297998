"""What one piece of text means: a number, a missing value or text. Every format asks here."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from online_sqn.batch import Texts
from online_sqn.features.columns.numbers import CURRENCY, EXACT_DIGITS, parse_number
from online_sqn.formats.options import ReadOptions

_MISSING_IN_ANY_CASE = frozenset(
    {"", "?", "-", "--", "–", "—", ".", "n/a", "n.a.", "null", "(null)", "<null>", "<na>", "-nan"}
    | {"#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
# In other cases these are sodium and two first names.
_MISSING = frozenset({"NA", "na", "NaN", "nan", "NAN", "NaT", "\\N"})
_INFINITIES = {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity")}

MAYBE_CLASSES = ("-", "NA", "na", "--", "–", "—", ".", "N/A", "n/a", "?", "null", "NULL", "Null")
"""Spellings of a missing value that could also name a class."""
# Such a cell is a NaN whose low bits say how it was spelled, as R's NA is. A warning can then
# quote it from any format, and nothing between the decoder and the warning need carry the text.
_TAGS = np.uint64(0x7FF8_0000_0005_1000) + np.arange(len(MAYBE_CLASSES), dtype=np.uint64)
_TAGGED_NAN = dict(zip(MAYBE_CLASSES, _TAGS.view(np.float64).tolist(), strict=True))

_PADDING = " \t\n\r\f\v\0\x1a\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"
_ACCOUNTING_ZERO = re.compile(rf"{CURRENCY} *-|- *{CURRENCY}")
# The spellings that Arrow can convert in bulk, to the same value as `parse_number`.
_PLAIN_NUMBER = {
    mark: rf"^-?(?:0|[1-9]\d{{0,{EXACT_DIGITS - 1}}})(?:[{mark}]\d+(?:[eE][-+]?\d+)?)?$"
    for mark in ".,"
}
_WORTH_VECTORISING = 64


def trim(text: str) -> str:
    text = text.strip(_PADDING)
    return text if text.isascii() else unicodedata.normalize("NFC", text)


class CellRules:
    """Reads cells. `marks` holds the decimal marks to try, in order."""

    def __init__(self, options: ReadOptions, marks: str, literal: bool) -> None:
        self.marks = marks
        self.literal = literal
        self.not_na = frozenset(map(trim, options.not_na))
        self._kept = frozenset(trim(name).casefold() for name in options.keep_text)

    def kept(self, names: Sequence[str]) -> list[int]:
        """The indices of the columns that are delivered as written."""
        if not self._kept:
            return []
        return [at for at, name in enumerate(names) if name.casefold() in self._kept]

    def read(self, text: str) -> float | str:
        """A number, NaN for a missing value, or text."""
        if self.literal:
            return text
        text = trim(text)
        lower = text.lower()
        if text in _MISSING or lower in _MISSING_IN_ANY_CASE:
            return text if text in self.not_na else _TAGGED_NAN.get(text, math.nan)
        if lower in ("true", "false"):
            return lower
        if _ACCOUNTING_ZERO.fullmatch(text):
            return 0.0
        if lower in _INFINITIES:
            return float(lower)
        for mark in self.marks:
            if (number := parse_number(text, mark)) is not None:
                return number
        return text

    def read_many(self, cells: Texts) -> tuple[NDArray[np.float64], Texts]:
        """`read` over an array: its numbers (NaN elsewhere) and its texts (null elsewhere)."""
        numbers = np.full(len(cells), np.nan)
        if self.literal:
            return numbers, cells
        rest = np.arange(len(cells))
        if len(cells) >= _WORTH_VECTORISING:
            cells = pc.ascii_trim_whitespace(cells)
            plain = pc.match_substring_regex(cells, _PLAIN_NUMBER[self.marks[0]]).fill_null(False)
            is_plain = plain.to_numpy(zero_copy_only=False)
            spelled = cells.filter(plain)
            if self.marks[0] == ",":
                spelled = pc.replace_substring(spelled, ",", ".")
            numbers[is_plain] = spelled.cast(pa.float64()).to_numpy()
            rest = np.flatnonzero(~is_plain)
            cells = cells.take(rest)
        distinct = cells.dictionary_encode(null_encoding="encode")
        values = [math.nan if t is None else self.read(t) for t in distinct.dictionary.to_pylist()]
        which = distinct.indices.to_numpy()
        numbers[rest] = np.array([math.nan if type(v) is str else v for v in values])[which]
        words = text_array([v if isinstance(v, str) else None for v in values])
        if words.null_count == len(words):
            return numbers, pa.nulls(len(numbers), pa.string())
        return numbers, spread(words, which, rest, len(numbers))


@lru_cache(maxsize=64)
def rules_for(options: ReadOptions, literal: bool = False, marks: str = "") -> CellRules:
    """`marks` are those that a file has shown. Otherwise the point is usual."""
    usual = ",." if options.learned_decimal == "," else "."
    return CellRules(options, options.decimal or marks or usual, literal)


def spelling_indices(numbers: NDArray[Any]) -> NDArray[np.intp]:
    """For each cell its index in MAYBE_CLASSES, or -1 if it was not spelled so."""
    tags = numbers.astype(np.float64, copy=False).view(np.uint64) - _TAGS[0]
    return np.where(tags < len(_TAGS), tags.astype(np.intp), -1)


def text_array(texts: Sequence[str | None]) -> Texts:
    try:
        return pa.array(texts, pa.string())
    except UnicodeEncodeError:  # half of a surrogate pair, as left by a clipped emoji
        return pa.array([t and t.encode(errors="replace").decode() for t in texts], pa.string())


def spread(texts: Texts, which: NDArray[Any], rows: NDArray[Any], length: int) -> Texts:
    """An array that holds `texts[which]` at `rows` and null elsewhere."""
    index = np.full(length, -1)
    index[rows] = which
    return texts.take(pa.array(index, mask=index < 0))
