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
_CHECKED_ROWS = 512


def check(renewal: Renewal, shards: Sequence[Model], clock: int) -> bool:
    """Do what is due at this clock: thin the samples, and look for drift. Returns any alarm."""
    if clock % renewal.recent_rows == 0:
        for shard in shards:
            assert shard.retained is not None
            shard.retained = with_newer_rows_thinned(shard.retained, shard.sums, renewal, clock)
    return clock % renewal.check_rows == 0 and has_drifted(renewal, shards, clock)


def has_drifted(renewal: Renewal, shards: Sequence[Model], clock: int) -> bool:
    """Whether the newest rows' errors are clearly above those at the last trial."""
    losses = latest_losses(shards, clock - min(renewal.check_rows, _CHECKED_ROWS))
    if losses is None or renewal.usual_loss is None:
        return False
    least = max(
        _RISE * renewal.usual_loss, renewal.usual_loss + _STANDARD_ERRORS * losses.standard_error
    )
    return losses.mean > least


def latest_losses(shards: Sequence[Model], first_row: int) -> Losses | None:
    """The errors of each shard's frozen fit on its rows from that stamp on. None without rows."""
    residuals = []
    weights = []
    for shard in shards:
        assert shard.retained is not None
        rows = shard.retained.since(first_row)
        if rows.weights.any():
            fit = shard.spec.renewal.generation.fit
            errors = Residuals.of(fit, shard.spec, shard.sums).of_rows(rows)
            residuals.append(np.square(errors).sum(axis=1))
            weights.append(rows.weights)
    return Losses(np.concatenate(residuals), np.concatenate(weights)) if weights else None
