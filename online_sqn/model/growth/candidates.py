"""Making new layers from a model's retained rows, and choosing the best."""

from __future__ import annotations

import logging
from dataclasses import replace
from itertools import compress

import numpy as np

from online_sqn.errors import DivergenceError
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.layers.base import Layer
from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.layers.network import OnProgress
from online_sqn.features.layers.sampling import draw_layer
from online_sqn.features.layers.training import Lessons, train_layer
from online_sqn.features.losses.table import DEFAULT_REGRESSION_LOSS
from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.features.spec import Spec
from online_sqn.model.copies import without_copies
from online_sqn.model.encoded_rows import HELD_OUT_SHARE, EncodedRows
from online_sqn.model.growth.budget import FEWEST_TRAINING_ROWS, most_rows
from online_sqn.model.growth.fences import fence_for
from online_sqn.model.growth.inputs import kept_out
from online_sqn.model.growth.loss_choice import (
    LOG_LINK_LOSS,
    announce_loss,
    are_amounts,
    errors_grow_with_size,
    settled_loss,
    with_better_loss,
)
from online_sqn.model.growth.offsets import with_offset
from online_sqn.model.growth.trial import Trial
from online_sqn.model.held_out import is_held_out
from online_sqn.model.model import Model
from online_sqn.model.renewal.beginning import renewed_after
from online_sqn.model.size_limits import check_width
from online_sqn.model.wild_labels import bounded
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
    ends_youth = is_last or count >= most_rows(model)
    fence = fence_for(model.spec, model.sums.inputs, rows)
    rows = bounded(fence, model.sums.inputs, rows)
    # Evenly spaced, so that in a long run of sorted rows the scales are not those of its start.
    spaced = np.linspace(0, count - 1, min(count, WARM_UP_ROWS), dtype=int)
    sampled = sampled_spec(model, rows.take(spaced))
    may_train = model.spec.settings.learns_layer and count >= FEWEST_TRAINING_ROWS
    distinct = without_copies(model.sums, rows) if may_train else rows
    if may_train and len(distinct) >= FEWEST_TRAINING_ROWS:
        is_renewed = ends_youth and model.spec.settings.renews_layer
        candidates = _Candidates(
            model, distinct, count, on_progress, in_order=in_order, is_renewed=is_renewed
        )
        best = candidates.best(sampled, defended)
    else:
        best = with_offset(sampled, model.sums.inputs, rows)
    announce_loss(model.spec, best)
    best = replace(best, fence=fence, layer_state=best.layer_state.tried_at(count))
    if not ends_youth:
        return best
    if model.spec.settings.renews_layer:
        return renewed_after(best, model, rows)
    return best.with_final_layer()


def sampled_spec(model: Model, rows: EncodedRows) -> Spec:
    """The model's spec with a layer that is sampled from these rows, with no training."""
    if not model.spec.settings.hidden:
        return _with_layer(model, model.sums.inputs.led_by(np.empty(0, np.intp)), None, len(rows))
    excluded = kept_out(model.spec, model.sums.inputs, rows)
    settings = model.spec.settings
    inputs, layer = draw_layer(model.sums.inputs, rows.encoded, rows.targets, excluded, settings)
    return _with_layer(model, inputs, layer, len(rows))


