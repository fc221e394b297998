"""Telling whether a store has already learned a file, or the start of it."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Mapping

from online_sqn.batch import Batch
from online_sqn.errors import SourceError
from online_sqn.sources.fingerprint import EDGE_ROWS, Fingerprint, Mark
from online_sqn.store.cursor import Cursor

log = logging.getLogger(__name__)

_PARTITION = re.compile(r"(.*)@[0-9a-f]{8}", re.DOTALL)


def partition_of(name: str, batches: Iterable[Batch], cursors: Mapping[str, Cursor]) -> str:
    """The partition that this file continues, or a new one. Reads no further than it must."""
    names = {key: found[1] for key in cursors if (found := _PARTITION.fullmatch(key))}
    marks = {key: Mark.parse(cursors[key].mark) for key in names}
    pending, same, amended, resembling = set(names), set(), set(), set()
    seen = Fingerprint()
    for batch in batches:
        before = seen.rows
        seen.advance(batch)
        for key in list(pending):
            mark, rows = marks[key], cursors[key].offset
            if rows >= EDGE_ROWS and (mark.head == seen.head or mark.tail in seen.tails):
                resembling.add(key)
            if before < rows <= seen.rows and seen.wholes[rows - before] == mark.whole:
                same.add(key)
            elif before < rows <= seen.rows and seen.wholes[rows - before - 1] == mark.but_last:
                amended.add(key)
            # An edit that adds rows moves the tail down, so a namesake is sought to the end.
            decided = rows <= seen.rows or (seen.rows >= EDGE_ROWS and key not in resembling)
            if key in same or (decided and names[key] != name):
                pending.remove(key)
        if seen.rows >= EDGE_ROWS and not pending:
            break

    if same:
        key = max(same, key=lambda key: cursors[key].offset)
        log.info("The first %s rows are already learned, as %s.", f"{cursors[key].offset:,}", key)
        return key
    for key in sorted(key for key in resembling if names[key] == name):
        if key not in amended:
            raise SourceError(
                f"{name} has been edited or cut since {cursors[key].offset:,} of its rows were "
                "read, and learning it again would count rows twice. Use a new store, or rewind "
                "this one. If it is other data, give the file another name."
            )
        log.warning("The last row read from %s has changed since. It is not read again.", name)
        return key
    if resembling:
        log.warning("%s has rows in common with %s. They will count twice.", name, min(resembling))
    elif name in names.values():
        log.warning("%s holds other rows than it did before. They are learned as new ones.", name)
    return f"{name}@{seen.head >> 32:08x}"
