"""The commands that pass rows through: `predict`, `evaluate` and `produce`."""

from __future__ import annotations

from typing import Any, Literal

import click

from online_sqn.cli.options import common, evaluating, sources
from online_sqn.cli.process import set_up_memory, stop_on_signals

_decision_options = common.options(
    click.option(
        "--threshold",
        type=common.Number(0, 1),
        metavar="P",
        help="Of two classes, predict the positive one from this probability.  [default: 0.5]",
    ),
    click.option(
        "--positive",
        metavar="CLASS",
        help="The positive class.  [default: by name, as 1, true, yes or spam]",
    ),
)


@click.command(short_help="Predict every row of a source.")
@click.argument("store")
@click.argument("source")
@click.option(
    "--output",
    "-o",
    metavar="FILE|kafka://…",
    help="CSV, or by its extension JSON Lines or Parquet.  [default: CSV on standard output]",
)
@common.repeatable("--id", "ids", metavar="COLUMN", help="Carry it along.")
@click.option("--probabilities", is_flag=True, help="Add each class's probability.")
@click.option(
    "--interval",
    type=common.Number(0, 1, min_open=True, max_open=True),
    metavar="LEVEL",
    help="Add a regression's lower and upper bounds, as for 0.9.",
)
@common.repeatable(
    "--quantile",
    "quantiles",
    metavar="P",
    help="Add a regression's quantile at this level, between 0 and 1.",
)
@click.option("--explain", is_flag=True, help="Add each column's contribution to the score.")
@_decision_options
@common.version_option
@sources.source_options
@sources.stream_options
def predict(
    store: str,
    source: str,
    output: str | None,
    ids: tuple[str, ...],
    probabilities: bool,
    interval: float | None,
    quantiles: tuple[str, ...],
    explain: bool,
    threshold: float | None,
    positive: str | None,
    version: int | None,
    **given: Any,
) -> None:
    """Write one prediction for each row of SOURCE. A row that cannot be read gets an empty one.

    STORE is a store or a saved model. From a topic to a topic, it follows new snapshots.
    """
    stop = stop_on_signals()
    from online_sqn.pipeline.commands.decision_rule import DecisionRule
    from online_sqn.pipeline.commands.predict import ServedModel, predict
    from online_sqn.pipeline.commands.result_table import Wanted
    from online_sqn.quantile_levels import parsed_levels

    set_up_memory()
    rule = DecisionRule(threshold, positive)
    wanted = Wanted(ids, probabilities, interval, parsed_levels(quantiles), rule, explain)
    model = ServedModel(store, version, wanted)
    predict(model, sources.source_from(source, given), output, stop)


@click.command(short_help="Score a model on labelled rows.")
@click.argument("store")
@click.argument("source")
@click.option("--target", metavar="COLUMN", help="The true values.  [default: the model's target]")
@_decision_options
@common.version_option
@evaluating.by_option
@evaluating.against_options
@sources.source_options
@common.json_option
def evaluate(
    store: str,
    source: str,
    target: str | None,
    threshold: float | None,
    positive: str | None,
    version: int | None,
    by: str | None,
    against: str | None,
    against_version: int | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Score STORE, a store or a saved model, on SOURCE. Nothing is learned."""
    stop = stop_on_signals()
    from online_sqn.pipeline.commands.decision_rule import DecisionRule
    from online_sqn.pipeline.commands.evaluate import Question, evaluate
    from online_sqn.pipeline.evaluating.text import result_lines
    from online_sqn.store.reading import load_snapshot

    snapshots = [load_snapshot(store, version)]
    if against or against_version:
        snapshots.append(load_snapshot(against or store, against_version))
    question = Question(target, DecisionRule(threshold, positive), by)
    result = evaluate(snapshots, sources.source_from(source, given), question, stop)
    if as_json:
        common.print_json(result)
    else:
        for line in result_lines(result, store, against or store):
            click.echo(line)


@click.command(short_help="Send a file's rows to a topic.")
@click.argument("source")
@click.argument("topic", metavar="kafka://HOST:PORT/TOPIC")
@common.choice("--format", "json", "arrow", default="json", help="The messages' format.")
@common.count("--rows-per-message", "[default: 1 for json; for arrow, as many as fit]")
@common.count("--partitions", "Make the topic with at least this many.", most=100_000)
@common.repeatable(
    "--categorical", metavar="COLUMN", help="Send its codes as written, so 3.10 is not 3.1."
)
@common.na_value_option
@sources.source_options
def produce(
    source: str,
    topic: str,
    format: Literal["json", "arrow"],
    rows_per_message: int | None,
    partitions: int | None,
    categorical: tuple[str, ...],
    na_value: tuple[str, ...],
    **given: Any,
) -> None:
    """Send the rows of SOURCE to a topic, which is made if it does not exist."""
    stop = stop_on_signals()
    from online_sqn.pipeline.commands.produce import Destination, produce

    destination = Destination(topic, format, rows_per_message, partitions)
    reading = sources.source_from(source, given)
    sent, unread = produce(reading, destination, na_value, stop, categorical)
    left_out = f" Unreadable rows left out: {unread:,}." if unread else ""
    click.echo(f"Sent {sent:,} rows to {topic}.{left_out}")
