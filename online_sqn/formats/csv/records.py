"""Splitting CSV text into records and cells, with quotes as they are really written."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from online_sqn import limits
from online_sqn.formats.files.text import TOO_LONG

BLANK = b" \t\x1a\0"

_MOST_CELLS = 2 * limits.COLUMNS
_STANDARD, _BACKSLASH = range(2)
_QUOTED = rb'(?:[^"]++|"")*+'
_ESCAPED = rb'(?:[^"\\]++|\\.|"")*+'  # as Spark and MySQL write it
_ESCAPE = re.compile(rb'\\(["\\])|"(")')
_DECORATION = re.compile(rb"(?=[-+=:|,; \t]++$).*?(?:---|===).*|\(\d+ rows?(?: affected)?\)")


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

    @property
    def is_decoration(self) -> bool:
        """A rule or a count of rows, as database shells print them."""
        return bool(_DECORATION.fullmatch(self.raw))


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
        start = line = searched = 0
        while start < len(text):
            end = text.index(b"\n", start) + 1
            raw = text[start : end - 1]
            cells = self._quoted(raw, width) if b'"' in raw else self._plain(raw)
            if cells is None and self._is_unquoted_row(raw, width):
                cells = self._plain(raw)
            # Text that made no record once is not searched again from each of its lines.
            if cells is None and start >= searched:
                cells, searched, may_close = self._spanning(text, start, width)
                if cells is not None:
                    end = searched
                elif may_close and not is_final:
                    return
            # Quotes that are only text, as in `"Big" Store` or an unquoted tab-separated file.
            if cells is None and (raw.count(b'"') % 2 == 0 or self.delimiter == b"\t"):
                cells = self._plain(raw)
            yield Record(line, start, text[start : end - 1], cells)
            line += text.count(b"\n", start, end)
            start = end

    def _plain(self, line: bytes) -> list[bytes]:
        return line.split(None if self._is_spaced else self.delimiter, _MOST_CELLS)

    def _is_unquoted_row(self, line: bytes, width: int | None) -> bool:
        """Tab-separated text is often written with no quoting, and may start with a quote."""
        cells = self._plain(line) if self.delimiter == b"\t" else []
        return len(cells) == width and not cells[-1].startswith(b'"')

    def _quoted(self, line: bytes, width: int | None) -> list[bytes] | None:
        dialects = (_STANDARD, _BACKSLASH) if b'\\"' in line else (_STANDARD,)
        tries = [self._split(dialect, line + b"\n", 0, len(line) + 1) for dialect in dialects]
        whole = [cells for cells, _, is_whole in tries if is_whole]
        return max(whole, key=lambda cells: fits(cells, width), default=None)

    def _spanning(
        self, text: bytes, start: int, width: int | None
    ) -> tuple[list[bytes] | None, int, bool]:
        """The cells of a record of several lines, where the search ended, and if more could help.

        Lines make a record only if it has the table's width. Otherwise the quote is a stray one,
        and must not swallow the rows after it.
        """
        reach, searched = start + limits.QUOTED_BYTES, start
        for dialect in (_STANDARD, _BACKSLASH):
            cells, at, is_whole = self._split(dialect, text, start, reach)
            if is_whole and fits(cells, width) and text.find(TOO_LONG, start, at) < 0:
                return cells, at, False
            if not is_whole and len(text) < reach and self._open[dialect].match(text, at):
                return None, at, True
            searched = max(searched, at)
        return None, searched, False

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
