"""Beginning to renew the layer that a model has."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from online_sqn.features.hashing import stable_hash
from online_sqn.features.layers.renewal import FrozenFit, Generation, Memory, Renewal
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.growth.budget import most_rows
from online_sqn.model.held_out import is_held_out
from online_sqn.model.model import Model
from online_sqn.model.renewal.entries import Losses
from online_sqn.model.renewal.frozen_fit import Residuals, frozen_fit


def renewed_after(spec: Spec, model: Model, rows: EncodedRows) -> Spec:
    """The spec, whose layer was made from these rows of a young model, set to be renewed."""
    held_out = is_held_out(model.sums, rows) & (rows.weights > 0)
    dense = replace(rows, sparse=None)
    settings = replace(spec.settings, precision="gram", half_life=None, adapt=False)
    fitted = Model.empty(replace(spec, settings=settings).with_final_layer())
    fitted.add_from(model.sums, dense.take(np.flatnonzero(~held_out)))
    fit = frozen_fit(spec, fitted.sums)
    usual_loss = None
    if held_out.any():
        judged = model.sums.recoded(spec, dense.take(np.flatnonzero(held_out)), fitted.sums)
        losses = Residuals.of(fit, spec, fitted.sums).losses(judged)
        usual_loss = Losses(losses, judged.weights).mean
    # The model has learned none of the rows yet if they come from a survey.
    clock = min(model.sums.rows, len(rows))
    generation = generation_of(fit, clock, clock, Memory())
    return _renewed(spec, generation, most_rows(model), 0, usual_loss)


def switched(model: Model, *, has_sample: bool) -> Spec:
    """The spec of a model with a final layer, or with no more use for all its rows, set to renewal.

    Without a sample, the first trial waits until one has been gathered.
    """
    rows = model.sums.rows
    capacity = most_rows(model)
    generation = generation_of(frozen_fit(model.spec, model.sums), rows, rows, Memory())
    spec = _renewed(model.spec, generation, capacity, 0 if has_sample else rows, None)
    waiting = 0 if has_sample else capacity - spec.renewal.usual_interval
    return replace(spec, layer_state=spec.layer_state.tried_at(rows + waiting))


def generation_of(fit: FrozenFit, clock: int, trained_until: int, memory: Memory) -> Generation:
    digest = stable_hash(clock, memory, fit.intercept.tolist())
    return Generation(f"{digest:016x}", clock, trained_until, fit, memory)


def _renewed(
    spec: Spec, generation: Generation, capacity: int, sampled_from: int, usual_loss: float | None
) -> Spec:
    renewal = Renewal(generation, capacity, sampled_from, 0, 0, usual_loss)
    renewal = replace(renewal, interval=renewal.usual_interval, alarm_gap=renewal.check_rows)
    return replace(spec, layer_state=replace(spec.layer_state, is_final=False, renewal=renewal))
