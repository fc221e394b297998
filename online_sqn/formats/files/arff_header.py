"""The attributes that an ARFF file declares, and how its values are split and quoted."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from online_sqn import limits
from online_sqn.errors import DataError, LimitError
from online_sqn.formats.cells import trim
from online_sqn.formats.columns import check_distinct, check_name

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_BETWEEN_COMMAS = re.compile(rf"\s*+({_QUOTED}|[^,]*+)\s*+,")
_TOKEN = re.compile(rf"{_QUOTED}|[^\s,]++")
_BEFORE_COMMENT = re.compile(rf"(?:(?<![^\s,{{])(?:{_QUOTED})|[^%]|(?<=[^\s'\"}}])%)*+")
_ESCAPE = re.compile(r"\\(.)")
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t"}
_ATTRIBUTE = re.compile(rf"@attribute\s++({_QUOTED}|[^\s{{]++)\s*+(.+)", re.IGNORECASE)
_JAVA_FIELD = re.compile(r"'([^']*)'|([A-Za-z])\2*|%")
_AS_STRPTIME = {"yyyy": "%Y", "yy": "%y", "MMMM": "%B", "MMM": "%b", "MM": "%m", "M": "%m"} | {
    "dd": "%d",
    "d": "%d",
    "HH": "%H",
    "H": "%H",
    "hh": "%I",
    "h": "%I",
    "a": "%p",
    "mm": "%M",
    "ss": "%S",
    "SSS": "%f",
    "Z": "%z",
    "XXX": "%z",
    "EEE": "%a",
}


class AttributeType(NamedTuple):
    omitted: str | None
    """The value where a sparse row gives none."""
    nominal_values: tuple[str, ...] = ()
    date_format: str | None = None
    """As `strptime` takes it."""

    @property
    def is_numeric(self) -> bool:
        """An indicator is the same to a model whether it is called a number or a category."""
        return self.omitted == "0" and self.nominal_values in ((), ("0", "1"))

    def iso_date(self, cell: str) -> str:
        """The declared format settles whether the day or the month is first."""
        try:
            moment = dt.datetime.strptime(cell, self.date_format or "")
        except (ValueError, re.error):
            return cell
        has_time = "%H" in (self.date_format or "") or "%I" in (self.date_format or "")
        return (moment if has_time else moment.date()).isoformat()


def read_attributes(lines: Iterator[tuple[int, str]]) -> dict[str, AttributeType]:
    """Takes the numbered lines up to and including @data."""
    names: list[str] = []
    types: list[AttributeType] = []
    for number, line in lines:
        if line.lower().startswith("@data") and names:
            check_distinct(names)
            return dict(zip(names, types, strict=True))
        if match := _ATTRIBUTE.fullmatch(line):
            names.append(trim(unquote(match[1])) or f"column_{len(names) + 1}")
            check_name(names[-1])
            if (kind := _type_of(match[2])) is None:
                raise DataError(
                    f"line {number}: the type {match[2][:40]!r} cannot be read. "
                    "Use numeric, string, date or a list of values in braces."
                )
            types.append(kind)
            if len(names) > limits.SPARSE_COLUMNS:
                raise LimitError(f"it has more than {limits.SPARSE_COLUMNS:,} attributes.")
        # The last two are KEEL's, whose files are otherwise ARFF.
        elif not line.lower().startswith(("@relation", "@input", "@output")):
            raise DataError(f"line {number} is not @attribute NAME TYPE, but comes before @data.")
    raise DataError("the ARFF header has no @data line: the file is cut short.")


@lru_cache(maxsize=256)
def _type_of(text: str) -> AttributeType | None:
    lower = text.lower()
    if re.match(r"(?:numeric|real|integer)\b", lower):
        return AttributeType("0")
    if text.startswith("{") and text.endswith("}"):
        values = tuple(map(unquote, split_at_commas(text[1:-1])))
        return AttributeType(values[0], values)
    if re.match(r"date\b", lower):
        return AttributeType(None, date_format=_strptime_format(unquote(text[4:].strip())))
    return AttributeType(None) if lower == "string" else None


def _strptime_format(java: str) -> str | None:
    """None for a pattern with no year or an unusual field. Its dates are read as they are."""
    try:
        pattern = _JAVA_FIELD.sub(lambda field: field[1] or _AS_STRPTIME[field[0]], java)
    except KeyError:
        return None
    return pattern if "%y" in pattern.lower() else None


def without_comment(line: str) -> str:
    if "%" in line and (match := _BEFORE_COMMENT.match(line)):
        line = match[0]
    return line.strip(" \t\x1a\0")


def split_at_commas(text: str) -> list[str]:
    cells = _BETWEEN_COMMAS.findall(f"{text},") if _has_quote(text) else text.split(",")
    return [cell.strip() for cell in cells]


def split_at_commas_and_spaces(text: str) -> list[str]:
    return _TOKEN.findall(text) if _has_quote(text) else text.replace(",", " ").split()


def unquote(cell: str) -> str:
    if len(cell) < 2 or cell[0] not in "'\"" or cell[-1] != cell[0]:
        return cell
    return _ESCAPE.sub(lambda escape: _ESCAPED.get(escape[1], escape[1]), cell[1:-1])


def _has_quote(text: str) -> bool:
    return "'" in text or '"' in text
