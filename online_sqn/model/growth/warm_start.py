"""Fixing a spec from a sample, before any row is learned."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from online_sqn.features.examples import Examples
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.layers.network import OnProgress
from online_sqn.features.layers.sampling import column_statistics
from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.features.spec import Spec
from online_sqn.model.growth.candidates import quietly, revised_spec
from online_sqn.model.growth.schedule import batch_rows, most_rows
from online_sqn.model.model import Model

# Eight standard errors at 1,024 rows, so chance alone never reaches it.
_SHIFT = 0.25


def spec_from_sample(spec: Spec, sample: Examples, on_progress: OnProgress = quietly) -> Spec:
    """The spec with the sample's inputs and a layer for it. Only a learned layer is provisional."""
    settings = spec.settings
    scratch = Model.empty(
        replace(spec, inputs=replace(spec.inputs, items=(), fixed=0, complete=None), layer=None)
    )
    scratch.make_room(sample)
    if len(sample) > (most := most_rows(scratch)):
        spread = np.linspace(0, len(sample) - 1, most, dtype=np.intp)
        sample = sample.take(spread if settings.learns_layer else slice(most))
    inputs, rows = scratch.sums.inputs, scratch.encode(sample)
    if settings.hidden:
        spec = revised_spec(scratch, rows, defended=False, on_progress=on_progress)
    else:
        spec = replace(spec, inputs=inputs.led_by(np.empty(0, np.intp)))
    if settings.uses_recurrence:
        centre, deviation = column_statistics(rows.encoded.astype(np.float64))
        scales = {name: (centre[at], deviation[at] or 1.0) for name, at in inputs.numbers.items()}
        spec = replace(spec, scales=scales)
    return replace(spec, provisional=spec.provisional and settings.learns_layer)


def leading_rows(rows: Examples) -> Examples:
    """Those that an estimator would train on, so that it is one model, unless the rest differ."""
    count = batch_rows(len(rows))
    first, rest = rows.take(slice(count)), rows.take(slice(count, None))
    if not len(rest):
        return rows
    same_classes = not rows.labels or np.isin(rest.targets, first.targets).mean() > 0.95
    return first if same_classes and not differ(first, rest) else rows


def differ(one: Examples, other: Examples) -> bool:
    """Whether some input has its mean elsewhere."""
    # With no sparse block, a column of many values is compared too, by its hash buckets.
    inputs = Inputs(has_sparse_block=False).covering(one.features).covering(other.features)
    tables = (inputs.encode(rows.features).astype(np.float64) for rows in (one, other))
    (mean, deviation), (other_mean, other_deviation) = map(column_statistics, tables)
    shift = _SHIFT * max(WARM_UP_ROWS / 4 / min(len(one), len(other)), 1) ** 0.5
    return bool((abs(mean - other_mean) > shift * np.hypot(deviation, other_deviation)).any())