class _Candidates:
    """Trains layers on rows that have no copies, and compares them. `count` includes the copies."""

    def __init__(
        self,
        model: Model,
        rows: EncodedRows,
        count: int,
        on_progress: OnProgress,
        *,
        in_order: bool,
        is_renewed: bool,
    ) -> None:
        self._is_renewed = is_renewed
        self._model = model
        self._rows = rows
        self._count = count
        self._on_progress = on_progress
        held_out = is_held_out(model.sums, rows)
        self._drifts = in_order and _drifts(rows.targets)
        is_latest = np.arange(len(rows)) >= (1 - HELD_OUT_SHARE) * len(rows)
        is_judged = is_latest if self._drifts else held_out
        self._fitted = np.flatnonzero(~(held_out | is_judged))
        self._judged = np.flatnonzero(is_judged & (rows.weights > 0))[-_JUDGED_ROWS:]
        self._trial = Trial(model, rows, self._judged)

    def best(self, sampled: Spec, defended: bool) -> Spec:
        if not sampled.settings.chooses_loss:
            return self._best_for_its_loss(sampled, defended)
        settled = settled_loss(self._model.spec, self._rows) if defended else None
        if settled is not None:
            return self._best_for_its_loss(replace(sampled, chosen_loss=settled), defended)
        squared = replace(sampled, chosen_loss=DEFAULT_REGRESSION_LOSS)
        squared = self._best_for_its_loss(squared, defended)
        if not (are_amounts(self._rows) and errors_grow_with_size(self._trial, squared)):
            return squared
        poisson = self._best_for_its_loss(replace(sampled, chosen_loss=LOG_LINK_LOSS), defended)
        return with_better_loss(self._trial, squared, poisson)

    def _best_for_its_loss(self, sampled: Spec, defended: bool) -> Spec:
        sampled = self._with_offset(sampled)
        own = self._model.spec
        has_learned_layer = isinstance(own.layer, LearnedLayer) and own.loss == sampled.loss
        # Under drift, more training mostly fits the past, so a network that trails is cut short.
        may_stop = self._drifts and not sampled.loss.needs_offset
        to_beat = self._trial.mean_loss(sampled) if may_stop else np.inf
        try:
            trained = self._trained(sampled, to_beat)
        except DivergenceError as error:
            log.warning("%s The model goes on without that layer.", error)
            return own if has_learned_layer else sampled
        defender = own if defended and has_learned_layer else None
        return self._trial.winner([spec for spec in (defender, sampled, trained) if spec])

    def _trained(self, sampled: Spec, to_beat: float) -> Spec | None:
        """With the loss that the sampled layer has."""
        model = self._model
        sums = model.sums
        rows = self._rows
        # A class that these rows lack is one that comes later. A regression's output always counts.
        is_present = (rows.targets.sum(axis=0) > 0) | (not sums.classes)
        lessons = Lessons(
            rows.encoded,
            rows.targets[:, is_present],
            rows.weights,
            fitted=self._fitted,
            validated=self._judged,
            classes=tuple(compress(sums.classes, is_present)),
            loss=sampled.loss,
        )
        excluded = kept_out(model.spec, sums.inputs, rows)
        trained = train_layer(
            sums.inputs,
            lessons,
            excluded,
            sampled.settings,
            self._on_progress,
            to_beat=to_beat,
            is_renewed=self._is_renewed,
        )
        if trained is None:
            return None
        # The policy and the error bars compare the layer's rows with counts that include copies.
        spec = _with_layer(model, *trained, self._count)
        return self._with_offset(replace(spec, chosen_loss=sampled.chosen_loss))

    def _with_offset(self, spec: Spec) -> Spec:
        if not spec.loss.needs_offset:
            return spec
        fitted = replace(self._rows, sparse=None).take(self._fitted)
        return with_offset(spec, self._model.sums.inputs, fitted)


def _drifts(targets: Array) -> bool:
    """Whether the targets are more autocorrelated than chance allows."""
    centred = targets - targets.mean(axis=0)
    least = _DRIFT_CORRELATION + 3 / len(targets) ** 0.5
    return bool((centred[1:] * centred[:-1]).sum() > least * np.square(centred).sum())


def _with_layer(model: Model, inputs: Inputs, layer: Layer | None, rows: int) -> Spec:
    old = model.spec
    columns = (item.column for item in model.sums.inputs.items)
    spec = replace(
        old,
        inputs=inputs,
        layer=layer,
        chosen_loss=None,
        offset=None,
        layer_state=old.layer_state.next_generation(rows),
        column_order=tuple(dict.fromkeys((*old.column_order, *columns))),
    )
    check_width(spec.layout(inputs).width)
    return spec
