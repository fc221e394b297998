"""Noticing that a table ends in a row of totals, which would be learned as an extreme row."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from online_sqn.batch import Batch, concatenate
from online_sqn.features.columns.faults import clip, listing

log = logging.getLogger(__name__)

_WORD = (
    r"(?:(?:grand|sub|overall)[ -]?)?totals?|sum|total[et]|totaux|total g[eé]n[eé]ral|totaal"
    r"|summe|(?:ins)?gesamt(?:summe|ergebnis)?|summa|suma|soma|somme|razem|celkem|toplam"
    r"|итого?|всего|[合总總小][计計]|합계"
)
_LABEL = re.compile(rf"\W*(?:{_WORD})\W*", re.IGNORECASE)
_MENTION = re.compile(rf"\b(?:{_WORD})\b", re.IGNORECASE)
_ROUNDING = 1e-3
"""A report rounds each cell, so its totals are not exactly the sums."""
_FEWEST_ROWS = 5
"""Fewer add up by chance, as 0, 1 and 2 do to 3."""
_SAMPLE_ROWS = 200
_FOOTNOTE_ROWS = 10


def warning_of_totals(batches: Iterable[Batch], name: str, unit: str) -> Iterator[Batch]:
    """The same batches, none of them held back. The warning comes after the last."""
    table = _Table()
    for batch in batches:
        table.add(batch)
        yield batch
    found = table.row_of_totals()
    if found is not None:
        position, evidence = found
        _warn(f"{name}, {unit} {position}", evidence)


@cache  # once, though a file is opened several times
def _warn(place: str, evidence: str) -> None:
    log.warning(
        "%s looks like a row of totals: %s. It is read as data. If it is none, remove it.",
        place,
        evidence,
    )


class _Table:
    """Keeps the sum of each column, the first rows, and the last row that holds a number."""

    def __init__(self) -> None:
        self._sums: dict[str, float] = {}
        self._first: list[Batch] = []
        self._rows = 0
        self._last: tuple[Batch, int] | None = None

    def add(self, batch: Batch) -> None:
        if batch.faults:
            batch = batch.take(batch.valid_rows())
        if not len(batch):
            return
        if self._rows < _SAMPLE_ROWS:
            self._first.append(batch)
        self._rows += len(batch)
        for name, value in zip(batch.names, _column_sums(batch), strict=True):
            self._sums[name] = self._sums.get(name, 0.0) + value
        for row in reversed(range(len(batch))[-_FOOTNOTE_ROWS:]):
            if not np.isnan(batch.numbers[row]).all():
                self._last = batch, row
                break

    def row_of_totals(self) -> tuple[int, str] | None:
        """Its position, and the evidence in words."""
        if self._last is None:
            return None
        batch, row = self._last
        assert batch.positions is not None
        position = int(batch.positions[row])
        cells = batch.row(row)
        texts = {name: cell for name, cell in cells.items() if isinstance(cell, str)}
        numbers = {name: cell for name, cell in cells.items() if isinstance(cell, float) and cell}
        mentions = {name: text for name, text in texts.items() if _MENTION.search(text)}
        sums = [name for name, number in numbers.items() if self._is_sum(name, number)]
        if not (mentions or sums):
            return None

        above = self._sample_above(batch, row)
        # In a column of flags, a second 1 is also the sum of the rows above.
        sums = [name for name in sums if abs(numbers[name]) > _largest(above, name)]
        # A word that other rows have too is a category.
        labels = [text for name, text in mentions.items() if not _holds(above, name, text)]
        if labels and (sums or (len(above) > 1 and _are_labels(texts.values()))):
            return position, f'it says "{clip(labels[0])}"'
        are_enough = len(sums) == len(numbers) or len(sums) >= max(2, len(numbers) / 2)
        if sums and are_enough and len(above) >= _FEWEST_ROWS:
            return position, f"it holds the sums of the rows above in {listing(sums, 3)}"
        return None

    def _is_sum(self, name: str, number: float) -> bool:
        return math.isclose(self._sums[name] - number, number, rel_tol=_ROUNDING)

    def _sample_above(self, batch: Batch, row: int) -> Batch:
        """The table's first rows, and those just above this one."""
        pieces = []
        for first in self._first:
            if first is batch:
                break
            pieces.append(first.take(slice(_SAMPLE_ROWS)))
        pieces.append(batch.take(slice(max(row - _SAMPLE_ROWS, 0), row)))
        return concatenate(pieces)


def _column_sums(batch: Batch) -> list[float]:
    with np.errstate(all="ignore"):  # cells may be infinite
        sums = batch.numbers.sum(axis=0)
        if np.isnan(sums).any():
            # These turn NaN into 0, and are faster than `nansum`.
            sums = np.fmax(batch.numbers, 0).sum(axis=0) + np.fmin(batch.numbers, 0).sum(axis=0)
    return list(sums.tolist())


def _largest(batch: Batch, name: str) -> float:
    if name not in batch.names:
        return math.inf
    column = batch.numbers[:, batch.names.index(name)]
    return float(np.fmax.reduce(np.abs(column), initial=0))


def _holds(batch: Batch, name: str, text: str) -> bool:
    return name in batch.texts and text in batch.texts[name].to_pylist()


def _are_labels(texts: Iterable[str]) -> bool:
    """A row of data, such as one for the company Total, has other texts too."""
    return all(map(_LABEL.fullmatch, texts))
