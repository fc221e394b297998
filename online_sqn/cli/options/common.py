"""Building blocks for options, and printing results."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import click

Command: TypeAlias = Callable[..., Any]
Decorator: TypeAlias = Callable[[Command], Command]


class Number(click.FloatRange):
    """A range that refuses NaN, which passes every comparison."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if math.isnan(number := super().convert(value, param, ctx)):
            self.fail(f"{value} is not a number.", param, ctx)
        return number


class Lines(click.types.StringParamType):
    """In a variable, repeated values stand one to a line, since a value may have spaces."""

    def split_envvar_value(self, rv: str) -> list[str]:
        return [line for line in rv.splitlines() if line]


def repeatable(flag: str, *name: str, metavar: str, help: str) -> Decorator:
    return click.option(
        flag, *name, multiple=True, type=Lines(), metavar=metavar, help=f"{help} Repeatable."
    )


def options(*decorators: Decorator) -> Decorator:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def count(flag: str, help: str, least: int = 1, **more: Any) -> Decorator:
    shown = more.get("default") is not None
    kind = click.IntRange(min=least, max=more.pop("most", None))
    return click.option(flag, type=kind, metavar="N", help=help, show_default=shown, **more)


def choice(flag: str, *values: str, help: str, **more: Any) -> Decorator:
    shown = more.get("default") is not None
    return click.option(flag, type=click.Choice(values), help=help, show_default=shown, **more)


json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
version_option = count("--version", "Use this version, and not the pinned or newest one.")
na_value_option = repeatable("--na-value", metavar="CODE", help="A code for a missing value.")


def print_json(result: object) -> None:
    click.echo(json.dumps(_finite(result), allow_nan=False))


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
