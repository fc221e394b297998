"""Saying what is wrong with a cell, in a way that is safe to print."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import Fault, Reason, SparseColumns
from online_sqn.features.columns.cells import Cells


def clip(text: str, length: int = 60) -> str:
    """Users' text, short and on one line, for a message."""
    return repr(text if len(text) <= length else text[:length] + "…")[1:-1]


def listing(names: Collection[str], most: int = 8) -> str:
    shown = ", ".join(f'"{clip(name)}"' for name, _ in zip(names, range(most), strict=False))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(count: int, noun: str = "row") -> str:
    """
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
    """Fault the `bad` rows. `flag` is an option that would accept them, with {} for the column."""
    remedy = flag and f"Fix the value, or pass {flag.format(clip(name))}."
    for row in np.flatnonzero(bad).tolist():
        value = cells.texts[row].as_py() or f"{cells.numbers[row]:g}"
        message = f'column "{clip(name)}" holds "{clip(value)}", but {but}'
        faults.setdefault(row, Fault(Reason.BAD_VALUE, message, remedy=remedy))


def fault_extremes(names: tuple[str, ...], numbers: NDArray[Any], faults: dict[int, Fault]) -> None:
    if numbers.dtype.kind != "f" or not numbers.size:
        return
    limit = np.float64(limits.MAGNITUDE)
    if -limit <= numbers.min() and numbers.max() <= limit:
        return
    for row, at in np.argwhere(np.abs(numbers) > limit).tolist():
        faults.setdefault(row, _too_large(names[at], numbers[row, at]))


def fault_sparse_extremes(terms: SparseColumns, faults: dict[int, Fault]) -> None:
    rows, columns, values = terms.cells()
    for at in np.flatnonzero(np.abs(values) > limits.MAGNITUDE).tolist():
        faults.setdefault(int(rows[at]), _too_large(terms.names[columns[at]], values[at]))


def _too_large(name: str, value: float) -> Fault:
    message = (
        f'column "{clip(name)}" holds {value:g}, which would overflow the sums. '
        f"Values must lie within ±{limits.MAGNITUDE:g}."
    )
    return Fault(Reason.BAD_VALUE, message)
