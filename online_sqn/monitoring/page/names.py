"""Users' names, made short enough to show."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

_KEPT_AT_EACH_END = 40


def shortened(name: str) -> str:
    """The name without its middle, if it is very long. The page wraps what is left."""
    if len(name) <= 2 * _KEPT_AT_EACH_END + 1:
        return name
    return f"{name[:_KEPT_AT_EACH_END]}…{name[-_KEPT_AT_EACH_END:]}"


def told_apart(names: Iterable[str]) -> dict[str, str]:
    """The text to show for each name. Those that would look alike when shortened stay whole.

    >>> names = ["a" * 99, "b" * 50 + "1" + "b" * 50, "b" * 50 + "2" + "b" * 50]
    >>> [len(text) for text in told_apart(names).values()]
    [81, 101, 101]
    """
    short = {name: shortened(name) for name in names}
    uses = Counter(short.values())
    return {name: text if uses[text] == 1 else name for name, text in short.items()}
