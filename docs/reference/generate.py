"""Write this folder's pages from the docstrings and the commands' help.

Run `python docs/reference/generate.py` after changing either. A test fails until you do.
"""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from online_sqn.cli.root import root
from online_sqn.solvers.paper.solve import Iterate, Solution

FOLDER = Path(__file__).resolve().parent
MODULES = (
    "online_sqn",
    "online_sqn.sketches",
    "online_sqn.sklearn",
    "online_sqn.spark",
    "online_sqn.errors",
)
RESULTS = (Solution, Iterate)
"""Classes that users are handed but never import."""

NOTICE = "<!-- fmt:off -->\n\n`python docs/reference/generate.py` writes this page from the code."
LISTS = ("Parameters", "Attributes", "Returns", "Raises")


def public() -> dict[str, Any]:
    """Every public class and function, by the first name under which it is imported."""
    found: dict[tuple[str, str], tuple[str, Any]] = {}
    for module in map(import_module, MODULES):
        for name in getattr(module, "__all__", None) or [n for n in vars(module) if n[0] != "_"]:
            value = getattr(module, name)
            if callable(value) and is_ours(value):
                found.setdefault((value.__module__, name), (f"{module.__name__}.{name}", value))
    return dict(found.values()) | {result.__name__: result for result in RESULTS}


def is_ours(value: Any) -> bool:
    return getattr(value, "__module__", "").partition(".")[0] == "online_sqn"


def members(value: Any) -> dict[str, Any]:
    """A class's public methods and properties, apart from those that River or scikit-learn add."""
    found = {}
    for base in reversed(getattr(value, "__mro__", ())):
        for name, member in vars(base).items():
            if name[0] != "_" and (inspect.isroutine(member) or isinstance(member, property)):
                found[name] = getattr(member, "__func__", member)
    return {n: m for n, m in sorted(found.items()) if is_ours(getattr(m, "fget", m))}


def parameters(value: Any) -> list[inspect.Parameter]:
    function = value.__init__ if inspect.isclass(value) else value
    if not inspect.isfunction(function):
        return []
    every = inspect.signature(function).parameters.values()
    return [p.replace(annotation=p.empty) for p in every if p.name not in ("self", "cls")]


def sections(value: Any) -> dict[str, str]:
    """A NumPy-style docstring by heading. The text before the first heading is under ""."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(value.__doc__ or ""), flags=re.M)
    return dict(zip(["", *parts[1::2]], map(str.strip, parts[::2]), strict=True))


def entries(section: str) -> list[tuple[str, str]]:
    """Each unindented line's names, with the indented text below it."""
    found = re.findall(r"^(\S.*)((?:\n(?: .*)?$)*)", section, re.M)
    return [(heading.split(" : ")[0], " ".join(text.split())) for heading, text in found]


def table(header: tuple[str, str], rows: list[tuple[str, str]]) -> str:
    lines = [header, ("---", "---"), *((f"`{name}`", text) for name, text in rows)]
    escaped = ([cell.replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {name} | {text} |" for name, text in escaped)


def link(heading: str) -> str:
    anchor = re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
    return f"[`{heading}`](#{anchor})"


def described(path: str, value: Any, level: str) -> Iterator[str]:
    yield f"{level} `{path}`"
    name = path.rpartition(".")[2]
    if inspect.isclass(value) and issubclass(value, Exception):
        yield f"A subclass of {' and '.join(f'`{base.__name__}`' for base in value.__bases__)}."
    elif not isinstance(value, property) and value not in RESULTS:
        yield f"```text\n{name}{inspect.Signature(parameters(value))}\n```"
    for heading, text in sections(value).items():
        if heading in LISTS:
            yield table((heading, ""), entries(text))
        elif text:
            yield re.sub(r"^>>> .*(?:\n.+)*", "```pycon\n\\g<0>\n```", text, flags=re.M)


def python_page() -> Iterator[str]:
    yield from ("# Python reference", NOTICE)
    names, first_seen = public(), {}
    yield "\n".join(f"- {link(path)}" for path in names)
    for path, value in names.items():
        yield from described(path, value, "##")
        own = members(value)
        if shared := [link(first_seen[member]) for member in own.values() if member in first_seen]:
            yield f"It shares {', '.join(shared)}."
        for name, member in own.items():
            if member not in first_seen:
                first_seen[member] = f"{path.removeprefix('online_sqn.')}.{name}"
                yield from described(first_seen[member], member, "###")


def contexts(command: click.Command, name: str, parent: Any = None) -> Iterator[click.Context]:
    context = click.Context(command, parent, name)
    yield context
    for child_name, child in getattr(command, "commands", {}).items():
        if not child.hidden:
            yield from contexts(child, child_name, context)


def commands_page() -> Iterator[str]:
    yield from ("# Command reference", NOTICE)
    every = list(contexts(root, "online-sqn"))
    yield "\n".join(f"- {link(context.command_path)}" for context in every[1:])
    for context in every:
        command, path = context.command, context.command_path
        yield f"## `{path}`"
        yield f"```text\n{path} {' '.join(command.collect_usage_pieces(context))}\n```"
        yield inspect.cleandoc(command.help or "").replace("\b\n", "")
        records = (
            p.get_help_record(context) for p in command.params if isinstance(p, click.Option)
        )
        if rows := [(flag, " ".join(text.split())) for flag, text in filter(None, records)]:
            yield table(("Option", "Meaning"), rows)


def pages() -> dict[Path, str]:
    blocks = {"python.md": python_page(), "commands.md": commands_page()}
    return {FOLDER / name: "\n\n".join(page) + "\n" for name, page in blocks.items()}


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
