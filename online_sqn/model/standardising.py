"""The scale on which the automatic penalty measures each input.

A user's number is measured by its own variance. That will not do for one that we derive. It may
barely vary while it is learned, as the hour of a nightly job does, and then move by thousands of
deviations. So it is measured on the scale that it would have if it did vary.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.columns.time_features import waves_of
from online_sqn.features.history.values import counts_of, last_label_beside
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.spec import Spec
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array
from online_sqn.solvers.ridge.solution import Penalty

_LEAST_SHARE_OF_A_LIFT = 0.01
"""Of the variance of its key's labels."""


def automatic_penalty(spec: Spec, sums: Sums) -> Penalty:
    """The penalty of `l2="auto"`. The evidence is to choose its strength."""
    standardised = spec.layout(sums.inputs).by_column(standardised_inputs(spec, sums.inputs))
    return Penalty(None, standardised, least_variances=_least_variances(spec, sums))


def standardised_inputs(spec: Spec, inputs: Inputs) -> NDArray[np.bool_]:
    """The numbers, but for waves and a history's counts, which have a scale of about 1."""
    if spec.schema.reads_as_format_2:
        return inputs.is_number
    times = [name for name, column in spec.schema.columns.items() if column.kind == "time"]
    is_standardised = inputs.is_number.copy()
    for name in (*waves_of(times), *counts_of(spec.history)):
        if name in inputs.numbers:
            is_standardised[inputs.numbers[name]] = False
    return is_standardised


def _least_variances(spec: Spec, sums: Sums) -> Array | None:
    """For each column of the design, the variance below which it is not standardised further."""
    if spec.history is None or not sums.moments.weight:
        return None
    layout = spec.layout(sums.inputs)
    numbers = sums.inputs.numbers
    variances = layout.by_input(sums.moments.spread.diagonal() / sums.moments.weight)
    least = np.zeros(len(sums.inputs))
    for name, at in numbers.items():
        label = last_label_beside(name)
        if label in numbers:
            least[at] = _LEAST_SHARE_OF_A_LIFT * variances[numbers[label]]
    return layout.by_column(least)
