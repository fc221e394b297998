"""Options that say how to read a source, and a topic in particular."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from online_sqn.cli.options.common import choice, count, options, repeatable
from online_sqn.cli.options.files import read_from, read_options

if TYPE_CHECKING:
    from online_sqn.sources.opening import SourceOptions

source_options = options(
    read_options,
    choice("--kafka-client", "python", "confluent", default="python", help="The Kafka library."),
    repeatable("--kafka-option", metavar="KEY=VALUE", help="A client setting."),
    count(
        "--batch-size",
        "The most rows in a batch. Unless it is given, a narrow model takes more from a topic.",
        default=2048,
        most=1_000_000,
    ),
)

stream_options = options(
    click.option("--group", metavar="NAME", help="The consumer group to share partitions in."),
    click.option(
        "--start",
        metavar="earliest|latest|TIME",
        help="Where a new store or group begins on a topic. A time is ISO 8601, by default in UTC.",
    ),
    click.option("--until-end", is_flag=True, help="Stop once the topic is drained."),
    choice("--on-gap", "fail", "continue", default="fail", help="If Kafka has lost unread rows."),
    repeatable(
        "--skip",
        metavar="FROM..TO|TOPIC/N:FIRST-LAST",
        help="Record times or offsets to leave out.",
    ),
)


def source_from(address: str, given: dict[str, Any]) -> SourceOptions:
    """Takes its options out of `given`."""
    from online_sqn.sources.opening import SourceOptions
    from online_sqn.sources.start import parse_start

    if given.get("start") is not None:
        given["start"] = parse_start(given["start"])
    settings = [text.partition("=") for text in given.pop("kafka_option")]
    if not all(key and equals for key, equals, _ in settings):
        # Not quoted back, since it may be a password.
        raise click.BadParameter("Each must be KEY=VALUE.", param_hint="'--kafka-option'")
    context = click.get_current_context(silent=True)
    origin = context.get_parameter_source("batch_size") if context else None
    given["batch_size_given"] = origin is not click.core.ParameterSource.DEFAULT
    names = given.keys() & SourceOptions.__dataclass_fields__
    return SourceOptions(
        address,
        read_from(given),
        kafka_settings={key.strip(): value for key, _, value in settings},
        **{name: given.pop(name) for name in names},
    )
