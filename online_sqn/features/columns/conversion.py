"""Reading the cells of each kind of column as numbers and category values."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from online_sqn.batch import Fault, Texts
from online_sqn.features.columns import times
from online_sqn.features.columns.cells import FLAG_SPELLINGS, Cells
from online_sqn.features.columns.faults import fault_cells
from online_sqn.features.columns.time_features import time_features
from online_sqn.features.columns.zones import clock_seconds
from online_sqn.solvers.blas import Array

if TYPE_CHECKING:
    from online_sqn.features.columns.schema import Column, Schema


@dataclass
class Conversion:
    """What the columns of one batch have been converted to so far."""

    schema: Schema
    faults: dict[int, Fault]
    numbers: dict[str, Array] = field(default_factory=dict)
    texts: dict[str, Texts] = field(default_factory=dict)

    def add(self, name: str, column: Column, cells: Cells) -> None:
        """Read a column as its kind says."""
        kind, style = column
        if kind in ("category", "text"):
            self.texts[name] = self.schema.categories_of(name, cells)
        elif kind == "time":
            self._add_time(name, cells, style)
        elif kind == "mixed":
            self._add_mixed(name, cells, style)
        else:
            self._add_number(name, cells, style)

    def _add_time(self, name: str, cells: Cells, style: str) -> None:
        moments = times.moments_of(cells, style)
        is_unread = np.isnan(moments.seconds) & cells.is_filled()
        if is_unread.any():
            # An estimator's texts have not been through a decoder, so "" or "NaN" is still there.
            is_unread &= cells.reading_numbers({}).is_filled()
        if is_unread.any() and name in self.schema.guessed_times:
            times.warn_of_other_cells(name, style)
        elif is_unread.any():
            but = f"it has held {times.EXAMPLES[style]} so far."
            fault_cells(name, cells, is_unread, but, self.faults, "--drop {}")
        on_clock = clock_seconds(name, moments, self.schema.zones.get(name))
        numbers, texts = time_features(
            name, moments.seconds, on_clock, style, yearly=self.schema.yearly
        )
        self.numbers |= numbers
        self.texts |= texts

    def _add_mixed(self, name: str, cells: Cells, style: str) -> None:
        if style:
            cells = cells.reading_numbers(FLAG_SPELLINGS[style])
        no_number = cells.has_text() | cells.absent
        if not no_number.all():
            self.numbers[name] = np.where(no_number, 0, cells.numbers)
        self.texts[name] = self.schema.as_learned(name, cells.texts)

    def _add_number(self, name: str, cells: Cells, style: str) -> None:
        cells = cells.reading_numbers(FLAG_SPELLINGS[style or "words"])
        has_text = cells.has_text()
        self.numbers[name] = np.where(has_text | cells.absent, 0, cells.numbers)
        but = "it has been numeric so far."
        fault_cells(name, cells, has_text, but, self.faults, "--categorical {}")
