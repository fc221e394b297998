"""Noticing drift from the rows alone, so that the model does not depend on timing."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from online_sqn.features.layers.renewal import Renewal
from online_sqn.model.model import Model
from online_sqn.model.renewal.entries import Losses
from online_sqn.model.renewal.frozen_fit import Residuals
from online_sqn.model.renewal.sample import with_newer_rows_thinned

_RISE = 1.25
_STANDARD_ERRORS = 4
_NEWEST_ROWS = 512
_PARTS = 4


def check(renewal: Renewal, shards: Sequence[Model], clock: int) -> bool:
    """Do what is due at this clock: thin the samples, and look for drift. Returns any alarm."""
    if clock % renewal.recent_rows == 0:
        for shard in shards:
            assert shard.retained is not None
            shard.retained = with_newer_rows_thinned(shard.retained, shard.sums, renewal, clock)
    return clock % renewal.check_rows == 0 and has_drifted(renewal, shards, clock)


def has_drifted(renewal: Renewal, shards: Sequence[Model], clock: int) -> bool:
    """Whether the error has been clearly above the usual one, all through the latest rows.

    A passing spell, such as a day of bad weather, raises it in only a part of them.
    """
    usual = renewal.usual_loss
    if usual is None:
        return False
    # Most checks end at the newest rows, which are quick to score.
    newest = latest_losses(shards, clock - min(renewal.check_rows, _NEWEST_ROWS))
    if newest is None or newest.mean <= _RISE * usual:
        return False
    losses = latest_losses(shards, clock - renewal.check_rows) or newest
    is_lasting = all(part.mean > _RISE * usual for part in losses.parts(_PARTS))
    return is_lasting and losses.mean > usual + _STANDARD_ERRORS * losses.standard_error


def usual_loss(renewal: Renewal, shards: Sequence[Model], clock: int, found: float) -> float:
    """The loss to measure drift against, after a trial that has found that one.

    A rise becomes usual only once it has lasted, and a trial has had its chance. Otherwise a trial
    at the very start of a change would silence the alarm for it.
    """
    if renewal.usual_loss is None or has_drifted(renewal, shards, clock):
        return found
    return min(found, renewal.usual_loss)


def latest_losses(shards: Sequence[Model], first_row: int) -> Losses | None:
    """The errors of each shard's frozen fit on its rows from that stamp on. None without rows."""
    losses = []
    weights = []
    stamps = []
    for shard in shards:
        assert shard.retained is not None
        rows = shard.retained.since(first_row)
        if rows.weights.any():
            fit = shard.spec.renewal.generation.fit
            losses.append(Residuals.of(fit, shard.spec, shard.sums).losses(rows))
            weights.append(rows.weights)
            stamps.append(rows.sampling[0])
    if not weights:
        return None
    order = np.argsort(np.concatenate(stamps), kind="stable")
    return Losses(np.concatenate(losses)[order], np.concatenate(weights)[order])
