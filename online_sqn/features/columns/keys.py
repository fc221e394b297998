"""Telling keys, which repeat, from identifiers and row numbers, which do not."""

from __future__ import annotations

import re

import numpy as np

from online_sqn.features.columns.cells import Cells

_KEY_NAME = re.compile(
    r"(?:^|[\W_])(?i:id|idx|index|key|code|zip|sku|no|nr|uid)$"  # user_id
    r"|[a-z](?:Id|ID|Key|Code)$"  # userId
    r"|^(?i:(?:user|item|movie|product|customer|zip|post)(?:id|code))$"  # userid
)
_FEWEST_TO_JUDGE = 50
_FEW_KEYS = 20
_FEWEST_CODE_DIGITS = 5


def repeated_share(cells: Cells) -> float:
    """The share of the filled cells whose value also occurs in an earlier row."""
    tally = cells.as_exact_categories().drop_null().value_counts()
    is_filled = np.array(tally.field("values").to_pylist(), object) != ""
    counts = tally.field("counts").to_numpy()[is_filled]
    if not len(counts):
        return 0.0
    return 1 - len(counts) / int(counts.sum())


def counts_rows(name: str, cells: Cells) -> bool:
    """Whether the column holds row numbers: consecutive numbers, in any order.

    Years are consecutive too, so the numbers must start at 0 or 1, or have a key's name.
    """
    numbers = np.sort(cells.numbers)
    if len(numbers) < _FEWEST_TO_JUDGE or not (np.diff(numbers) == 1).all():
        return False
    return numbers[0] in (0, 1) or is_named_as_a_key(name)


def is_named_as_a_key(name: str) -> bool:
    return bool(_KEY_NAME.search(name))


def looks_like_key(name: str, cells: Cells) -> bool:
    """Whether a numeric column holds keys, such as customer numbers, and not quantities.

    Keys are whole numbers that have a key's name, or that are long, of one length, and repeat.
    """
    numbers = cells.numbers[np.isfinite(cells.numbers)]
    distinct = np.unique(numbers)
    if len(distinct) < 3 or (distinct != np.rint(distinct)).any() or distinct[0] < 0:
        return False
    if is_named_as_a_key(name):
        return True
    digits = np.floor(np.log10(distinct.clip(1))) + 1
    have_one_long_length = digits[0] == digits[-1] >= _FEWEST_CODE_DIGITS
    do_repeat = _FEW_KEYS < len(distinct) <= len(numbers) / 3
    if not (have_one_long_length and do_repeat):
        return False
    # Prices and salaries repeat too, but they are round. Timestamps are long, but come in order.
    are_round = np.mean(distinct % 5 == 0) >= 0.5
    are_in_order = (np.diff(numbers) >= 0).all()
    return not (are_round or are_in_order)
