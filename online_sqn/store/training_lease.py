"""Letting one worker train while the others go on reading.

A lease only saves work. If two workers train all the same, the first to publish wins.
"""

from __future__ import annotations

import re
import time
from itertools import count

from online_sqn.store.store import Store

LEASE_SECONDS = 30.0
_FOLDER = "training"


def take_lease(store: Store, epoch: int, tried_rows: int) -> bool:
    """Whether this worker is to run the trial that follows the one at `tried_rows`.

    A lease that is too old is taken for that of a worker which has died.
    """
    trial = f"{epoch}-{tried_rows}-"
    now = time.time()
    for attempt in count():
        name = f"{_FOLDER}/{trial}{attempt}"
        if store.blobs.create(name, b"%d" % now):
            break
        taken_at = store.blobs.read(name) or b""
        if taken_at.isdigit() and abs(now - int(taken_at)) < LEASE_SECONDS:
            return False
    for file in store.blobs.sizes(_FOLDER):
        # A worker that is behind must leave a later trial's lease alone.
        if _trial_of(file) < (epoch, tried_rows):
            store.blobs.delete(f"{_FOLDER}/{file}")
    return True


def _trial_of(file: str) -> tuple[int, ...]:
    """The epoch and the tried rows in a lease's name. Any other file comes before all leases."""
    match = re.fullmatch(r"(\d+)-(\d+)-\d+", file)
    return tuple(map(int, match.groups())) if match else ()
