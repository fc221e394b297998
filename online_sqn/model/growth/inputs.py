"""Which inputs a hidden layer may read."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.columns.time_features import trend_of, uncovered_waves
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.layers.sampling import column_statistics
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows


def kept_out(spec: Spec, inputs: Inputs, rows: EncodedRows) -> NDArray[np.bool_]:
    """The inputs that a layer for these rows must not read.

    Those are about to move to the sparse block, or are parts of a date that it cannot extrapolate.
    """
    dates = spec.schema.dates
    trends = [name for name in map(trend_of, dates) if name in inputs.numbers]
    trend_values = rows.encoded[:, [inputs.numbers[name] for name in trends]]
    _, spreads = column_statistics(trend_values.astype(float))
    waves = uncovered_waves(dates, dict(zip(trends, spreads, strict=True)))
    names = {*trends, *waves}
    excluded = [item.column in names or inputs.belongs_in_sparse(item) for item in inputs.items]
    is_kept_out: NDArray[np.bool_] = np.array(excluded, bool) & ~inputs.is_copy
    return is_kept_out
