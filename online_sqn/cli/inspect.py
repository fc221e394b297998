"""The `inspect` command."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import click

from online_sqn.cli.options import common
from online_sqn.monitoring.control_codes import printable

_MOST_LINES = 40


@click.command(short_help="Show what a model holds.")
@click.argument("store")
@common.version_option
@common.json_option
def inspect(store: str, version: int | None, as_json: bool) -> None:
    """Show the rows, offsets, columns and settings of STORE, a store or a saved model."""
    from online_sqn.pipeline.commands.describe import describe
    from online_sqn.store.reading import load_snapshot

    facts = describe(load_snapshot(store, version))
    if as_json:
        common.print_json(facts)
    else:
        click.echo("\n".join(map(printable, _lines(facts))))


def _lines(facts: dict[str, Any]) -> Iterator[str]:
    for name, fact in facts.items():
        if fact in (None, [], {}):
            continue
        if not isinstance(fact, dict):
            yield f"{name:<11} {_shown(fact)}"
            continue
        items = [(key, value) for key, value in fact.items() if value not in (None, ())]
        if name == "history":
            inputs = items.pop()[1]
            items += [("input", each.removeprefix("history of ")) for each in inputs]
        width = max(len(key) for key, _ in items[:_MOST_LINES])
        yield name
        yield from (f"  {key:<{width}}  {_shown(value)}" for key, value in items[:_MOST_LINES])
        if len(items) > _MOST_LINES:
            yield f"  and {len(items) - _MOST_LINES:,} more; --json has them all"


def _shown(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(str, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)
