"""Rows as least squares is given them, and the way back from its solution to their targets."""

from __future__ import annotations

from typing import Any, NamedTuple

from numpy.typing import NDArray

from online_sqn.features.offset import means_after_step, working_rows
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.solvers.blas import Array

_MANY_ROWS = 2048
_FEW_COLUMNS = 256


class DesignRows(NamedTuple):
    """Under an offset, the targets and the weights are those of the Newton step."""

    matrix: Array
    """Hidden units, direct links and targets."""
    weights: Array
    offsets: Array | None
    width: int
    """The number of columns before the targets."""

    @classmethod
    def of(
        cls, spec: Spec, imputed: Array, rows: EncodedRows, units: NDArray[Any] | None = None
    ) -> DesignRows:
        """`units` are the layer's outputs for these rows, if the caller has them already."""
        targets = rows.targets
        weights = rows.weights
        matrix = spec.design(rows.encoded, imputed, targets.shape[1], units)
        offsets = spec.offsets(rows.encoded, matrix)
        if offsets is not None:
            targets, weights = working_rows(offsets, targets, weights)
        width = matrix.shape[1] - targets.shape[1]
        matrix[:, width:] = targets
        return cls(matrix, weights, offsets, width)

    @property
    def columns(self) -> Array:
        return self.matrix[:, : self.width]

    @property
    def targets(self) -> Array:
        return self.matrix[:, self.width :]

    def scores(self, solutions: Array, *, non_negative: bool) -> Array:
        """What the model predicts, where least squares gives those solutions."""
        return scores_of(solutions, self.offsets, non_negative=non_negative)


def are_their_own_design(spec: Spec, rows: EncodedRows) -> bool:
    """Whether these are many plain rows of a narrow linear model, which need not be copied."""
    is_plain = spec.layer is None and spec.offset is None and rows.sparse is None
    is_long = len(rows) >= _MANY_ROWS and rows.encoded.shape[1] <= _FEW_COLUMNS
    return is_plain and is_long and bool((rows.weights == 1).all())


def scores_of(solutions: Array, offsets: Array | None, *, non_negative: bool) -> Array:
    """Rows × outputs, on the scale of the encoded targets."""
    if offsets is not None:
        return means_after_step(offsets, solutions, positive=non_negative)
    return solutions.clip(0) if non_negative else solutions
