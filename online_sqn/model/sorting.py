"""Signs that rows are merely sorted, by their target or by an input."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.spec import Spec
from online_sqn.solvers.blas import Array

FEW_CHANGES = 0.05


def is_monotonic(targets: Array) -> bool:
    """Whether the targets nearly only rise, or nearly only fall."""
    steps = np.diff(targets)
    rises = np.count_nonzero(steps > 0)
    falls = np.count_nonzero(steps < 0)
    return bool(min(rises, falls) <= FEW_CHANGES * (rises + falls))


def share_outside(
    spec: Spec,
    inputs: Inputs,
    older: NDArray[Any],
    latest: NDArray[Any],
    counts: Array | None = None,
) -> float:
    """The share of the older rows that lie outside the latest rows' range. Dates do not count."""
    columns = spec.schema.columns
    from_times = tuple(f"{name}." for name, column in columns.items() if column.kind == "time")
    own = [at for at, item in enumerate(inputs.items) if not item.column.startswith(from_times)]
    if not (own and len(older)):
        return 0.0
    older = older[:, own]
    latest = latest[:, own]
    is_outside = (older < np.fmin.reduce(latest)) | (older > np.fmax.reduce(latest))
    return float(np.average(is_outside.any(axis=1), weights=counts))
