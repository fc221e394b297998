"""Warning of a column that `--new-columns add` reads otherwise than a warm-up would."""

from __future__ import annotations

import logging

import numpy as np

from online_sqn.batch import Batch
from online_sqn.errors import OnlineSQNError
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.inference import infer_column
from online_sqn.features.columns.schema import Schema, loosely

log = logging.getLogger(__name__)

_ENOUGH_CELLS = 20


class LateColumns:
    """Judges each one once, in the first batch that has enough of its texts."""

    def __init__(self) -> None:
        self._judged: set[str] = set()

    def see(self, batch: Batch, schema: Schema) -> None:
        is_learning = schema.adds_columns and schema.reads_unlisted
        if not is_learning or batch.texts.keys() <= self._judged:
            return
        listed = set(map(loosely, schema.columns))
        dropped = tuple(f"{name}." for name in schema.dropped)
        for name in batch.texts.keys() - self._judged:
            if loosely(name) in listed or name.startswith(dropped):
                self._judged.add(name)
            elif np.count_nonzero(Cells.of(batch, name).has_text()) >= _ENOUGH_CELLS:
                self._judged.add(name)
                _warn_if_misread(batch, name)


def _warn_if_misread(batch: Batch, name: str) -> None:
    try:
        kind = infer_column(batch, name, day_first=True).kind
    except OnlineSQNError:
        kind = "time"
    has_numbers = not np.isnan(Cells.of(batch, name).reading_numbers({}).numbers).all()
    if kind == "time":
        finding = "times, and each is read as a category"
    elif kind == "category" and has_numbers:
        finding = "codes, and those that look like numbers are read as numbers"
    else:
        return
    log.warning('The new column "%s" has %s. Use --refit to read it rightly.', clip(name), finding)
