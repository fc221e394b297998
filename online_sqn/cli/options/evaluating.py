"""Options with which `evaluate` splits its rows, and compares two models."""

from __future__ import annotations

import click

from online_sqn.cli.options.common import count, options


def _not_empty(_: click.Context, __: click.Parameter, value: str | None) -> str | None:
    """An unset shell variable must not pass for leaving the option out."""
    if value == "":
        raise click.BadParameter("It is empty.")
    return value


by_option = click.option(
    "--by",
    metavar="COLUMN",
    callback=_not_empty,
    help="Also score the rows of each value of this column, worst first.",
)

against_options = options(
    click.option(
        "--against",
        metavar="STORE",
        callback=_not_empty,
        help="Compare with this store or saved model, on the same rows.",
    ),
    count("--against-version", "Compare with this version of --against, or else of STORE."),
)
