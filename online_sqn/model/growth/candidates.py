"""Making new layers from a model's retained rows, and choosing the best."""

from __future__ import annotations

import logging
from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from online_sqn.errors import DivergenceError
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.layers.base import Layer
from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.layers.network import OnProgress
from online_sqn.features.layers.sampling import draw_layer
from online_sqn.features.layers.training import Lessons, train_layer
from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.features.spec import Spec
from online_sqn.model.copies import without_copies
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.growth.budget import FEWEST_TRAINING_ROWS, most_rows
from online_sqn.model.growth.inputs import kept_out
from online_sqn.model.growth.trial import Trial
from online_sqn.model.held_out import HELD_OUT_SHARE, is_held_out
from online_sqn.model.model import Model
from online_sqn.model.renewal.beginning import renewed_after
from online_sqn.model.size_limits import check_width
from online_sqn.solvers.blas import Array

log = logging.getLogger(__name__)

_JUDGED_ROWS = 4096
_DRIFT_CORRELATION = 0.1


def quietly(share: float) -> None:
    """An `OnProgress` that does nothing."""


def spec_with_best_layer(
    model: Model,
    rows: EncodedRows,
    *,
    defended: bool,
    in_order: bool = False,
    is_last: bool = False,
    on_progress: OnProgress = quietly,
) -> Spec:
    """The model's spec with the best layer for these rows, which are encoded as its own are.

    A trained layer has to beat a sampled one on rows that it has not seen, and also the model's
    own learned layer if that is `defended`. Rows that are `in_order` may drift, and then the latest
    are the test: a network can memorise a past that is no guide to the future.

    The model's youth ends with this layer if it may retain no more rows, or if that `is_last`.
    """
    count = len(rows)
    # Evenly spaced, so that in a long run of sorted rows the scales are not those of its start.
    spaced = np.linspace(0, count - 1, min(count, WARM_UP_ROWS), dtype=int)
    best = sampled_spec(model, rows.take(spaced))
    if model.spec.settings.learns_layer and count >= FEWEST_TRAINING_ROWS:
        best = _train_and_compare(model, rows, best, defended, in_order, on_progress)
    best = replace(best, layer_state=best.layer_state.tried_at(count))
    if count < most_rows(model) and not is_last:
        return best
    if model.spec.settings.renews_layer:
        return renewed_after(best, model, rows)
    return best.with_final_layer()


def sampled_spec(model: Model, rows: EncodedRows) -> Spec:
    """The model's spec with a layer that is sampled from these rows, with no training."""
    excluded = kept_out(model.spec, model.sums.inputs, rows)
    settings = model.spec.settings
    inputs, layer = draw_layer(model.sums.inputs, rows.encoded, rows.targets, excluded, settings)
    return _with_layer(model, inputs, layer, len(rows))


def _train_and_compare(
    model: Model,
    rows: EncodedRows,
    sampled: Spec,
    defended: bool,
    in_order: bool,
    on_progress: OnProgress,
) -> Spec:
    count = len(rows)
    rows = without_copies(model.sums, rows)
    if len(rows) < FEWEST_TRAINING_ROWS:
        return sampled
    held_out = is_held_out(model.sums, rows)
    drifts = in_order and _drifts(rows.targets)
    is_latest = np.arange(len(rows)) >= (1 - HELD_OUT_SHARE) * len(rows)
    is_judged = is_latest if drifts else held_out
    judged = np.flatnonzero(is_judged & (rows.weights > 0))[-_JUDGED_ROWS:]
    trial = Trial(model, rows, judged)
    # Under drift, more training mostly fits the past, so a network that trails is cut short.
    to_beat = trial.mean_loss(sampled) if drifts else np.inf

    has_learned_layer = isinstance(model.spec.layer, LearnedLayer)
    try:
        trained = _trained_spec(model, rows, held_out | is_judged, judged, on_progress, to_beat)
    except DivergenceError as error:
        log.warning("%s The model goes on without that layer.", error)
        return model.spec if has_learned_layer else sampled
    if trained is not None:
        # The policy and the error bars compare this with counts that include copies.
        trained = replace(trained, layer_state=replace(trained.layer_state, rows=count))
    defender = model.spec if defended and has_learned_layer else None
    return trial.winner([spec for spec in (defender, sampled, trained) if spec is not None])


def _trained_spec(
    model: Model,
    rows: EncodedRows,
    held_out: NDArray[np.bool_],
    judged: NDArray[np.intp],
    on_progress: OnProgress,
    to_beat: float,
) -> Spec | None:
    sums = model.sums
    # A class that these rows lack is one that comes later. A regression's one output always counts.
    is_present = (rows.targets.sum(axis=0) > 0) | (not sums.classes)
    lessons = Lessons(
        rows.encoded,
        rows.targets[:, is_present],
        rows.weights,
        fitted=np.flatnonzero(~held_out),
        validated=judged,
        classes=tuple(compress(sums.classes, is_present)),
    )
    excluded = kept_out(model.spec, sums.inputs, rows)
    settings = model.spec.settings
    trained = train_layer(sums.inputs, lessons, excluded, settings, on_progress, to_beat=to_beat)
    if trained is None:
        return None
    inputs, layer = trained
    return _with_layer(model, inputs, layer, len(rows))


def _drifts(targets: Array) -> bool:
    """Whether the targets are more autocorrelated than chance allows."""
    centred = targets - targets.mean(axis=0)
    least = _DRIFT_CORRELATION + 3 / len(targets) ** 0.5
    return bool((centred[1:] * centred[:-1]).sum() > least * np.square(centred).sum())


def _with_layer(model: Model, inputs: Inputs, layer: Layer, rows: int) -> Spec:
    old = model.spec
    columns = (item.column for item in model.sums.inputs.items)
    spec = replace(
        old,
        inputs=inputs,
        layer=layer,
        layer_state=old.layer_state.next_generation(rows),
        column_order=tuple(dict.fromkeys((*old.column_order, *columns))),
    )
    check_width(spec.layout(inputs).width)
    return spec
