"""Options that say how to read a file."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from online_sqn.cli.options.common import choice, count, options, repeatable
from online_sqn.formats.file_formats import FORMATS

if TYPE_CHECKING:
    from online_sqn.formats.options import ReadOptions

read_options = options(
    choice("--input-format", *FORMATS, help="A file's format, if it is not detected."),
    click.option("--encoding", metavar="NAME", help="A text file's encoding, such as cp1252."),
    click.option("--delimiter", metavar="CHAR", help='What separates columns; also "tab".'),
    click.option("--decimal", metavar="MARK", help='The decimal mark: "." or ",".'),
    click.option("--header/--no-header", default=None, help="Whether the first row is names."),
    count("--skip-lines", "Lines above the table.", least=0),
    click.option("--sheet", metavar="NAME", help="A workbook's sheet, by name or number."),
    repeatable("--not-na", metavar="TEXT", help="A spelling such as NA or - that is a real value."),
    click.option(
        "--labels", metavar="FILE", help="The labels of an IDX or .npy file, or for --join-on."
    ),
    click.option(
        "--schema-registry", metavar="URL", help="For Avro, Protobuf and JSON Schema messages."
    ),
)


def read_from(given: dict[str, Any]) -> ReadOptions:
    """Takes its options out of `given`."""
    from online_sqn.formats.options import ReadOptions

    names = given.keys() & ReadOptions.__dataclass_fields__
    return ReadOptions(given.pop("input_format"), **{name: given.pop(name) for name in names})
