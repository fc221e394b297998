"""The `learn` command."""

from __future__ import annotations

import re
from contextlib import ExitStack
from threading import Event
from typing import TYPE_CHECKING, Any

import click

from online_sqn.cli import shared
from online_sqn.cli.process import set_up_memory, stop_on_signals
from online_sqn.cli.shared import Number, choice, count

if TYPE_CHECKING:
    from online_sqn.pipeline.learn import Job

_SECONDS = {"s": 1, "m": 60, "h": 3_600, "d": 86_400, "w": 604_800}
_POSITIVE = Number(min=0, min_open=True)


def _penalty(_: click.Context, __: click.Parameter, text: str | None) -> float | str | None:
    try:
        return text if text in (None, "auto") else float(text or "")
    except ValueError:
        raise click.BadParameter(f'"{text}" is neither a number nor "auto".') from None


def _half_life(_: click.Context, __: click.Parameter, text: str | None) -> dict[str, Any]:
    if text is None:
        return {}
    if not (match := re.fullmatch(r"(\d*\.?\d+(?:e\d+)?) ?([smhdw]?)", text)):
        raise click.BadParameter(f'"{text}" is neither rows, as in 5000, nor a time, as in 6h.')
    unit = "seconds" if match[2] else "rows"
    return {"half_life": float(match[1]) * _SECONDS.get(match[2], 1), "half_life_unit": unit}


_data_options = shared.options(
    click.option("--target", metavar="COLUMN", help="The column to predict."),
    click.option("--weight", metavar="COLUMN", help="The column of row weights."),
    shared.repeatable("--drop", metavar="COLUMN", help="Leave it out."),
    shared.repeatable("--categorical", metavar="COLUMN", help="Read it as categories."),
    shared.na_value_option,
    click.option("--day-first/--month-first", default=None, help="How to read 01/02/2026."),
)
_model_options = shared.options(
    choice("--task", "regression", "classification", help="Inferred if left out."),
    count("--hidden", "Hidden units; 0 is linear.  [default: 256]", least=0),
    click.option(
        "--l2", metavar="NUMBER|auto", callback=_penalty, help="Ridge penalty.  [default: auto]"
    ),
    click.option(
        "--half-life", metavar="ROWS|TIME", callback=_half_life, help="Forget: 5000, 90s, 6h, 7d."
    ),
    click.option("--adapt/--no-adapt", default=None, help="Follow drift, row by row."),
    click.option("--seed", type=int, metavar="N", help="Fixes the hidden layer.  [default: 0]"),
    choice("--activation", "relu", "sigmoid", "tanh", help="[default: relu]"),
    choice("--layer", "sampled", "paper", help="How hidden units are drawn.  [default: sampled]"),
    choice("--precision", "gram", "qr", help="qr keeps more digits.  [default: gram]"),
    choice("--method", "sqn", "newton", "gradient", help="[default: sqn]"),
    click.option("--step", type=_POSITIVE, metavar="C", help="The step is C/k.  [default: 1]"),
    click.option("--lambda2", type=Number(min=0), metavar="X", help="SQN's λ₂.  [default: 0]"),
    click.option("--cap", type=_POSITIVE, metavar="X", help="SQN's eigenvalue cap."),
    click.option("--init", metavar="MODEL", help="Start a new store from this saved model."),
)
_run_options = shared.options(
    click.option(
        "--snapshot-every",
        type=Number(min=0),
        default=10,
        metavar="SECONDS",
        show_default=True,
        help="Time between snapshots.",
    ),
    count("--keep", "Versions to retain.", default=10),
    choice("--on-error", "skip", "fail", default="skip", help="What a bad row does."),
    click.option(
        "--max-rejected",
        type=Number(0, 1),
        default=0.95,
        metavar="SHARE",
        show_default=True,
        help="Stop when more than this share of rows is rejected.",
    ),
    click.option("--dead-letter", metavar="FILE|kafka://…", help="[default: in the store]"),
    count("--metrics-port", "Serve /metrics and health here.", least=0, most=65535),
    click.option(
        "--metrics-host", default="127.0.0.1", metavar="ADDRESS", help="[default: 127.0.0.1]"
    ),
)


@click.command(short_help="Learn from a file, a topic or a generator.")
@click.argument("source")
@click.option("--store", required=True, metavar="STORE", help="A folder, or s3://BUCKET/PREFIX.")
@_data_options
@_model_options
@_run_options
@shared.source_options
@shared.stream_options
@shared.json_option
def learn(
    source: str,
    store: str,
    metrics_host: str,
    metrics_port: int | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Learn from SOURCE into a store. Running it again resumes, and counts no row twice.

    SOURCE is a file, - for standard input, kafka://HOST:PORT/TOPIC, or generator:NAME with NAME
    one of linear, classification and drift. The first run fixes the model's options, so later
    runs may leave them out.
    """
    stop = stop_on_signals()
    from online_sqn.pipeline.learn import Job
    from online_sqn.pipeline.options import ModelOptions, RunOptions

    reading = shared.source_from(source, given)
    run = RunOptions(**{name: given.pop(name) for name in RunOptions.__dataclass_fields__})
    data = {name: given.pop(name) for name in ModelOptions.__dataclass_fields__ if name in given}
    na_values, half_life = given.pop("na_value"), given.pop("half_life")
    settings = {name: value for name, value in given.items() if value is not None} | half_life
    model = ModelOptions(**data, na_values=na_values, settings=settings)
    metrics = None if metrics_port is None else (metrics_host, metrics_port)
    result = run_job(Job(reading, store, model, run), stop, metrics)
    if as_json:
        shared.print_json(result)
    else:
        click.echo(in_words(result, store))


def run_job(job: Job, stop: Event, metrics: tuple[str, int] | None = None) -> dict[str, Any]:
    from online_sqn.monitoring.progress import Progress
    from online_sqn.monitoring.terminal import show_progress
    from online_sqn.pipeline.learn import learn

    set_up_memory()
    progress = Progress()
    with ExitStack() as stack:
        if metrics is not None:
            from online_sqn.monitoring.learner import export_metrics

            stack.enter_context(export_metrics(progress, *metrics))
        stack.enter_context(show_progress(progress))
        return learn(job, progress, stop)


def in_words(result: dict[str, Any], store: str) -> str:
    from online_sqn.monitoring.terminal import quality_in_words

    rejected = f", rejected {result['rejected']:,}" if result["rejected"] else ""
    lines = [f"Learned {result['rows']:,} new rows{rejected}."]
    if result["version"]:
        lines[0] += f" {store} is at version {result['version']}."
    if result["metrics"]:
        lines.append(f"Scored before they were learned: {quality_in_words(result['metrics'])}.")
    return "\n".join(lines)
