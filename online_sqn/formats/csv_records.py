"""Splitting CSV text into records and cells, with quotes as they are really written."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from online_sqn import limits
from online_sqn.formats.text import TOO_LONG

BLANK = b" \t\x1a\0"

_MOST_CELLS = 2 * limits.COLUMNS
_STANDARD, _BACKSLASH = range(2)
_QUOTED = rb'(?:[^"]++|"")*+'
_ESCAPED = rb'(?:[^"\\]++|\\.|"")*+'  # as Spark and MySQL write it
_ESCAPE = re.compile(rb'\\(["\\])|"(")')


class Record(NamedTuple):
    line: int
    """Counted from 0 at the start of the text."""
    start: int
    raw: bytes
    cells: list[bytes] | None
    """None where a quote is left open."""

    @property
    def is_comment(self) -> bool:
        """A first cell such as #FF0000, or a heading of #, makes none."""
        is_alone = self.cells is None or len(self.cells) == 1
        return self.raw.startswith(b"#" if is_alone else (b"# ", b"##"))


class Splitter:
    """A space as the delimiter stands for any run of spaces and tabs."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter.encode()
        self._is_spaced = delimiter == " "
        gap = rb" \t" if self._is_spaced else re.escape(self.delimiter)
        end = rb"([ \t]*+\n|[ \t]++)" if self._is_spaced else rb" *+([%s\n])" % gap
        self._cells = [
            re.compile(rb'(?: *+"(%s)"| *+(?!")([^%s\n]*+))%s' % (inside, gap, end), re.DOTALL)
            for inside in (_QUOTED, _ESCAPED)
        ]
        self._open = [
            re.compile(rb' *+"%s\Z' % inside, re.DOTALL) for inside in (_QUOTED, _ESCAPED)
        ]

    def records(self, text: bytes, width: int | None, is_final: bool) -> Iterator[Record]:
        """Unless the text is final, stops before a record whose quote may yet be closed."""
        start = line = 0
        while start < len(text):
            end = text.index(b"\n", start) + 1
            raw = text[start : end - 1]
            if b'"' not in raw:
                yield Record(line, start, raw, self._plain(raw))
                line += 1
            else:
                found = self._quoted(text, start, end, width, is_final)
                if found is None:
                    return
                cells, end = found
                yield Record(line, start, text[start : end - 1], cells)
                line += text.count(b"\n", start, end)
            start = end

    def _plain(self, line: bytes) -> list[bytes]:
        return line.split(None if self._is_spaced else self.delimiter, _MOST_CELLS)

    def _quoted(
        self, text: bytes, start: int, end: int, width: int | None, is_final: bool
    ) -> tuple[list[bytes] | None, int] | None:
        """The cells and the end of the record that starts on this line, or None to wait."""
        dialects = (_STANDARD, _BACKSLASH) if b'\\"' in text[start:end] else (_STANDARD,)
        on_line = [self._split(dialect, text, start, end) for dialect in dialects]
        if whole := [(cells, at) for cells, at, is_whole in on_line if is_whole]:
            return next((found for found in whole if fits(found[0], width)), whole[0])
        # Several lines make a record only if it has the table's width. Otherwise the quote
        # is a stray one, and must not swallow the rows after it.
        reach = start + limits.QUOTED_BYTES
        for dialect in (_STANDARD, _BACKSLASH):
            cells, at, is_whole = self._split(dialect, text, start, reach)
            if is_whole and fits(cells, width) and text.find(TOO_LONG, start, at) < 0:
                return cells, at
            may_close = not is_whole and not is_final and len(text) < reach
            if may_close and self._open[dialect].match(text, at):
                return None
        # Quotes that are only text, as in `"Big" Store` or a tab-separated file without quoting.
        is_text = text.count(b'"', start, end) % 2 == 0 or self.delimiter == b"\t"
        return self._plain(text[start : end - 1]) if is_text else None, end

    def _split(
        self, dialect: int, text: bytes, at: int, stop: int
    ) -> tuple[list[bytes], int, bool]:
        cells: list[bytes] = []
        while len(cells) <= _MOST_CELLS and (match := self._cells[dialect].match(text, at, stop)):
            quoted, plain, end = match.groups()
            if quoted is None:
                cells.append(plain)
            elif dialect == _BACKSLASH:
                cells.append(_ESCAPE.sub(rb"\1\2", quoted))
            else:
                cells.append(quoted.replace(b'""', b'"'))
            at = match.end()
            if end.endswith(b"\n"):
                return cells, at, True
        return cells, at, False


def fits(cells: list[bytes], width: int | None) -> bool:
    """Whether a record has the table's width, but for empty cells at its end."""
    return width is None or (len(cells) >= width and is_blank(cells[width:]))


def is_blank(cells: list[bytes]) -> bool:
    return not b"".join(cells).strip(BLANK)
