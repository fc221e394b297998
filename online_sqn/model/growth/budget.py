"""How many rows a layer is made from."""

from __future__ import annotations

from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.model.model import Model

FEWEST_TRAINING_ROWS = 256
MOST_TRAINING_ROWS = 2**16
MOST_RETAINED_CELLS = 2**25
"""256 MiB at 8 bytes each."""


def most_rows(model: Model) -> int:
    """The most rows that the model retains. The layer that is made from that many is final."""
    if not model.spec.settings.trains:
        return WARM_UP_ROWS
    columns = len(model.sums.inputs) + len(model.sums.classes)
    affordable = max(MOST_RETAINED_CELLS // max(columns, 1), WARM_UP_ROWS)
    return min(rounded_down(affordable, 3), MOST_TRAINING_ROWS)


def training_rows(rows: int) -> int:
    """How many of these rows to train on: at least 80%, or half of very few.

    The count is rounded, so that a few more rows do not call for a new layer.
    """
    return rounded_down(rows, 3 if rows >= FEWEST_TRAINING_ROWS else 1)


def rounded_down(count: int, bits: int) -> int:
    """The count with only that many significant bits. One bit gives a power of two."""
    spare = max(count.bit_length() - bits, 0)
    return count >> spare << spare
