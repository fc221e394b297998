"""Telling keys, which repeat, from identifiers and row numbers, which do not."""

from __future__ import annotations

import re

import numpy as np

from online_sqn.features.columns.cells import Cells

_KEY_NAME = re.compile(
    r"(?:^|[\W_])(?i:id|idx|index|key|code|zip|sku|no|nr|uid)$|[a-z](?:Id|ID|Key|Code)$|^(?i:(?:user|item|movie|product|customer|zip|post)(?:id|code))$"
)
_FEWEST_TO_JUDGE = 50
_FEW_KEYS = 20


def repeated_share(cells: Cells) -> float:
    """Of the filled cells, those whose value has come before."""
    values = cells.as_categories().drop_null()
    counts = values.value_counts()
    filled = counts.field("counts").to_numpy()[
        np.array(counts.field("values").to_pylist(), object) != ""
    ]
    return 1 - len(filled) / int(filled.sum()) if len(filled) else 0.0


def counts_rows(name: str, cells: Cells) -> bool:
    """Whether the numbers are consecutive, in any order. A year is too, but starts elsewhere."""
    numbers = np.sort(cells.numbers)
    if len(numbers) < _FEWEST_TO_JUDGE or not (np.diff(numbers) == 1).all():
        return False
    return numbers[0] in (0, 1) or bool(_KEY_NAME.search(name))


def looks_like_key(name: str, cells: Cells) -> bool:
    """Whole numbers with a key's name, or long ones of one length that repeat."""
    numbers = cells.numbers[np.isfinite(cells.numbers)]
    distinct = np.unique(numbers)
    if len(distinct) < 3 or (distinct != np.rint(distinct)).any() or distinct[0] < 0:
        return False
    if _KEY_NAME.search(name):
        return True
    # Prices and salaries repeat too, but they are round. Timestamps are long, and come in order.
    digits = np.floor(np.log10(distinct.clip(1))) + 1
    is_code = digits[0] == digits[-1] >= 5 and np.mean(distinct % 5 == 0) < 0.5
    return bool(
        is_code and _FEW_KEYS < len(distinct) <= len(numbers) / 3 and (np.diff(numbers) < 0).any()
    )
