"""`--refit`: learning the source again into memory, and then putting that in the store's place."""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import asdict, replace

import numpy as np

from online_sqn.errors import DataError
from online_sqn.features.columns.faults import listing
from online_sqn.features.columns.schema import Column, find_column
from online_sqn.features.examples import Examples
from online_sqn.features.spec import Spec
from online_sqn.pipeline.options import ModelOptions
from online_sqn.sources.base import Chunk
from online_sqn.store.media.memory import MemoryBlobs
from online_sqn.store.store import Store

log = logging.getLogger(__name__)


class Refit:
    """The store is not touched until `finish`, so its old version serves all the while."""

    def __init__(self, store: Store, *, has_offsets: bool) -> None:
        self._store, self._old, self._has_offsets = store, store.newest(), has_offsets
        self._cursors = self._old.cursors if self._old else {}
        self._relearned: Counter[str] = Counter()
        self.scratch = Store(MemoryBlobs(store.location))

    def observe(self, chunk: Chunk, learned: Examples) -> None:
        """Count the rows that the old model has too."""
        cursor, positions = self._cursors.get(chunk.partition), learned.features.positions
        if cursor is None:
            return
        if not self._has_offsets or positions is None:
            self._relearned[chunk.partition] += len(learned)
        elif cursor.mark == chunk.cursor.mark:
            self._relearned[chunk.partition] += int(np.count_nonzero(positions < cursor.offset))

    def finish(self) -> int:
        """Publish the new model. Returns how many of the old one's rows it lacks."""
        newest = self.scratch.newest()
        if newest is None or newest.predictor is None:
            raise DataError("--refit found no rows to learn, so the store is as it was.")
        entries = self._old.shards.values() if self._old else ()
        left_out = sum(
            max(entry.rows - sum(map(self._relearned.__getitem__, entry.cursors)), 0)
            for entry in entries
        )
        published = self._store.replace_with(self.scratch)
        log.log(
            logging.WARNING if left_out else logging.INFO,
            "Refitted: version %d holds %s rows. That leaves out %s rows of the old model%s.",
            published.version,
            f"{published.rows:,}",
            f"{left_out:,}",
            ", which this source no longer has or which are now rejected" if left_out else "",
        )
        return left_out


def inherited_options(spec: Spec, given: ModelOptions) -> ModelOptions:
    """What the old model was told, unless it is told otherwise now. What it inferred goes."""
    settings = asdict(spec.settings)
    del settings["calibration"]
    for name in spec.old_defaults:
        settings.pop(name, None)
    kept_case = not spec.inputs.folds_case and "keep_case" not in spec.old_defaults
    if given.target and not find_column(given.target, [spec.target or ""]):
        del settings["task"]
    own = {spec.target, spec.weight, *given.categorical, *given.text, *given.numeric}
    if dropped := [
        k for k, v in spec.schema.columns.items() if v == Column("ignored") and k not in own
    ]:
        log.info(
            "Still leaving out %s. --text, --categorical or --numeric takes one in.",
            listing(dropped),
        )
    styles = {column.style for column in spec.schema.columns.values()} & {"dmy", "mdy"}
    day_first = styles == {"dmy"} if len(styles) == 1 else None
    return replace(
        given,
        target=given.target or spec.target,
        weight=given.weight or spec.weight,
        na_values=tuple(dict.fromkeys((*spec.schema.missing, *given.na_values))),
        day_first=day_first if given.day_first is None else given.day_first,
        settings=settings | dict(given.settings),
        not_na=tuple(dict.fromkeys((*spec.schema.not_missing, *given.not_na))),
        keep_case=given.keep_case or kept_case,
        new_columns=given.new_columns or ("add" if spec.schema.adds_columns else None),
        former_columns=spec.schema.columns,
        formerly_dropped=spec.schema.dropped,
    )
