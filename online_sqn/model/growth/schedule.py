"""When a layer is made, and from how many rows."""

from __future__ import annotations

from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.model.model import Model

FEWEST_TRAINING_ROWS = 256
MOST_TRAINING_ROWS = 2**16
MOST_RETAINED_CELLS = 2**25
"""256 MiB at 8 bytes each."""


def most_rows(model: Model) -> int:
    """The layer that is made from this many rows is the last."""
    if not model.spec.settings.learns_layer:
        return WARM_UP_ROWS
    affordable = MOST_RETAINED_CELLS // max(len(model.sums.inputs) + len(model.sums.classes), 1)
    return min(_rounded_down(max(affordable, WARM_UP_ROWS), 3), MOST_TRAINING_ROWS)


def batch_step(model: Model, rows: int) -> int:
    """The rows that make the layer of a model which is asked now and then: all but at most 20%.

    It depends on the number of rows alone, so neither batch sizes nor earlier predictions matter.
    """
    learns = model.spec.settings.learns_layer
    return min(batch_rows(rows) if learns else _rounded_down(rows, 1), most_rows(model))


def batch_rows(rows: int) -> int:
    return _rounded_down(rows, 3 if rows >= FEWEST_TRAINING_ROWS else 1)


def stream_step(model: Model, rows: int) -> int:
    """The same for a model that predicts all the time, and so pays for every layer."""
    return most if rows >= (most := most_rows(model)) else _rounded_down(rows, 1)


def store_step(model: Model, rows: int) -> int:
    """The same for a store under load, where training holds up the stream: a power of four."""
    step = stream_step(model, rows)
    return step if step == most_rows(model) or step.bit_length() % 2 else step // 2


def next_stream_step(model: Model, rows: int) -> int:
    return min(1 << rows.bit_length(), most_rows(model))


def _rounded_down(count: int, bits: int) -> int:
    """To that many significant bits."""
    spare = max(count.bit_length() - bits, 0)
    return count >> spare << spare
