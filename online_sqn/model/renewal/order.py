"""Telling rows that are merely sorted from rows that drift."""

from __future__ import annotations

import numpy as np

from online_sqn.features.spec import Spec
from online_sqn.model.renewal.pool import Pool
from online_sqn.model.sorting import FEW_CHANGES, is_monotonic, share_outside

_MOVED_SHARE = 0.5


def is_sorted_by_target(pool: Pool) -> bool:
    """Whether the recent targets come class by class, or only ever rise or fall.

    The newest rows then say nothing about those that the model will be asked about.
    """
    targets = pool.rows.targets
    recent = targets[pool.stamps >= pool.clock - pool.renewal.recent_rows]
    if len(recent) < 2:
        return False
    if not pool.encoding.classes:
        return is_monotonic(recent[:, 0])
    shares = np.average(targets, axis=0, weights=pool.counts(None))
    changes_by_chance = 1 - shares @ shares
    changes = np.mean(np.diff(recent.argmax(axis=1)) != 0)
    return bool(changes <= FEW_CHANGES * changes_by_chance)


def inputs_have_moved(pool: Pool, spec: Spec) -> bool:
    """Whether most older rows lie outside the newest rows' range, as in a file sorted by region.

    Such rows are about other cases, and do not contradict the newest.
    """
    latest = pool.rows.encoded[pool.newest[0] :]
    older = pool.rows.encoded[pool.held_out]
    counts = pool.counts(None)[pool.held_out]
    return share_outside(spec, pool.encoding.inputs, older, latest, counts) > _MOVED_SHARE
