"""The commands that show a model to others: `serve` and `report`."""

from __future__ import annotations

import os
from collections.abc import Collection
from functools import partial
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from online_sqn.cli.options import common
from online_sqn.cli.options.learning import job_from, learning_options
from online_sqn.cli.options.sources import source_from
from online_sqn.cli.process import set_up_memory
from online_sqn.errors import OptionError

if TYPE_CHECKING:
    from online_sqn.serving.processes.server import StartFeedback

# The others are the learners' business.
_OPTIONS_OF_LOG = {
    "target",
    "task",
    "weight",
    "na_value",
    "not_na",
    "join_on",
    "kafka_client",
    "kafka_option",
}


@click.command(short_help="Answer predictions over HTTP.")
@click.argument("store")
@click.option("--host", default="127.0.0.1", show_default=True, help="Address to listen on.")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    metavar="N",
    default=8000,
    show_default=True,
    help="Port to listen on; 0 takes a free one.",
)
@click.option(
    "--workers",
    type=click.IntRange(min=1),
    metavar="N",
    default=1,
    show_default=True,
    help="Server processes.",
)
@click.option("--token", help="Bearer token to require, except for health checks and metrics.")
@click.option(
    "--name", default="default", show_default=True, help="The model's name under /v1 and /v2."
)
@click.option(
    "--guard", metavar="FILE", help="Serve no version that is clearly worse on these labelled rows."
)
@click.option("--learn", is_flag=True, help="Learn from the rows that /learn is sent.")
@click.option("--log", metavar="kafka://…", help="Write those rows to this topic instead.")
@common.count("--max-backlog", "MiB of rows that may wait for the learner.", default=256)
@common.choice("--on-gap", "fail", "continue", default="fail", help="If the log lacks needed rows.")
@common.repeatable("--skip", metavar="FROM..TO", help="Leave out the rows of these times.")
@learning_options
@common.repeatable("--not-na", metavar="TEXT", help="A spelling such as NA that is a real value.")
@common.choice("--kafka-client", "python", "confluent", default="python", help="The Kafka library.")
@common.repeatable("--kafka-option", metavar="KEY=VALUE", help="A client setting.")
def serve(
    store: str,
    host: str,
    port: int,
    workers: int,
    token: str | None,
    name: str,
    guard: str | None,
    **given: Any,
) -> None:
    """Answer predictions over HTTP, from the pinned snapshot, or the newest that passes --guard.

    STORE is a store, which need not exist yet, or a saved model. The status page is at /.

    With --learn or --log, POST /learn takes labelled rows. With --join-on too, /predict records
    the rows that have an id, and /learn takes their labels by that id.
    """
    from online_sqn.serving.guard.rows import GuardOptions
    from online_sqn.serving.processes import server
    from online_sqn.sources.opening import SourceOptions

    # Click takes an empty variable for an unset one, as when a secret has failed to load.
    if token is None and os.environ.get("ONLINE_SQN_TOKEN") == "":
        raise OptionError(
            "ONLINE_SQN_TOKEN is empty. Set it to a token, or unset it to serve without one."
        )
    guarding = None if guard is None else GuardOptions(SourceOptions(guard), given["target"])
    feedback = _feedback_from(store, given, is_guarded=guard is not None)
    server.serve(
        store,
        host,
        port,
        workers=workers,
        token=token,
        name=name,
        feedback=feedback,
        set_up_process=set_up_memory,
        guard=guarding,
    )


def _feedback_from(store: str, given: dict[str, Any], *, is_guarded: bool) -> StartFeedback | None:
    learn, topic = given.pop("learn"), given.pop("log")
    if learn and topic is not None:
        raise OptionError("Choose --learn, for a learner here, or --log, for learners elsewhere.")
    if not learn:
        of_guard = {"target"} if is_guarded else set()
        _refuse_flags(given.keys() - (of_guard if topic is None else _OPTIONS_OF_LOG))
    if not learn and topic is None:
        return None
    from online_sqn.serving.feedback.learner import LearnerOptions, learning_beside
    from online_sqn.serving.feedback.topic import logging_to_topic

    backlog, host, port = map(given.pop, ("max_backlog", "metrics_host", "metrics_port"))
    if click.get_current_context().get_parameter_source("max_rejected") is ParameterSource.DEFAULT:
        given["max_rejected"] = 1.0  # Or one client's bad rows could stop the learner.
    given["input_format"] = None
    job = job_from(source_from("", given), store, given)
    if topic is not None:
        return partial(logging_to_topic, topic, job)
    address = None if port is None else (host, port)
    return partial(learning_beside, LearnerOptions(job, backlog * 2**20, address))


def _refuse_flags(names: Collection[str]) -> None:
    """Variables and files are let pass, since servers and learners often share them."""
    context = click.get_current_context()
    for option in context.command.params:
        source = context.get_parameter_source(option.name or "")
        if option.name in names and source is ParameterSource.COMMANDLINE:
            modes = "--learn or --log" if option.name in _OPTIONS_OF_LOG else "--learn"
            raise OptionError(f"{option.opts[0]} has no effect without {modes}.")


@click.command(short_help="Write the status page as one HTML file.")
@click.argument("store")
@click.option("--output", "-o", required=True, metavar="FILE.html", help="- is standard output.")
def report(store: str, output: str) -> None:
    """Write how learning has gone as one self-contained HTML file.

    STORE is a store or a saved model.
    """
    from online_sqn.monitoring.page.report import write_report

    write_report(store, output)
