"""What a user can say about input that does not say it itself."""

from __future__ import annotations

import codecs
from dataclasses import dataclass, field, replace

from online_sqn.errors import OptionError
from online_sqn.features.columns.schema import Schema
from online_sqn.formats.file_formats import FORMATS

_MOST_EXPECTED = 16
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """None means detect."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    labels: str | None = None
    """The file that holds the labels of an IDX or .npy file."""
    keep_text: tuple[str, ...] = ()
    """Columns delivered as text, exactly as written."""
    schema_registry: str | None = field(default=None, repr=False)
    """A URL, which may hold a password."""
    skip_lines: int | None = None
    """Lines above a CSV table, or rows above the table in a sheet."""
    sheet: str | None = None
    """A workbook's sheet, by its name or its number from 1."""
    not_na: tuple[str, ...] = ()
    """Spellings such as NA that are real values here, and not missing ones."""
    learned_decimal: str | None = None
    """The model's decimal mark, for input that does not show its own."""
    expected: tuple[str, ...] = ()
    """Columns that tell the table from others in a workbook: the target and the model's."""
    categories: frozenset[str] = frozenset()
    """Columns of which a batch must tell how each number was written."""
    as_format_2: bool = False
    """Whether to give the cells that a model of format 1 or 2 has learned, and knows files by."""

    def for_model(self, schema: Schema, target: str | None = None) -> ReadOptions:
        """These options, with what a model's schema says of how its rows are read."""
        return replace(
            self,
            not_na=tuple(dict.fromkeys((*self.not_na, *schema.not_missing))),
            learned_decimal=schema.decimal,
            expected=(*filter(None, [target]), *schema.used[:_MOST_EXPECTED]),
            categories=self.categories | schema.categories,
            as_format_2=schema.reads_as_format_2,
        )

    def __post_init__(self) -> None:
        object.__setattr__(self, "keep_text", tuple(self.keep_text))
        object.__setattr__(self, "not_na", tuple(self.not_na))
        if not all(map(str.strip, self.not_na)):
            raise OptionError("--not-na needs a text. An empty cell is always missing.")
        if self.format is not None and self.format not in FORMATS:
            raise OptionError(
                f'--input-format "{self.format}" is unknown. Choose from {", ".join(FORMATS)}.'
            )
        if self.decimal not in (None, ".", ","):
            raise OptionError(f'--decimal must be "." or ",", not "{self.decimal}".')
        if self.skip_lines is not None and self.skip_lines < 0:
            raise OptionError(f"--skip-lines must be 0 or more, not {self.skip_lines}.")
        if self.delimiter is not None:
            object.__setattr__(self, "delimiter", _delimiter(self.delimiter))
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                raise OptionError(
                    f'--encoding "{self.encoding}" is unknown. Try utf-8, utf-16, cp1252 or gbk.'
                ) from None


def _delimiter(given: str) -> str:
    delimiter = _DELIMITER_NAMES.get(given.lower(), given)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise OptionError(
            f'--delimiter must be one ASCII character other than a quote, "tab" or "space", '
            f"not {given!r}."
        )
    return delimiter


DEFAULTS = ReadOptions()
