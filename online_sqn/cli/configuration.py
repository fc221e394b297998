"""Options from variables and from a file. A flag beats a variable, which beats the file."""

from __future__ import annotations

import tomllib
from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any

import click

# Images and shells often set this to a release number, which is no snapshot's version.
_NO_VARIABLE = {"version"}


def make_configurable(root: click.Group) -> None:
    for command in _commands(root):
        config = click.Option(
            ["--config"],
            type=click.File("rb"),
            metavar="FILE.toml",
            is_eager=True,
            expose_value=False,
            callback=_read,
            help="Take options from this file.",
        )
        command.params.append(config)
        for key, option in _options(command).items():
            if key not in _NO_VARIABLE:
                option.envvar = f"ONLINE_SQN_{key.upper()}"


def _commands(group: click.Group) -> Iterator[click.Command]:
    for command in group.commands.values():
        yield from _commands(command) if isinstance(command, click.Group) else [command]


def _options(command: click.Command) -> dict[str, click.Option]:
    """By the name of the flag, which is not always the name of the parameter."""
    options = (option for option in command.params if isinstance(option, click.Option))
    return {option.opts[0].lstrip("-").replace("-", "_"): option for option in options}


def _read(context: click.Context, _: click.Parameter, file: Any) -> None:
    """Top-level keys serve every command that has the option, and a table serves one command."""
    if file is None:
        return
    try:
        document = tomllib.loads(file.read().decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise click.BadParameter(f"{file.name} is not valid TOML: {error}.") from None
    root = context.find_root().command
    assert isinstance(root, click.Group)
    name, own = context.command_path.split()[1], _options(context.command)
    tables = {key: document.pop(key) for key in root.commands if type(document.get(key)) is dict}
    anywhere = {key for command in _commands(root) for key in _options(command)}
    context.default_map = {}
    for table, known in ((document, anywhere), (tables.get(name, {}), set(own))):
        for spelled, value in table.items():
            if (key := spelled.replace("-", "_")) not in known:
                close = get_close_matches(key, known, n=1)
                hint = f' Did you mean "{close[0].replace("_", "-")}"?' if close else ""
                raise click.BadParameter(f'{file.name} has the unknown option "{spelled}".{hint}')
            if key in own:
                context.default_map[own[key].name or key] = _as_typed(spelled, value, own[key])


def _as_typed(key: str, value: object, option: click.Option) -> object:
    """The value as a command line would have it, so that it meets the same checks."""
    if isinstance(value, dict) and option.multiple:
        return list(_pairs(value))
    if isinstance(value, dict | list) and not option.multiple:
        raise click.BadParameter(f'"{key}" takes one value.')
    if option.multiple:
        return [_text(item) for item in (value if isinstance(value, list) else [value])]
    return _text(value)


def _pairs(table: dict[str, Any], prefix: str = "") -> Iterator[str]:
    """TOML reads the dots of a Kafka setting as nesting."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _pairs(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}={_text(value)}"


def _text(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
