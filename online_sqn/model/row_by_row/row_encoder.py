"""A short cut from a dict to its encoding, for rows to which no rule has to be applied."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from online_sqn import limits
from online_sqn.model.sums import Sums


class PlainEncoder:
    """Look-up tables over the known inputs and classes. Any other row goes by way of a batch."""

    def __init__(self, sums: Sums) -> None:
        self._size = len(sums.inputs)
        self._numbers: dict[Hashable, int] = dict(sums.inputs.numbers.items())
        self._categories = {
            (item.column, item.value): at
            for at, item in enumerate(sums.inputs.items)
            if item.role == "category"
        }
        self._keys = list(self._numbers)
        self._pick = itemgetter(*self._keys) if len(self._keys) == self._size > 1 else None
        """Takes a row that has every number, and nothing else, in one call."""
        one_hot = np.eye(len(sums.classes)).tolist()
        self.targets: dict[Hashable, list[float]] = dict(zip(sums.classes, one_hot, strict=True))

    def encode(self, cells: Mapping[Any, Any]) -> Sequence[float] | None:
        if self._pick is not None and type(cells) is dict and len(cells) == self._size:
            try:
                values: Sequence[float] = self._pick(cells)
                if math.hypot(*values) <= limits.MAGNITUDE:
                    return values
            except (KeyError, TypeError, OverflowError):
                pass
        row = [0.0] * self._size
        numbers, categories = self._numbers, self._categories
        try:
            for key, value in cells.items():
                if type(value) is str:
                    row[categories[key, value]] = 1.0
                else:
                    row[numbers[key]] = value
            # One call vouches for every value: real, finite and not too large.
            return row if math.hypot(*row) <= limits.MAGNITUDE else None
        except (KeyError, TypeError, OverflowError, AttributeError):
            return None

    def know_as(self, key: Hashable, name: str) -> None:
        """Read a key that is not a string as the column `name`."""
        if name in self._numbers:
            self._numbers[key] = at = self._numbers[name]
            if self._pick is not None and self._keys[at] != key:
                self._keys[at] = key
                self._pick = itemgetter(*self._keys)
