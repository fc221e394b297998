"""Training a store's next hidden layer.

1. Until the layer is final, each shard retains its rows, in memory and in its file.
2. A worker that sees the rows reach the next step stops reading, and trains on all shards' rows.
3. It sums every shard again, and publishes them with the layer as one version. The first wins.
4. The other workers see that version, and sum their own shards again from their retained rows.

No worker reads past the last step without a final layer, so none retains more than that many
rows and one batch, and no row has to be read twice.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from threading import Event

import numpy as np

from online_sqn.features.columns.faults import clip
from online_sqn.features.inputs.dense import SparseKind
from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.layers.network import OnProgress
from online_sqn.features.spec import Spec
from online_sqn.model.growth.candidates import revised_spec
from online_sqn.model.growth.schedule import MOST_TRAINING_ROWS, most_rows, store_step
from online_sqn.model.model import Model, combined
from online_sqn.model.solution import identifiers
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.setup.columns import IDENTIFIER_NOTICE, LEFT_OUT
from online_sqn.pipeline.state.owned_shards import OwnedShards
from online_sqn.pipeline.state.published_shards import OvertakenError

log = logging.getLogger(__name__)

_WORTHWHILE_GROWTH = 1.25


class _InterruptError(Exception):
    """A signal has come during training."""


@contextmanager
def training(progress: Progress, stop: Event) -> Iterator[OnProgress]:
    """Shows the progress, keeps the worker alive to health checks, and leaves early on `stop`."""

    def report(share: float) -> None:
        progress.training, progress.last_poll = share, time.time()
        if stop.is_set():
            raise _InterruptError

    try:
        with suppress(_InterruptError):
            yield report
    finally:
        progress.training = None


def rows_due(owned: OwnedShards, *, caught_up: bool) -> int:
    """How many rows the next layer is to be made from, or 0 if none is due.

    A worker that has `caught_up` with its source has time to spare, and uses all the rows.
    """
    if not (owned.spec.provisional and owned.shards):
        return 0
    model, rows = next(iter(owned.shards.values())).model, owned.rows
    if rows >= most_rows(model):
        return most_rows(model)
    count = rows if caught_up else store_step(model, rows)
    return count if count >= _WORTHWHILE_GROWTH * max(owned.spec.revised_at, 1) else 0


def next_spec(owned: OwnedShards, count: int, on_progress: OnProgress) -> Spec | None:
    """None if another worker has been quicker."""
    revision, shards = owned.spec.revision, None
    while shards is None:
        with suppress(OvertakenError):
            shards = owned.furthest()
    if owned.spec.revision != revision:
        return None
    model = combined(owned.spec, (shard.settled() for shard in shards.values()))
    assert model.retained is not None
    rows = model.retained.whole()
    # A lone shard's first rows do not depend on where its batches were cut.
    reach = min(count, len(rows)) if len(shards) == 1 else len(rows)
    rows = rows.take(np.linspace(0, reach - 1, min(count, len(rows)), dtype=np.intp))
    spec = revised_spec(
        model, rows, defended=True, in_order=len(shards) == 1, on_progress=on_progress
    )
    _announce(model, spec)
    return spec


def without_identifiers(owned: OwnedShards) -> Spec | None:
    """Once there are rows enough to tell, the spec with its undecided columns settled."""
    if not (owned.spec.undecided and owned.rows >= MOST_TRAINING_ROWS):
        return None
    model = None
    while model is None:
        with suppress(OvertakenError):
            model = owned.merged()
    spec = model.spec
    names = sorted(identifiers(spec, model.sums))
    for name in names:
        log.warning(IDENTIFIER_NOTICE, clip(name))
    dropped: dict[str, SparseKind] = dict.fromkeys(names, "dropped")
    return replace(
        spec,
        schema=replace(spec.schema, columns=spec.schema.columns | dict.fromkeys(names, LEFT_OUT)),
        inputs=replace(spec.inputs, sparse_columns=spec.inputs.sparse_columns | dropped),
        undecided=(),
    )


def _announce(model: Model, spec: Spec) -> None:
    last = "" if spec.provisional else " It is the last, so no rows are retained any more."
    if not spec.provisional and len(model.sums.classes) == 1:
        log.warning("The last hidden layer was made from one class. Once there are more, --refit.")
    if spec.generation == model.spec.generation:
        log.info("A new hidden layer did no better, so layer %d stays.%s", spec.generation, last)
    else:
        made = "trained on" if isinstance(spec.layer, LearnedLayer) else "sampled from"
        log.info(
            "Hidden layer %d was %s %s rows.%s", spec.generation, made, f"{spec.layer_rows:,}", last
        )
