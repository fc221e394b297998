"""Whether a renewed layer can leave its many-valued columns to the sparse block.

That makes a model with ids several times faster. But a direct link follows the generation's memory,
and a term keeps its whole past. So columns are shared only if their values' effects hold steady.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from online_sqn.features.inputs.dense import Inputs, SparseKind
from online_sqn.solvers.blas import Array

_FEWEST_ROWS_OF_A_VALUE = 8
_STANDARD_ERRORS = 3


def with_steady_columns_shared(inputs: Inputs, encoded: NDArray[Any], targets: Array) -> Inputs:
    """The rows are in the order in which they came. `led_by` then drops the unread copies."""
    columns = inputs.many_valued_columns()
    if not columns:
        return inputs
    values = [item.role == "category" and item.column in columns for item in inputs.items]
    if _have_drifted(sparse.csr_array((encoded != 0) & values), targets):
        return inputs
    shared: dict[str, SparseKind] = dict.fromkeys(columns, "shared")
    return replace(inputs, sparse_columns=inputs.sparse_columns | shared)


def _have_drifted(has_value: Any, targets: Array) -> bool:
    """Whether the values' mean targets differ between the rows' halves by more than chance."""
    half = len(targets) // 2
    early_counts, early_totals = _by_value(has_value[:half], targets[:half])
    late_counts, late_totals = _by_value(has_value[half:], targets[half:])
    counts, squares = _by_value(has_value, np.square(targets))
    means = (early_totals + late_totals) / np.maximum(counts, 1)[:, None]
    variances = (squares / np.maximum(counts, 1)[:, None] - np.square(means)).sum(axis=1)
    used = (np.minimum(early_counts, late_counts) >= _FEWEST_ROWS_OF_A_VALUE) & (variances > 0)
    if not used.any():
        return True
    early = early_counts[used]
    late = late_counts[used]
    gaps = early_totals[used] / early[:, None] - late_totals[used] / late[:, None]
    # Without drift, each of these is about a chi-squared number with a mean of 1.
    ratios = np.square(gaps).sum(axis=1) / (variances[used] * (1 / early + 1 / late))
    return bool(ratios.mean() > 1 + _STANDARD_ERRORS * np.sqrt(2 / len(ratios)))


def _by_value(has_value: Any, numbers: Array) -> tuple[Array, Array]:
    """Each value's count of rows, and its totals of those rows' numbers."""
    return has_value.T @ np.ones(len(numbers)), has_value.T @ numbers
