"""`--refit`: learning the source again into memory, and then putting that in the store's place."""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from online_sqn.errors import DataError
from online_sqn.features.columns.faults import listing
from online_sqn.features.columns.schema import Column, Schema, find_column
from online_sqn.features.examples import Examples
from online_sqn.features.spec import Spec
from online_sqn.pipeline.options import ModelOptions
from online_sqn.sources.base import Chunk
from online_sqn.store.media.memory import MemoryBlobs
from online_sqn.store.store import Store

log = logging.getLogger(__name__)


class Refit:
    """Holds the new model until `finish`, so that the store's old version serves all the while."""

    def __init__(self, store: Store, *, has_offsets: bool) -> None:
        self._store = store
        self._has_offsets = has_offsets
        old = store.newest()
        self._old_shards = list(old.shards.values()) if old else []
        self._old_cursors = old.cursors if old else {}
        self._relearned: Counter[str] = Counter()
        self.scratch = Store(MemoryBlobs(store.location))

    def observe(self, chunk: Chunk, learned: Examples) -> None:
        """Count the rows that the old model has too."""
        old = self._old_cursors.get(chunk.partition)
        if old is None:
            return
        positions = learned.features.positions
        # A step that merges partitions has a count of its own in place of offsets.
        has_offsets = self._has_offsets and not chunk.cursor.sources
        if not has_offsets or positions is None:
            self._relearned[chunk.partition] += len(learned)
        elif old.mark == chunk.cursor.mark:
            self._relearned[chunk.partition] += int(np.count_nonzero(positions < old.offset))

    def finish(self) -> int:
        """Publish the new model. Returns how many of the old one's rows it lacks."""
        newest = self.scratch.newest()
        if newest is None or newest.predictor is None:
            raise DataError("--refit found no rows to learn, so the store is as it was.")
        left_out = 0
        for entry in self._old_shards:
            relearned = sum(self._relearned[partition] for partition in entry.cursors)
            left_out += max(entry.rows_read - relearned, 0)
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
    """The options of a refit: those given now, or else those that the old model was given.

    What the old model inferred is inferred again.
    """
    _announce_dropped_columns(spec, given)
    schema = spec.schema
    kept_case = not spec.inputs.folds_case and "keep_case" not in spec.old_defaults
    return replace(
        given,
        target=given.target or spec.target,
        weight=given.weight or spec.weight,
        na_values=tuple(dict.fromkeys((*schema.missing, *given.na_values))),
        day_first=_day_first(schema) if given.day_first is None else given.day_first,
        settings=_inherited_settings(spec, given) | dict(given.settings),
        not_na=tuple(dict.fromkeys((*schema.not_missing, *given.not_na))),
        categorical=given.categorical or _keys_kept_as_ids(spec, given),
        keep_case=given.keep_case or kept_case,
        new_columns=given.new_columns or ("add" if schema.adds_columns else None),
        former_columns=schema.columns,
        formerly_dropped=schema.dropped,
    )


def _keys_kept_as_ids(spec: Spec, given: ModelOptions) -> tuple[str, ...]:
    """The history's keys that `--categorical` named, unless they now get another kind."""
    keys = spec.history.key_columns if spec.history else ()
    told = (*spec.inputs.history_keys, *given.drop, *given.numeric, *given.text)
    return tuple(name for name in keys if not find_column(name, told))


def _inherited_settings(spec: Spec, given: ModelOptions) -> dict[str, Any]:
    settings = asdict(spec.settings)
    for name in ("calibration", *spec.old_defaults):
        settings.pop(name, None)
    has_new_target = given.target and not find_column(given.target, [spec.target or ""])
    if has_new_target:
        del settings["task"]
    if has_new_target or given.settings.get("task") == "classification":
        settings.pop("loss", None)
    return settings


def _announce_dropped_columns(spec: Spec, given: ModelOptions) -> None:
    wanted = {spec.target, spec.weight, *given.categorical, *given.text, *given.numeric}
    ignored = [name for name, column in spec.schema.columns.items() if column == Column("ignored")]
    dropped = [name for name in ignored if name not in wanted]
    if dropped:
        log.info(
            "Still leaving out %s. --text, --categorical or --numeric takes one in.",
            listing(dropped),
        )


def _day_first(schema: Schema) -> bool | None:
    """How the old model read 01/02/2026. None if it had no such date, or had both kinds."""
    styles = {column.style for column in schema.columns.values()} & {"dmy", "mdy"}
    return styles == {"dmy"} if len(styles) == 1 else None
