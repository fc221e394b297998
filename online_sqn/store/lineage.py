"""Which versions a rewind or a refit has undone.

A snapshot lists the rewinds behind it, so a rewind takes effect with its commit. An empty file in
`rewinds/` says the same, for when that snapshot and the later ones are damaged.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from online_sqn.store.media.base import Blobs

_FOLDER = "rewinds"


class Rewind(NamedTuple):
    """The versions between the two are undone."""

    version: int
    source: int
    """The version that it is a copy of, or 0 for a refit."""


def marked_rewinds(blobs: Blobs) -> set[Rewind]:
    matches = (re.fullmatch(r"(\d+)-(\d+)", name) for name in blobs.sizes(_FOLDER))
    return {Rewind(int(match[1]), int(match[2])) for match in matches if match}


def mark(blobs: Blobs, rewind: Rewind) -> None:
    blobs.create(f"{_FOLDER}/{rewind.version}-{rewind.source}", b"")


def not_undone(versions: Collection[int], rewinds: Iterable[Rewind]) -> list[int]:
    """The versions that the newest descends from, oldest first.

    >>> not_undone([1, 2, 3, 4, 7], [Rewind(6, 2)])
    [1, 2, 7]
    """
    sources = {rewind.version: rewind.source for rewind in rewinds}
    lineage = []
    ceiling = math.inf
    for version in sorted({*versions, *sources}, reverse=True):
        if version > ceiling:
            continue
        if version in versions:
            lineage.append(version)
        ceiling = sources.get(version, version)
    return lineage[::-1]
