"""The `snapshots` commands."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from online_sqn.cli.options import common
from online_sqn.errors import StoreError

if TYPE_CHECKING:
    from online_sqn.store.store import Store


@click.group(short_help="List, pin or rewind a store's versions.")
def snapshots() -> None:
    """List, pin or rewind a store's versions."""


@snapshots.command("list")
@click.argument("store")
@common.json_option
def list_versions(store: str, as_json: bool) -> None:
    """Show the versions that STORE has kept."""
    from online_sqn.pipeline.commands.describe import list_versions

    versions = list_versions(_open(store))
    if as_json:
        common.print_json({"versions": versions})
        return
    click.echo(f"{'version':>7}  {'created':<25}  {'rows':>13}  {'bytes':>11}")
    for row in versions:
        rows = "" if row["damaged"] else f"{row['rows']:,}"
        notes = " ".join(note for note in ("pinned", "damaged") if row[note])
        line = f"{row['version']:>7}  {row['created'] or '':<25}  {rows:>13}  {row['bytes']:>11,}"
        click.echo(f"{line}  {notes}".rstrip())


@snapshots.command()
@click.argument("store")
@click.argument("version", type=click.IntRange(min=1), required=False)
def pin(store: str, version: int | None) -> None:
    """Hold serving at VERSION, or at the newest. Learning goes on."""
    opened = _open(store)
    newest = opened.newest() if version is None else None
    opened.pin(version := version or (newest.version if newest else max(opened.versions())))
    click.echo(f"{store} is pinned at version {version}.")


@snapshots.command()
@click.argument("store")
def unpin(store: str) -> None:
    """Serve the newest version again."""
    _open(store).unpin()
    click.echo(f"{store} serves its newest version.")


@snapshots.command()
@click.argument("store")
@click.argument("version", type=click.IntRange(min=1))
def rewind(store: str, version: int) -> None:
    """Return learning to VERSION, which is published again. Running workers stop."""
    again = _open(store).rewind(version)
    click.echo(f"Version {again.version} is a copy of {version}, with {again.rows:,} rows.")


def _open(location: str) -> Store:
    from online_sqn.store.reading import is_file
    from online_sqn.store.store import Store

    if is_file(location) or not (store := Store(location)).versions():
        raise StoreError(f"{location} is not a store with snapshots. Run online-sqn learn first.")
    return store
