"""Making a spec's inputs and layer from a sample, before any row is learned."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from online_sqn.features.examples import Examples
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.layers.network import OnProgress
from online_sqn.features.layers.sampling import column_statistics
from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.growth.budget import MOST_TRAINING_ROWS, most_rows, training_rows
from online_sqn.model.growth.candidates import quietly, spec_with_best_layer
from online_sqn.model.model import Model

# In standard deviations. It is eight standard errors at 1,024 rows, so chance never reaches it.
_SHIFT = 0.25
# Past this many times the sample, too few of the rows were in it to bias a score.
_PREVIEW_REACH = 10


def spec_from_sample(
    spec: Spec,
    sample: Examples,
    on_progress: OnProgress = quietly,
    *,
    source_is_longer: bool = False,
) -> Spec:
    """The spec with the sample's inputs and a layer for it. A sampled layer is final."""
    settings = spec.settings
    no_inputs = replace(spec.inputs, items=(), fixed=0, complete=None)
    scratch = Model.empty(replace(spec, inputs=no_inputs, layer=None, offset=None))
    scratch.make_room(sample)
    most = most_rows(scratch)
    if len(sample) > most and settings.trains:
        sample = sample.take(np.linspace(0, len(sample) - 1, most, dtype=np.intp))
    rows = scratch.encode(sample.take(slice(most)))
    inputs = scratch.sums.inputs
    if settings.hidden or settings.trains:
        # A few bad rows in a full survey are no reason to retain rows and train again.
        is_last = source_is_longer and 2 * len(rows) >= MOST_TRAINING_ROWS
        spec = spec_with_best_layer(
            scratch, rows, defended=False, is_last=is_last, on_progress=on_progress
        )
    else:
        spec = replace(spec, inputs=inputs.led_by(np.empty(0, np.intp)))
    if settings.recurrence:
        spec = replace(spec, scales=_scales(inputs, rows))
    return spec if settings.trains else spec.with_final_layer()


def previewed(spec: Spec, trained_rows: int, surveyed_rows: int) -> Spec:
    """The spec, given that its layer was trained on a source's rows that are yet to be learned."""
    state = spec.layer_state.tried_at(surveyed_rows)
    if isinstance(spec.layer, LearnedLayer):
        reach = 1 if state.is_young else _PREVIEW_REACH
        state = replace(state, previewed_rows=reach * trained_rows)
    return replace(spec, layer_state=state)


def leading_rows(rows: Examples) -> Examples:
    """The rows that an estimator would train on, so that both give the same model.

    If the rows after those are different, as in a sorted file, all are used.
    """
    count = training_rows(len(rows))
    first = rows.take(slice(count))
    rest = rows.take(slice(count, None))
    if not len(rest):
        return rows
    has_same_classes = not rows.labels or np.isin(rest.targets, first.targets).mean() > 0.95
    return first if has_same_classes and not differ(first, rest) else rows


def differ(one: Examples, other: Examples) -> bool:
    """Whether some input has a clearly different mean in the two."""
    # With no sparse block, a column of many values is compared too, by its hash buckets.
    inputs = Inputs(has_sparse_block=False).covering(one.features).covering(other.features)
    mean, deviation = column_statistics(inputs.encode(one.features).astype(np.float64))
    other_mean, other_deviation = column_statistics(
        inputs.encode(other.features).astype(np.float64)
    )
    fewest = min(len(one), len(other))
    shift = _SHIFT * max(WARM_UP_ROWS / 4 / fewest, 1) ** 0.5
    return bool((abs(mean - other_mean) > shift * np.hypot(deviation, other_deviation)).any())


def _scales(inputs: Inputs, rows: EncodedRows) -> dict[str, tuple[float, float]]:
    centre, deviation = column_statistics(rows.encoded.astype(np.float64))
    return {name: (centre[at], deviation[at] or 1.0) for name, at in inputs.numbers.items()}
