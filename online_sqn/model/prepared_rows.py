"""Rows that have been encoded once, to be predicted and then learned."""

from __future__ import annotations

from typing import Any, NamedTuple

from numpy.typing import NDArray

from online_sqn.features.inputs.dense import Inputs
from online_sqn.model.encoded_rows import EncodedRows


class PreparedRows(NamedTuple):
    inputs: Inputs
    """Those that the rows are encoded for."""
    rows: EncodedRows
    units: NDArray[Any] | None
    """The hidden layer's outputs, if there is one."""

    def take(self, rows: slice | NDArray[Any]) -> PreparedRows:
        units = None if self.units is None else self.units[rows]
        return PreparedRows(self.inputs, self.rows.take(rows), units)
