"""Options that several commands take, and printing their results."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import click

if TYPE_CHECKING:
    from online_sqn.sources.opening import SourceOptions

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

_FORMATS = ("csv", "jsonl", "json", "parquet", "arrow", "npy", "idx", "libsvm")

source_options = options(
    choice("--input-format", *_FORMATS, help="A file's format, if it is not detected."),
    click.option("--encoding", metavar="NAME", help="A text file's encoding, such as cp1252."),
    click.option("--delimiter", metavar="CHAR", help='What separates columns; also "tab".'),
    click.option("--decimal", metavar="MARK", help='The decimal mark: "." or ",".'),
    click.option("--header/--no-header", default=None, help="Whether the first row is names."),
    count("--skip-lines", "Lines above the table.", least=0),
    click.option("--labels", metavar="FILE", help="The labels of an IDX or .npy file."),
    click.option("--schema-registry", metavar="URL", help="For Avro and JSON Schema messages."),
    choice("--kafka-client", "python", "confluent", default="python", help="The Kafka library."),
    repeatable("--kafka-option", metavar="KEY=VALUE", help="A client setting."),
    count("--batch-size", "The most rows in a batch.", default=2048, most=1_000_000),
)

stream_options = options(
    click.option("--group", metavar="NAME", help="The consumer group to share partitions in."),
    click.option("--until-end", is_flag=True, help="Stop once the topic is drained."),
    choice("--on-gap", "fail", "continue", default="fail", help="If Kafka has lost unread rows."),
    repeatable("--skip", metavar="TOPIC/N:FIRST-LAST", help="Offsets to pass."),
)


def source_from(address: str, given: dict[str, Any]) -> SourceOptions:
    """Takes its options out of `given`."""
    from online_sqn.formats.options import ReadOptions
    from online_sqn.sources.opening import SourceOptions

    def take(*names: str) -> dict[str, Any]:
        return {name: given.pop(name) for name in names if name in given}

    settings = [text.partition("=") for text in given.pop("kafka_option")]
    if not all(key and equals for key, equals, _ in settings):
        # Not quoted back, since it may be a password.
        raise click.BadParameter("Each must be KEY=VALUE.", param_hint="'--kafka-option'")
    read = take("encoding", "delimiter", "decimal", "header", "skip_lines", "labels")
    return SourceOptions(
        address,
        ReadOptions(format=given.pop("input_format"), **read, **take("schema_registry")),
        kafka_settings={key.strip(): value for key, _, value in settings},
        **take("kafka_client", "batch_size", "group", "until_end", "on_gap", "skip"),
    )


def print_json(result: object) -> None:
    click.echo(json.dumps(_finite(result), allow_nan=False))


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
