"""The `learn` command."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import click

from online_sqn.cli.jobs import in_words, run_job
from online_sqn.cli.options import common, sources
from online_sqn.cli.options.learning import job_from, learning_options
from online_sqn.cli.process import stop_on_signals


@click.command(short_help="Learn from a file, a topic or a generator.")
@click.argument("source")
@click.option("--store", required=True, metavar="STORE", help="A folder, or s3://BUCKET/PREFIX.")
@click.option(
    "--predictions",
    metavar="FILE",
    help="Write what each row was predicted to be before it was learned: a backtest.",
)
@learning_options
@sources.source_options
@sources.stream_options
@common.json_option
def learn(
    source: str,
    store: str,
    predictions: str | None,
    metrics_host: str,
    metrics_port: int | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Learn from SOURCE into a store. Running it again resumes, and counts no row twice.

    SOURCE is a file, - for standard input, kafka://HOST:PORT/TOPIC, or generator:NAME with NAME
    one of linear, classification, drift and turning. The first run fixes the model's options, so
    later runs may leave them out.
    """
    stop = stop_on_signals()
    job = job_from(sources.source_from(source, given), store, given)
    job = replace(job, predictions=predictions)
    metrics = None if metrics_port is None else (metrics_host, metrics_port)
    result = run_job(job, stop, metrics)
    if as_json:
        common.print_json(result)
    else:
        click.echo(in_words(result, store))
