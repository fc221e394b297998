"""The `snapshots` commands."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from online_sqn.cli.options import common
from online_sqn.errors import StoreError
from online_sqn.monitoring.control_codes import printable

if TYPE_CHECKING:
    from online_sqn.store.store import Store


@click.group(short_help="List, pin, rewind or purge a store's versions.")
def snapshots() -> None:
    """List, pin, rewind or purge a store's versions."""


@snapshots.command("list")
@click.argument("store")
@common.json_option
def list_versions(store: str, as_json: bool) -> None:
    """Show the versions that STORE has kept, and the rows that it leaves out."""
    from online_sqn.pipeline.commands.describe import list_omissions, list_versions

    opened = _open(store)
    versions = list_versions(opened)
    omissions = list_omissions(opened)
    if as_json:
        common.print_json({"versions": versions, "omissions": omissions})
        return
    click.echo(f"{'version':>7}  {'created':<25}  {'rows':>13}  {'bytes':>11}")
    for row in versions:
        rows = "" if row["damaged"] else f"{row['rows']:,}"
        notes = " ".join(note for note in ("pinned", "undone", "damaged") if row[note])
        line = f"{row['version']:>7}  {row['created'] or '':<25}  {rows:>13}  {row['bytes']:>11,}"
        click.echo(f"{line}  {notes}".rstrip())
    for omission in omissions:
        click.echo(printable(omission))


@snapshots.command()
@click.argument("store")
@click.argument("version", required=False)
def pin(store: str, version: str | None) -> None:
    """Hold serving at VERSION, or at the newest. Learning goes on.

    VERSION is a number, or a time such as 2024-05-01T09:30:00Z for the last version before it.
    """
    from online_sqn.pipeline.commands.rewind import pin

    click.echo(f"{store} is pinned at version {pin(_open(store), version)}.")


@snapshots.command()
@click.argument("store")
def unpin(store: str) -> None:
    """Serve the newest version again."""
    _open(store).unpin()
    click.echo(f"{store} serves its newest version.")


@snapshots.command()
@click.argument("store")
@click.argument("version", required=False)
@common.repeatable("--skip", metavar="FROM..TO", help="Leave out the rows of these times for good.")
def rewind(store: str, version: str | None, skip: tuple[str, ...]) -> None:
    """Return learning to VERSION, which is published again.

    VERSION is a number or a time. With --skip it may be left out, and is then the last version
    without those rows. Running workers stop, and the learner of serve --learn goes on from there.
    """
    from online_sqn.pipeline.commands.rewind import rewind

    source, again = rewind(_open(store), version, skip)
    click.echo(f"Version {again.version} is a copy of {source}, with {again.rows:,} rows.")


@snapshots.command()
@click.argument("store")
@click.argument("rule")
def allow(store: str, rule: str) -> None:
    """Take back a --skip or an --exclude. RULE is the value that it was given."""
    from online_sqn.pipeline.commands.rewind import allow

    allow(_open(store), rule)
    click.echo("Such rows are learned from now on. For those that were passed, rewind or refit.")


@snapshots.command()
@click.argument("store")
@common.json_option
def purge(store: str, as_json: bool) -> None:
    """Delete the versions, log rows and dead letters that hold rows which --exclude names.

    Run learn with --exclude and --refit first. This cannot be undone.
    """
    from online_sqn.pipeline.commands.purge import purge

    deleted = purge(_open(store))
    if as_json:
        common.print_json(deleted)
    else:
        counts = (f"{name.replace('_', ' ')} {count:,}" for name, count in deleted.items())
        click.echo(f"Purged: {', '.join(counts)}.")


def _open(location: str) -> Store:
    from online_sqn.store.reading import is_file
    from online_sqn.store.store import Store

    if is_file(location) or not (store := Store(location)).versions():
        raise StoreError(f"{location} is not a store with snapshots. Run online-sqn learn first.")
    return store
