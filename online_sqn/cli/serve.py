"""The commands that show a model to others: `serve` and `report`."""

from __future__ import annotations

import os

import click

from online_sqn.errors import OptionError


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
@click.option("--name", default="default", show_default=True, help="The model's name under /v2.")
def serve(store: str, host: str, port: int, workers: int, token: str | None, name: str) -> None:
    """Answer predictions over HTTP, always from the newest snapshot or the pinned one.

    STORE is a store, which need not exist yet, or a saved model. The status page is at /.
    """
    from online_sqn.serving.processes import server

    # Click takes an empty variable for an unset one, as when a secret has failed to load.
    if token is None and os.environ.get("ONLINE_SQN_TOKEN") == "":
        raise OptionError(
            "ONLINE_SQN_TOKEN is empty. Set it to a token, or unset it to serve without one."
        )
    server.serve(store, host, port, workers=workers, token=token, name=name)


@click.command(short_help="Write the status page as one HTML file.")
@click.argument("store")
@click.option("--output", "-o", required=True, metavar="FILE.html", help="- is standard output.")
def report(store: str, output: str) -> None:
    """Write how learning has gone as one self-contained HTML file.

    STORE is a store or a saved model.
    """
    from online_sqn.monitoring.page.report import write_report

    write_report(store, output)
