"""The `demo` command."""

from __future__ import annotations

import shlex
import shutil
import sys
from functools import partial
from pathlib import Path
from threading import Event

import click

from online_sqn.cli.jobs import in_words, run_job
from online_sqn.cli.options import common
from online_sqn.cli.process import stop_on_signals

# Not "drift": after each of its changes, any confident model is truly worse than the baseline.
_LIVE_STREAM = "generator:turning?rows=inf&rate=1000"
_STEADY_STREAM = "generator:classification?rows=inf&rate=400"


@click.command(short_help="Learn a real data set, with no broker.")
@click.option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="demo",
    show_default=True,
    help="Where the data and the store go.",
)
@click.option("--serve", is_flag=True, help="Predict a drifting stream, and learn its late labels.")
@common.count("--port", "The port for --serve.", default=8000, least=0, most=65535)
@click.option("--send-to", metavar="URL", help="Only send rows and late labels to this server.")
@click.option("--token", help="The token for --send-to.")
def demo(folder: Path, serve: bool, port: int, send_to: str | None, token: str | None) -> None:
    """Learn River's image segments data, and show what to try next."""
    stop = stop_on_signals()
    if send_to is not None:
        if serve:
            raise click.UsageError("Choose --serve or --send-to.")
        from online_sqn.serving.sample_app import run_app

        run_app(send_to, token, _STEADY_STREAM, stop)
    elif serve:
        _serve(folder, port, stop)
    else:
        _learn(folder, stop)


def _learn(folder: Path, stop: Event) -> None:
    from online_sqn.pipeline.commands.demo import TARGET, prepare
    from online_sqn.pipeline.options import Job, ModelOptions, RunOptions
    from online_sqn.sources.opening import SourceOptions

    data, store = prepare(folder)
    click.echo(f"Learning what a patch of an outdoor image shows, from {data}.", err=True)
    source = SourceOptions(str(data), batch_size=64)
    job = Job(source, str(store), ModelOptions(target=TARGET), RunOptions(snapshot_every=0.25))
    click.echo(in_words(run_job(job, stop), str(store)))
    model, rows, page = (shlex.quote(str(path)) for path in (store, data, folder / "report.html"))
    program = _program()
    click.echo(
        f"\nTry next:\n"
        f"  {program} inspect {model}\n"
        f"  {program} predict {model} {rows} --probabilities\n"
        f"  {program} report {model} --output {page}\n"
        f"  {program} serve {model}\n"
        f"  {program} demo --serve"
    )


def _serve(folder: Path, port: int, stop: Event) -> None:
    from online_sqn.pipeline.options import Job, JoinOptions, ModelOptions, RunOptions
    from online_sqn.serving import sample_app
    from online_sqn.serving.feedback.learner import LearnerOptions, learning_beside
    from online_sqn.serving.processes.server import serving_in_background
    from online_sqn.sources.opening import SourceOptions

    store = str(folder / "live-store")
    settings = {"task": "classification", "hidden": 0, "half_life": 2000.0}
    job = Job(
        SourceOptions(""),
        store,
        ModelOptions(target=sample_app.TARGET, settings=settings),
        RunOptions(snapshot_every=2),
        join=JoinOptions(sample_app.ID, label_wait=10),
    )
    learner = partial(learning_beside, LearnerOptions(job))
    with serving_in_background(store, "127.0.0.1", port, learner) as url:
        click.echo(
            f"Open {url} to watch it learn. An application calls /predict, and sends the labels to "
            f"/learn {sample_app.LABEL_DELAY_SECONDS:g} s later. The concept changes every 20 s. "
            "Ctrl-C stops."
        )
        sample_app.run_app(url, None, _LIVE_STREAM, stop)
    click.echo(f"The model is in {store}.")


def _program() -> str:
    """How to run this command again from here: its environment need not be on the PATH."""
    script = Path(sys.executable).with_name("online-sqn")
    if not script.exists():
        return f"{shlex.quote(sys.executable)} -m online_sqn"
    if shutil.which("online-sqn") == str(script):
        return "online-sqn"
    return shlex.quote(
        str(script.relative_to(Path.cwd()) if script.is_relative_to(Path.cwd()) else script)
    )
