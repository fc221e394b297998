"""A short cut from a dict to its encoding, for rows to which no rule has to be applied."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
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
        one_hot = np.eye(len(sums.classes)).tolist()
        self.targets: dict[Hashable, list[float]] = dict(zip(sums.classes, one_hot, strict=True))

    def encode(self, cells: Mapping[Any, Any]) -> list[float] | None:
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
            self._numbers[key] = self._numbers[name]
