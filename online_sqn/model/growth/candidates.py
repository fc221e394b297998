"""Making new layers from a model's retained rows, and choosing the best."""

from __future__ import annotations

import logging
from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from online_sqn.errors import DivergenceError
from online_sqn.features.columns.time_features import trend_of, uncovered_waves
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.layers.base import Layer
from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.layers.network import OnProgress
from online_sqn.features.layers.sampling import column_statistics, draw_layer
from online_sqn.features.layers.training import train_layer
from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.growth.schedule import FEWEST_TRAINING_ROWS, most_rows
from online_sqn.model.growth.trial import Trial
from online_sqn.model.held_out import HELD_OUT_SHARE, is_held_out
from online_sqn.model.model import Model
from online_sqn.model.sums import check_width
from online_sqn.solvers.blas import Array

log = logging.getLogger(__name__)

_JUDGED_ROWS = 4096
_DRIFT_CORRELATION = 0.1


def quietly(share: float) -> None:
    """An `OnProgress` that does nothing."""


def revised_spec(
    model: Model,
    rows: EncodedRows,
    *,
    defended: bool,
    in_order: bool = False,
    on_progress: OnProgress = quietly,
) -> Spec:
    """The model's spec with the best layer for these rows, which are encoded as its own are.

    A trained layer has to beat a sampled one on rows that it has not seen, and also the model's
    own learned layer if that is `defended`. Rows that are `in_order` may drift, and then the latest
    are the test: a network can memorise a past that is no guide to the future.
    """
    spec, count = model.spec, len(rows)
    is_learned = isinstance(spec.layer, LearnedLayer)
    candidates = [spec] if defended and is_learned else []
    # Evenly spaced, so that in a long run of sorted rows the scales are not those of its start.
    candidates.append(
        drawn_spec(model, rows.take(np.linspace(0, count - 1, min(count, WARM_UP_ROWS), dtype=int)))
    )
    best = candidates[-1]
    if spec.settings.learns_layer and count >= FEWEST_TRAINING_ROWS:
        held_out = judged = is_held_out(model.sums, rows)
        if drifts := in_order and _drifts(rows.targets):
            judged = np.arange(count) >= (1 - HELD_OUT_SHARE) * count
        tested = np.flatnonzero(judged & (rows.weights > 0))[-_JUDGED_ROWS:]
        trial = Trial(model, rows, tested)
        # Under drift, more training mostly fits the past, so a network that trails is cut short.
        to_beat = trial.mean_loss(best) if drifts else np.inf
        try:
            candidates += _trained_specs(
                model, rows, held_out | judged, tested, on_progress, to_beat
            )
        except DivergenceError as error:
            log.warning("%s The model goes on without that layer.", error)
            candidates = [spec] if is_learned else candidates
        best = trial.winner(candidates)
    return replace(best, revised_at=count, provisional=count < most_rows(model))


def drawn_spec(model: Model, rows: EncodedRows) -> Spec:
    spec, inputs = model.spec, model.sums.inputs
    excluded = _kept_out(model, rows)
    return _with_layer(
        model, *draw_layer(inputs, rows.encoded, rows.targets, excluded, spec.settings), len(rows)
    )


def _trained_specs(
    model: Model,
    rows: EncodedRows,
    held_out: NDArray[np.bool_],
    tested: NDArray[np.intp],
    on_progress: OnProgress,
    to_beat: float,
) -> list[Spec]:
    sums = model.sums
    # A class that these rows lack is one that comes later.
    present = (rows.targets.sum(axis=0) > 0) | (not sums.classes)
    trained = train_layer(
        sums.inputs,
        rows.encoded,
        rows.targets[:, present],
        rows.weights,
        held_out=held_out,
        validated=tested,
        excluded=_kept_out(model, rows),
        classes=tuple(compress(sums.classes, present)),
        settings=model.spec.settings,
        on_progress=on_progress,
        to_beat=to_beat,
    )
    return [] if trained is None else [_with_layer(model, *trained, len(rows))]


def _drifts(targets: Array) -> bool:
    """Whether neighbouring rows have more alike targets than chance allows."""
    centred = targets - targets.mean(axis=0)
    least = _DRIFT_CORRELATION + 3 / len(targets) ** 0.5
    return bool((centred[1:] * centred[:-1]).sum() > least * np.square(centred).sum())


def _kept_out(model: Model, rows: EncodedRows) -> NDArray[np.bool_]:
    """Inputs that are due to turn sparse, and those of a date that a layer cannot extrapolate."""
    inputs, dates = model.sums.inputs, model.spec.schema.dates
    trends = [name for name in map(trend_of, dates) if name in inputs.numbers]
    spreads = column_statistics(
        rows.encoded[:, [inputs.numbers[name] for name in trends]].astype(float)
    )[1]
    names = {*trends, *uncovered_waves(dates, dict(zip(trends, spreads, strict=True)))}
    return np.array(
        [item.column in names or inputs.belongs_in_sparse(item) for item in inputs.items], bool
    )


def _with_layer(model: Model, inputs: Inputs, layer: Layer, rows: int) -> Spec:
    spec, columns = model.spec, (item.column for item in model.sums.inputs.items)
    spec = replace(
        spec,
        inputs=inputs,
        layer=layer,
        column_order=tuple(dict.fromkeys((*spec.column_order, *columns))),
        generation=spec.generation + 1,
        layer_rows=rows,
    )
    check_width(spec.layout(inputs).width)
    return spec
