"""The zero-padded codes of an .xlsx sheet. The library gives their numbers, and no formats."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterator
from functools import cache
from zipfile import ZipFile

from online_sqn.formats.files.workbook_markup import Attributes, Row, tags
from online_sqn.formats.files.workbook_padding import Padding, Section, condition_in, pads, shown

_TOKEN = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\_*].|.', re.DOTALL)
_UNQUOTED_LITERALS = frozenset("$-+/():!^&'~{}<>= ")
_IMPLIED_CONDITIONS = {2: [(">=", 0.0)], 3: [(">", 0.0), ("<", 0.0)]}
"""Sections are for positive numbers, negative ones and zero, unless they say otherwise."""


def with_codes(rows: Iterator[Row], archive: ZipFile, sheet: str, left: int) -> Iterator[Row]:
    """`rows` start at the top of the sheet, and at its column `left`."""
    book = _related(archive, "", "officeDocument")
    styles = _related(archive, book, "styles") if book.endswith(".xml") else ""
    formats = _padding_formats(archive, styles) if styles else {}
    if not formats:
        yield from rows
        return
    cells = _cells_in(formats, archive, _sheet_member(archive, book, sheet))
    cell = next(cells, None)
    for number, row in enumerate(rows):
        while cell is not None and cell[0] <= number:
            cell_row, column, sections = cell
            if cell_row < number:
                raise ValueError("its rows are out of order")
            if 0 <= column - left < len(row):
                row[column - left] = shown(row[column - left], sections)
            cell = next(cells, None)
        yield row


def parse_format(code: str) -> list[Section]:
    """The sections of a format code that apply to numbers."""
    parts: list[list[str]] = [[]]
    for token in _TOKEN.findall(code):
        if token == ";":
            parts.append([])
        else:
            parts[-1].append(token)
    parts = [tokens for tokens in parts[:3] if "@" not in tokens]
    implied = iter(_IMPLIED_CONDITIONS.get(len(parts), ()))
    sections = []
    for tokens in parts:
        brackets = "".join(token for token in tokens if token.startswith("["))
        usual = next(implied, None)
        sections.append(Section(condition_in(brackets) or usual, _padding(tokens)))
    return sections


def _padding(tokens: list[str]) -> Padding | None:
    places = ""
    literals: dict[int, str] = {}  # by the number of places to their left
    for token in tokens:
        if token in ("0", "#"):
            places += token
        elif token[0] in '"\\' or token in _UNQUOTED_LITERALS:
            text = token[1:-1] if token[0] == '"' else token[-1]
            literals[len(places)] = literals.get(len(places), "") + text
        elif token[0] not in "[_*":  # colours, locales and alignment show no text
            return None
    prefix = literals.pop(0, "")
    separators = {len(places) - before: text for before, text in literals.items()}
    return Padding.of(len(places.lstrip("#")), prefix, separators)


def _padding_formats(archive: ZipFile, styles: str) -> dict[int, list[Section]]:
    """By the index of each cell style that pads. No built-in format does."""
    codes: dict[str, str] = {}
    used: list[str] = []
    group = ""
    for name, attributes in _start_tags(archive, styles):
        if name in ("numFmts", "cellStyleXfs", "cellXfs", "dxfs"):
            group = name
        elif name == "numFmt" and group == "numFmts":
            codes[attributes.get("numFmtId", "")] = attributes.get("formatCode", "")
        elif name == "xf" and group == "cellXfs":
            used.append(attributes.get("numFmtId", "0"))
    formats = {key: parse_format(code) for key, code in codes.items()}
    return {at: formats[key] for at, key in enumerate(used) if pads(formats.get(key, []))}


def _cells_in(
    formats: dict[int, list[Section]], archive: ZipFile, member: str
) -> Iterator[tuple[int, int, list[Section]]]:
    """The row, the column and the format of each cell that has one of these styles."""
    row = -1
    column = -1
    for name, attributes in _start_tags(archive, member):
        # A row or a cell that does not give its place follows the one before.
        if name == "row":
            row = int(attributes["r"]) - 1 if "r" in attributes else row + 1
            column = -1
        elif name == "c":
            letters = attributes.get("r", "").rstrip("0123456789")
            column = _column_index(letters) if letters else column + 1
            sections = formats.get(int(attributes.get("s") or 0))
            if sections is not None:
                yield row, column, sections


@cache
def _column_index(letters: str) -> int:
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _sheet_member(archive: ZipFile, book: str, sheet: str) -> str:
    members = {link["Id"]: member for link, member in _links(archive, book)}
    for name, attributes in _start_tags(archive, book):
        if name == "sheet" and attributes.get("name") == sheet:
            return next(members[value] for key, value in attributes.items() if key.endswith(":id"))
    raise ValueError("a sheet is not listed")


def _related(archive: ZipFile, source: str, kind: str) -> str:
    """The member of this kind that `source` links to, or "" if there is none."""
    links = _links(archive, source)
    return next((member for link, member in links if link["Type"].endswith(f"/{kind}")), "")


def _links(archive: ZipFile, source: str) -> Iterator[tuple[Attributes, str]]:
    """Each relationship of a member, or for "" of the whole archive, and the member it names."""
    # Writers differ in the case of names, and in the direction of slashes.
    members = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
    folder, file = posixpath.split(source.replace("\\", "/").lower())
    listing = members.get(posixpath.join(folder, "_rels", f"{file}.rels"))
    if listing is None:
        return
    for name, link in _start_tags(archive, listing):
        if name == "Relationship":
            target = link["Target"].replace("\\", "/").lower()
            path = posixpath.normpath(posixpath.join(folder, target)).lstrip("/")
            member = members.get(path) or members.get(target)
            if member is not None:
                yield link, member


def _start_tags(archive: ZipFile, member: str) -> Iterator[tuple[str, Attributes]]:
    """Without the namespace prefix, which only some writers use."""
    for name, attributes in tags(archive, member):
        if attributes is not None:
            yield name.rpartition(":")[2], attributes
