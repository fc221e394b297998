"""Saying what is wrong with a cell, in a way that is safe to print."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import Batch, Fault, Reason, SparseColumns
from online_sqn.features.columns.cells import Cells
from online_sqn.solvers.blas import sum_of_squares


def clip(text: str, length: int = 60) -> str:
    """A user's text, shortened and escaped to fit on one line of a message."""
    if len(text) > length:
        text = text[:length] + "…"
    return repr(text)[1:-1]


def listing(names: Collection[str], most: int = 8) -> str:
    """The first few names in quotes, and a count of the rest."""
    shown = ", ".join(f'"{clip(name)}"' for name in islice(names, most))
    if len(names) <= most:
        return shown
    return f"{shown} and {len(names) - most:,} more"


def counted(count: int, noun: str = "row") -> str:
    """A count with its noun, in the singular or the plural.

    >>> counted(1), counted(1200)
    ('1 row', '1,200 rows')
    """
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def fault_cells(
    name: str,
    cells: Cells,
    bad: NDArray[np.bool_],
    but: str,
    faults: dict[int, Fault],
    flag: str = "",
) -> None:
    """Add a fault to each `bad` row that has none yet.

    `but` ends the message, and says what was expected. `flag` is an option that would accept the
    cells, with {} for the column.
    """
    remedy = f"Fix the value, or pass {flag.format(clip(name))}." if flag else ""
    for row in np.flatnonzero(bad).tolist():
        value = cells.texts[row].as_py() or f"{cells.numbers[row]:g}"
        message = f'column "{clip(name)}" holds "{clip(value)}", but {but}'
        faults.setdefault(row, Fault(Reason.BAD_VALUE, message, remedy=remedy))


def fault_extremes(names: tuple[str, ...], numbers: NDArray[Any], faults: dict[int, Fault]) -> None:
    """Add a fault to each row with a number so large that it would overflow the sums."""
    if numbers.dtype.kind != "f" or not numbers.size:
        return
    limit = np.float64(limits.MAGNITUDE)
    if numbers.dtype == np.float64 and numbers.flags.forc:
        # One pass over the cells, where their minimum and maximum would take two.
        if sum_of_squares(numbers) <= limit**2:
            return
    elif -limit <= numbers.min() and numbers.max() <= limit:
        return
    for row, at in np.argwhere(np.abs(numbers) > limit).tolist():
        faults.setdefault(row, _too_large(names[at], numbers[row, at]))


def fault_sparse_extremes(terms: SparseColumns, faults: dict[int, Fault]) -> None:
    """The same as `fault_extremes`, for sparse columns."""
    rows, columns, values = terms.cells()
    for at in np.flatnonzero(np.abs(values) > limits.MAGNITUDE).tolist():
        faults.setdefault(int(rows[at]), _too_large(terms.names[columns[at]], values[at]))


def fault_unrelated_rows(
    batch: Batch, used: Collection[str], indices: list[int], faults: dict[int, Fault]
) -> None:
    """Add a fault to each row that has none of the `used` columns.

    `indices` says where those that the batch has are in `batch.names`.
    """
    if not indices:
        unrelated: Iterable[int] = range(len(batch))
    elif batch.absent is not None:
        unrelated = np.flatnonzero(batch.absent[:, indices].all(axis=1)).tolist()
    else:
        return
    for row in unrelated:
        message = f"the row has none of the model's columns ({listing(used)})."
        faults.setdefault(row, Fault(Reason.NO_COLUMNS, message))


def _too_large(name: str, value: float) -> Fault:
    message = (
        f'column "{clip(name)}" holds {value:g}, which would overflow the sums. '
        f"Values must lie within ±{limits.MAGNITUDE:g}."
    )
    return Fault(Reason.BAD_VALUE, message)
