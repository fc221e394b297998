"""Reading files of older formats.

A migration changes a file's JSON tree from one format to the next. It also writes out the rules
that the old format took for granted, so that the defaults in the code are always today's.
"""

from collections.abc import Callable
from typing import Any

from online_sqn.store.format.migrations import from_format_1, from_format_2

_MIGRATIONS: list[Callable[[Any, str], None]] = [from_format_1.migrate, from_format_2.migrate]


def migrated(tree: Any, kind: str, stored_format: int) -> Any:
    """The tree of a file of that kind and format, as this release would have written it."""
    for migrate in _MIGRATIONS[stored_format - 1 :]:
        migrate(tree, kind)
    return tree
