"""Streaming the XML inside a workbook, for what the library does not report."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeAlias
from xml.parsers import expat
from zipfile import ZipFile

Attributes: TypeAlias = dict[str, str]
Row: TypeAlias = list[object]

_CHUNK_BYTES = 2**16


def tags(archive: ZipFile, member: str) -> Iterator[tuple[str, Attributes | None]]:
    """Each tag's name as written, and its attributes. An end tag has None for those."""
    found: list[tuple[str, Attributes | None]] = []
    parser = expat.ParserCreate()
    parser.StartElementHandler = lambda name, attributes: found.append((name, attributes))
    parser.EndElementHandler = lambda name: found.append((name, None))
    with archive.open(member) as file:
        while chunk := file.read(_CHUNK_BYTES):
            parser.Parse(chunk)
            yield from found
            found.clear()
    parser.Parse(b"", True)
    yield from found


def words_in(archive: ZipFile, member: str, words: set[bytes]) -> set[bytes]:
    """Those of the words that occur, which is far quicker to find out than to parse the XML."""
    found: set[bytes] = set()
    overlap = max(map(len, words))
    text = b""
    with archive.open(member) as file:
        while found != words and (chunk := file.read(_CHUNK_BYTES)):
            text = text[-overlap:] + chunk
            found.update(word for word in words if word in text)
    return found


class Merges:
    """Cells merged down a column each get the value. Those merged across, as titles are, do not."""

    def __init__(self) -> None:
        self._starting: dict[int, list[tuple[int, int]]] = {}
        self._carried: dict[int, tuple[int, object]] = {}

    def add(self, column: int, top: int, bottom: int) -> None:
        self._starting.setdefault(top, []).append((column, bottom))

    def fill(self, number: int, row: Row) -> None:
        """Call this for each row in turn."""
        for column, bottom in self._starting.pop(number, ()):
            if 0 <= column < len(row):
                self._carried[column] = bottom, row[column]
        for column, (bottom, cell) in self._carried.items():
            if number <= bottom:
                row[column] = cell
