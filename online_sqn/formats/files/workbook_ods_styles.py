"""The cell styles of an .ods file that change what a cell means."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

from online_sqn.formats.files.workbook_padding import Padding, Section, condition_in, pads

_BODY = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}body"
_NUMBER = "{urn:oasis:names:tc:opendocument:xmlns:datastyle:1.0}"
_STYLE = "{urn:oasis:names:tc:opendocument:xmlns:style:1.0}"


class Styles(NamedTuple):
    """Cell styles, by name."""

    padded: dict[str, list[Section]]
    elapsed: set[str]
    """Those that show a time as a duration, such as [HH]:MM."""


def read_styles(archive: ZipFile) -> Styles:
    cell_styles: dict[str, Element] = {}
    formats: dict[str, Element] = {}
    for element in _definitions(archive):
        name = element.get(f"{_STYLE}name", "")
        if element.get(f"{_STYLE}family") == "table-cell":
            cell_styles[name] = element
        elif element.tag in (f"{_NUMBER}number-style", f"{_NUMBER}time-style"):
            formats[name] = element
    styles = Styles({}, set())
    for name in cell_styles:
        number_format = formats.get(_format_name(name, cell_styles))
        if number_format is None:
            continue
        if number_format.get(f"{_NUMBER}truncate-on-overflow") == "false":
            styles.elapsed.add(name)
        sections = _sections(number_format, formats)
        if pads(sections):
            styles.padded[name] = sections
    return styles


def _definitions(archive: ZipFile) -> Iterator[Element]:
    """The named elements that come before the sheets."""
    for member in ("styles.xml", "content.xml"):
        if member not in archive.namelist():
            continue
        with archive.open(member) as file:
            for event, element in iterparse(file, ("start", "end")):
                if element.tag == _BODY:
                    break
                if event == "end" and element.get(f"{_STYLE}name"):
                    yield element


def _format_name(style: str, cell_styles: dict[str, Element]) -> str:
    """A style that names no number format has its parent's."""
    seen = set()
    while style in cell_styles and style not in seen:
        seen.add(style)
        name = cell_styles[style].get(f"{_STYLE}data-style-name")
        if name is not None:
            return name
        style = cell_styles[style].get(f"{_STYLE}parent-style-name", "")
    return ""


def _sections(number_format: Element, formats: dict[str, Element]) -> list[Section]:
    sections = []
    for case in number_format.findall(f"{_STYLE}map"):
        condition = condition_in(case.get(f"{_STYLE}condition", ""))
        applied = formats.get(case.get(f"{_STYLE}apply-style-name", ""))
        sections.append(Section(condition, None if applied is None else _padding(applied)))
    return [*sections, Section(None, _padding(number_format))]


def _padding(number_format: Element) -> Padding | None:
    number = None
    prefix = ""
    suffix = ""
    for part in number_format:
        if part.tag == f"{_NUMBER}number":
            number = part
        elif part.tag == f"{_NUMBER}text" and number is None:
            prefix += part.text or ""
        elif part.tag == f"{_NUMBER}text":
            suffix += part.text or ""
    if number is None or _shows_an_amount(number):
        return None
    separators = {0: suffix}
    for embedded in number.findall(f"{_NUMBER}embedded-text"):
        position = int(embedded.get(f"{_NUMBER}position", "0"))
        separators[position] = separators.get(position, "") + (embedded.text or "")
    digits = int(number.get(f"{_NUMBER}min-integer-digits", "0"))
    return Padding.of(digits, prefix, separators)


def _shows_an_amount(number: Element) -> bool:
    return (
        number.get(f"{_NUMBER}decimal-places", "0") != "0"
        or number.get(f"{_NUMBER}grouping") == "true"
        or number.get(f"{_NUMBER}display-factor", "1") != "1"
    )
