"""Training a generation's network further, on the pooled sample."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from online_sqn.errors import DivergenceError, LimitError
from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.layers.network import OnProgress, Pace
from online_sqn.features.layers.training import Lessons, Start, train_layer
from online_sqn.features.spec import Spec
from online_sqn.model.growth.inputs import kept_out
from online_sqn.model.growth.offsets import with_offset
from online_sqn.model.renewal.pool import Pool
from online_sqn.model.size_limits import check_width
from online_sqn.solvers.blas import Array

log = logging.getLogger(__name__)

_MOST_VALIDATED_ROWS = 2048


def retrained(
    spec: Spec, pool: Pool, first_row: int | None, pace: Pace, on_progress: OnProgress
) -> Spec | None:
    """The spec with its network trained on the rows from `first_row` on. None if that fails.

    The newest rows make up half of the sample. With no `first_row` that is evened out.
    """
    inputs = pool.encoding.inputs
    rows = pool.rows
    fitted = pool.trained
    validated = pool.held_out
    weights = rows.weights
    if first_row is None:
        fitted = _drawn(fitted, pool.counts(None)[fitted])
        validated = _drawn(validated, pool.counts(None)[validated])
    else:
        fitted = fitted[pool.stamps[fitted] >= first_row]
        validated = validated[pool.stamps[validated] >= first_row]
        weights = weights * pool.counts(first_row)
    validated = validated[:: len(validated) // _MOST_VALIDATED_ROWS + 1]
    if not (len(fitted) and len(validated)):
        return None

    excluded = kept_out(spec, inputs, rows)
    start = None
    if isinstance(spec.layer, LearnedLayer):
        start = Start.of(spec.layer, spec.inputs, inputs, pace)
        # The sparse block has no sums for a value that has been dense so far.
        excluded[start.order] &= inputs.is_number[start.order]
    classes = pool.encoding.classes
    lessons = Lessons(rows.encoded, rows.targets, weights, fitted, validated, classes, spec.loss)
    try:
        trained = train_layer(
            inputs,
            lessons,
            excluded,
            spec.settings,
            on_progress,
            start=start,
            salt=pool.clock,
            is_renewed=True,
        )
        if trained is None:
            return None
        new = replace(spec, inputs=trained[0], layer=trained[1])
        check_width(new.layout(new.inputs).width)
    except (DivergenceError, LimitError) as error:
        log.warning("%s The model goes on without that layer.", error)
        return None
    if not new.loss.needs_offset:
        # This spares a copy of the rows.
        return new
    return with_offset(new, inputs, replace(rows, weights=weights, sparse=None).take(fitted))


def _drawn(indices: NDArray[np.intp], counts: Array) -> NDArray[np.intp]:
    """As many indices again, each as often as its count says, by systematic resampling."""
    if not len(indices):
        return indices
    ends = np.cumsum(counts)
    points = (np.arange(len(indices)) + 0.5) * ends[-1] / len(indices)
    drawn: NDArray[np.intp] = indices[np.searchsorted(ends, points)]
    return drawn
