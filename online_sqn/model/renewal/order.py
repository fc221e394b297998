"""Telling rows that are merely sorted from rows that drift."""

from __future__ import annotations

import numpy as np

from online_sqn.features.spec import Spec
from online_sqn.model.renewal.pool import Pool

_FEW_CHANGES = 0.05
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
        steps = np.diff(recent[:, 0])
        rises = np.count_nonzero(steps > 0)
        falls = np.count_nonzero(steps < 0)
        return bool(min(rises, falls) <= _FEW_CHANGES * (rises + falls))
    shares = np.average(targets, axis=0, weights=pool.counts(None))
    changes_by_chance = 1 - shares @ shares
    changes = np.mean(np.diff(recent.argmax(axis=1)) != 0)
    return bool(changes <= _FEW_CHANGES * changes_by_chance)


def inputs_have_moved(pool: Pool, spec: Spec) -> bool:
    """Whether most older rows lie outside the newest rows' range, as in a file sorted by region.

    Such rows are about other cases, and do not contradict the newest. Dates do not count.
    """
    columns = spec.schema.columns
    from_times = tuple(f"{name}." for name, column in columns.items() if column.kind == "time")
    items = pool.encoding.inputs.items
    own = [at for at, item in enumerate(items) if not item.column.startswith(from_times)]
    latest = pool.rows.encoded[pool.newest[0] :][:, own]
    older = pool.rows.encoded[pool.held_out][:, own]
    if not (own and len(older)):
        return False
    is_outside = (older < np.fmin.reduce(latest)) | (older > np.fmax.reduce(latest))
    counts = pool.counts(None)[pool.held_out]
    return bool(np.average(is_outside.any(axis=1), weights=counts) > _MOVED_SHARE)
