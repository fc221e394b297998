"""Training the next hidden layer of a young store. `renewals` takes over from it.

1. While the model is young, each shard retains its rows, in memory and in its file.
2. A worker for which the policy says that a layer is due stops reading, and trains on the rows of
   all shards.
3. It sums every shard again, and publishes them with the layer as one version. The first wins.
4. The other workers see that version, and sum their own shards again from their retained rows.

No worker reads past `most_rows` while its model is young, so none retains more than that many rows
and one batch, and no row has to be read twice.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event

import numpy as np

from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.layers.network import OnProgress
from online_sqn.features.spec import Spec
from online_sqn.model.growth import policy
from online_sqn.model.growth.candidates import spec_with_best_layer
from online_sqn.model.growth.situation import Occasion
from online_sqn.model.model import Model, combined
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.state.owned_shards import OwnedShards, until_not_overtaken

log = logging.getLogger(__name__)


class _InterruptError(Exception):
    """A signal has come during training."""


@contextmanager
def training(progress: Progress, stop: Event) -> Iterator[OnProgress]:
    """Shows the progress, keeps the worker alive to health checks, and leaves early on `stop`."""

    def report(share: float) -> None:
        progress.training = share
        progress.last_poll = time.time()
        if stop.is_set():
            raise _InterruptError

    try:
        with suppress(_InterruptError):
            yield report
    finally:
        progress.training = None


def rows_due(owned: OwnedShards, occasion: Occasion) -> int:
    """How many rows the store's next layer is to be made from, or 0 if none is due."""
    if not owned.spec.layer_state.is_young or not owned.shards:
        return 0
    any_shard = next(iter(owned.shards.values()))
    return policy.rows_due(any_shard.model, occasion, owned.rows)


def next_spec(owned: OwnedShards, count: int, on_progress: OnProgress) -> Spec | None:
    """The spec with a layer from `count` rows. None if another worker has been quicker."""
    revision = owned.spec.revision
    shards = until_not_overtaken(owned.furthest)
    if owned.spec.revision != revision:
        return None
    model = combined(owned.spec, (shard.settled() for shard in shards.values()))
    rows = model.retained_rows()
    count = min(count, len(rows))
    # A lone shard's first rows do not depend on where its batches were cut.
    is_lone = len(shards) == 1
    last = count - 1 if is_lone else len(rows) - 1
    rows = rows.take(np.linspace(0, last, count, dtype=np.intp))
    spec = spec_with_best_layer(
        model, rows, defended=True, in_order=is_lone, on_progress=on_progress
    )
    _announce(model, spec)
    return spec


def _announce(model: Model, spec: Spec) -> None:
    state = spec.layer_state
    if state.is_final and len(model.sums.classes) == 1:
        log.warning("The last hidden layer was made from one class. Once there are more, --refit.")
    last = " It is the last, so no rows are retained any more." if state.is_final else ""
    if state.renewal is not None:
        last = " From now on it is renewed from a sample of the rows."
    if spec.layer is None:
        log.info("The Newton step now starts from a fit to %s rows.%s", f"{state.rows:,}", last)
        return
    if state.generation == model.spec.layer_state.generation:
        log.info("A new hidden layer did no better, so layer %d stays.%s", state.generation, last)
        return
    made = "trained on" if isinstance(spec.layer, LearnedLayer) else "sampled from"
    log.info("Hidden layer %d was %s %s rows.%s", state.generation, made, f"{state.rows:,}", last)
